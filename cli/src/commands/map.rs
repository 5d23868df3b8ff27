use std::any::Any;

use busway_core::internal::GatewayPlan;
use busway_mappers::internal::Native;

use crate::args::{MapArgs, MapFormat};
use crate::catalog;
use crate::failure::Failure;
use crate::output::{self, Page};

pub(crate) fn as_native(plan: &GatewayPlan) -> Option<&Native> {
    (&*plan.blueprint as &dyn Any).downcast_ref()
}

pub(crate) fn run(args: &MapArgs) -> Result<(), Failure> {
    const WHAT: &str = "with profile `native` (`busway check` describes the others)";
    let site = catalog::load_and_warn(&args.site)?;
    let plan = catalog::gateway(&site, args.gateway.as_deref(), WHAT, |plan| {
        as_native(plan).is_some()
    })?;
    let text = as_native(plan).and_then(|native| match args.format {
        MapFormat::Table => Some(
            Page::default()
                .table(native.layout_rows())
                .text()
                .to_owned(),
        ),
        MapFormat::Csv => Some(native.layout_csv()),
        MapFormat::Scl => {
            if let Some(warning) = native.scl_warning(args.cpu) {
                output::remark(&format!("warning: {warning}"));
            }
            native.layout_scl(args.cpu)
        }
    });
    let text = text.ok_or_else(|| {
        Failure::usage(format!(
            "gateway `{}` has no `controller`, and so no layout for a PLC",
            plan.name
        ))
    })?;
    output::write(args.output.as_deref(), text.as_bytes())
}
