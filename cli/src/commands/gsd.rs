use std::path::{Path, PathBuf};

use busway_core::internal::{GatewayPlan, Site, read_limited};
use busway_gsd::{DataLengths, Field, Gsd, MAX_FILE_SIZE, Rate, lint};
use busway_mappers::internal::{asic_rates, host_rates};
use serde_json::{Value, json};

use super::map::as_native;
use crate::args::{ExportArgs, GsdCommand};
use crate::catalog;
use crate::failure::Failure;
use crate::output::{self, Page, hex, remark, row};

/// The MaxTsdr of a rate that our GSDs do not list, unless one is given.
const GENEROUS_TSDR: u16 = 1000;

pub(crate) fn run(command: GsdCommand) -> Result<(), Failure> {
    match command {
        GsdCommand::Export(args) => export(&args),
        GsdCommand::Show { file, json: true } => {
            output::write(None, format!("{:#}\n", to_json(&read(&file)?)).as_bytes())
        }
        GsdCommand::Show { file, json: false } => show(&read(&file)?),
        GsdCommand::Lint { files } => lint_all(&files),
    }
}

/// Reads a GSD, and warns of each faulty line that was read by an assumption.
pub(crate) fn read(file: &Path) -> Result<Gsd, Failure> {
    let (gsd, warnings) = Gsd::parse_with_warnings(&read_bytes(file)?)
        .map_err(|error| Failure::usage(format!("{}: {error}", file.display())))?;
    for warning in warnings {
        remark(&format!("warning: {}: {warning}", file.display()));
    }
    Ok(gsd)
}

fn read_bytes(file: &Path) -> Result<Vec<u8>, Failure> {
    read_limited(file, MAX_FILE_SIZE)
        .map_err(|cause| Failure::usage(format!("{}: {cause}", file.display())))
}

fn export(args: &ExportArgs) -> Result<(), Failure> {
    let site = match &args.site {
        Some(site) => catalog::load_and_warn(site)?,
        None => Site::parse(
            Path::new("example.toml"),
            catalog::profile(args.profile.as_deref().unwrap_or_default())?.example,
            &catalog::catalog(),
        )?,
    };
    let plan = catalog::gateway(
        &site,
        args.gateway.as_deref(),
        "with a `controller`",
        |plan| plan.station.is_some(),
    )?;
    let mut bytes = plan.blueprint.device_description();
    let differs_from_gateway =
        args.ident.is_some() || args.max_tsdr.is_some() || !args.rates.is_empty();
    if differs_from_gateway || args.coprocessor {
        let gsd = Gsd::parse(&bytes).map_err(|error| Failure::usage(error.to_string()))?;
        bytes = adjust(gsd, plan, args)?.to_text().into_bytes();
    }
    if differs_from_gateway && as_native(plan).is_none() {
        remark(
            "note: name this file with `gsd = \"...\"` in the site, so that the gateway goes by it too",
        );
    }
    if as_native(plan).is_some() && args.site.is_none() {
        remark("note: this is the GSD of the example's points; export that of yours with --site");
    }
    output::write(args.output.as_deref(), &bytes)
}

fn adjust(mut gsd: Gsd, plan: &GatewayPlan, args: &ExportArgs) -> Result<Gsd, Failure> {
    if let Some(ident) = args.ident {
        if as_native(plan).is_some() {
            return Err(Failure::usage(
                "a native gateway's ident number is fixed: it makes its own GSD",
            ));
        }
        if let Some(advice) = plan.blueprint.ident_advice(ident) {
            return Err(Failure::usage(format!(
                "under ident number {ident:04X}, a PLC's parameters would be misread: {advice}"
            )));
        }
        gsd.ident_number = ident;
    }
    if let Some(rate) = args
        .rates
        .iter()
        .find(|rate| !Rate::STANDARD.contains(rate))
    {
        return Err(Failure::usage(format!(
            "{rate} is no PROFIBUS rate; expected {}",
            Rate::STANDARD.map(|rate| rate.to_string()).join(", ")
        )));
    }
    if args.coprocessor {
        gsd.rates = asic_rates();
    }
    if !args.rates.is_empty() {
        // A gateway behind a co-processor has an ASIC's times already.
        let usual = if gsd.rates == asic_rates() {
            asic_rates()
        } else {
            host_rates()
        };
        let listed = Rate::STANDARD.into_iter();
        gsd.rates = listed
            .filter(|baud| args.rates.contains(baud))
            .map(|baud| {
                let rate = usual.iter().find(|rate| rate.baud == baud);
                rate.copied().unwrap_or(Rate::new(baud, GENEROUS_TSDR))
            })
            .collect();
    }
    for rate in &mut gsd.rates {
        rate.max_tsdr = args.max_tsdr.or(rate.max_tsdr);
    }
    Ok(gsd)
}

fn field_row(field: &Field) -> Vec<String> {
    let texts: Vec<String> = field
        .texts
        .iter()
        .filter(|(code, _)| field.allowed.contains(*code))
        .map(|(code, text)| format!("{code} = {}", text.trim()))
        .collect();
    let default = field
        .text(field.default)
        .map_or(field.default.to_string(), str::to_owned);
    vec![
        field.name.clone(),
        field.place(),
        default,
        if texts.is_empty() {
            field.allowed.to_string()
        } else {
            texts.join(", ")
        },
    ]
}

fn show(gsd: &Gsd) -> Result<(), Failure> {
    let rates: Vec<String> = gsd
        .rates
        .iter()
        .map(|rate| {
            format!(
                "{}{}",
                rate.baud,
                rate.max_tsdr
                    .map(|bits| format!(" ({bits})"))
                    .unwrap_or_default()
            )
        })
        .collect();
    let features = [
        ("modular", gsd.modular),
        ("fail-safe", gsd.fail_safe),
        ("Sync", gsd.sync),
        ("Freeze", gsd.freeze),
        ("automatic rate", gsd.auto_baud),
        ("DP-V1", gsd.dpv1),
    ];
    let features: Vec<&str> = features
        .into_iter()
        .filter_map(|(name, has)| has.then_some(name))
        .collect();
    let mut page = Page::default();
    page.line(format!("{} {}", gsd.vendor.trim(), gsd.model.trim()))
        .table([
            row(["Ident number", &format!("0x{:04X}", gsd.ident_number)]),
            row(["Revision", &gsd.revision]),
            row(["Rates (MaxTsdr)", &rates.join(", ")]),
            row(["Features", &features.join(", ")]),
        ]);
    if gsd.is_master {
        page.line("").line("This file describes a DP master. A gateway needs the GSD of the slave that it replaces.");
        return page.print();
    }
    page.line("").line(format!(
        "{} station parameters, in {} bytes",
        gsd.parameters.fields.len(),
        gsd.parameters.constants.len()
    ));
    let heading = gsd
        .parameters
        .fields
        .first()
        .map(|_| row(["Name", "Where", "Default", "Values"]));
    page.table(
        heading
            .into_iter()
            .chain(gsd.parameters.fields.iter().map(field_row)),
    );
    page.line("").line(format!("{} modules", gsd.modules.len()));
    for module in &gsd.modules {
        let DataLengths {
            inputs, outputs, ..
        } = DataLengths::of(&module.identifiers).unwrap_or_default();
        page.line(format!(
            "{}: {inputs} bytes in, {outputs} out; identifier {}",
            module.name.trim(),
            hex(&module.identifiers)
        ));
        page.table(module.parameters.fields.iter().map(field_row));
    }
    page.print()
}

fn to_json(gsd: &Gsd) -> Value {
    let field = |field: &Field| {
        let texts = field
            .texts
            .iter()
            .map(|(code, text)| json!({ "code": code, "text": text }));
        json!({ "name": field.name, "offset": field.offset, "place": field.place(), "default": field.default, "allowed": field.allowed.to_string(), "texts": Value::from_iter(texts) })
    };
    let modules = gsd.modules.iter().map(|module| {
        let lengths = DataLengths::of(&module.identifiers).unwrap_or_default();
        json!({
            "name": module.name, "identifiers": module.identifiers, "input_bytes": lengths.inputs, "output_bytes": lengths.outputs,
            "parameters": Value::from_iter(module.parameters.fields.iter().map(field)), "default_parameter_bytes": module.parameters.defaults(),
        })
    });
    json!({
        "vendor": gsd.vendor, "model": gsd.model, "revision": gsd.revision, "ident_number": gsd.ident_number,
        "master": gsd.is_master, "modular": gsd.modular, "fail_safe": gsd.fail_safe, "sync": gsd.sync, "freeze": gsd.freeze,
        "rates": Value::from_iter(gsd.rates.iter().map(|rate| json!({ "baud": rate.baud, "max_tsdr": rate.max_tsdr }))),
        "parameters": Value::from_iter(gsd.parameters.fields.iter().map(field)), "default_parameter_bytes": gsd.parameters.defaults(),
        "modules": Value::from_iter(modules),
    })
}

fn lint_all(files: &[PathBuf]) -> Result<(), Failure> {
    let mut errors = 0;
    for file in files {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        let findings = lint(&name, &read_bytes(file)?);
        let mut page = Page::default();
        for finding in &findings {
            let line = finding
                .line
                .map(|line| format!(":{line}"))
                .unwrap_or_default();
            page.line(format!(
                "{}{line}: {}: {}",
                file.display(),
                if finding.is_error { "error" } else { "warning" },
                finding.message
            ));
            errors += usize::from(finding.is_error);
        }
        if findings.is_empty() {
            page.line(format!("{}: no findings", file.display()));
        }
        page.print()?;
    }
    if errors == 0 {
        Ok(())
    } else {
        Err(Failure::run(format!(
            "an engineering tool may refuse this: {errors} errors"
        )))
    }
}
