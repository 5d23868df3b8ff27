use std::path::Path;

use busway_core::config::Table;
use busway_mappers::internal::Profile;

use crate::catalog;
use crate::failure::Failure;
use crate::output::{self, Page, row};

pub(crate) fn list() -> Result<(), Failure> {
    let describe = |profile: &Profile| {
        Ok(row([
            profile.name,
            Table::parse(Path::new(profile.name), profile.text)?
                .require("summary")?
                .text()?,
        ]))
    };
    Page::default()
        .table(
            catalog::profiles()
                .map(describe)
                .collect::<Result<Vec<_>, Failure>>()?,
        )
        .print()
}

pub(crate) fn init(name: &str) -> Result<(), Failure> {
    output::write(None, catalog::profile(name)?.example.as_bytes())
}
