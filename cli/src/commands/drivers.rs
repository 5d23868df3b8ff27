use busway_core::internal::{BusPlan, LoadedDriver, conformance, load_plugin};
use tracing_subscriber::filter::LevelFilter;

use super::given_settings::{pairs, settings};
use crate::args::{DriversArgs, LogFormat};
use crate::failure::Failure;
use crate::output::{Page, row};
use crate::{catalog, process};

pub(crate) fn run(args: &DriversArgs) -> Result<(), Failure> {
    process::observe(LogFormat::Text, LevelFilter::WARN)?;
    let drivers = match args.plugin.as_ref().or(args.test.as_ref()) {
        Some(file) => load_plugin(file).map_err(Failure::usage)?,
        None => catalog::catalog().drivers,
    };
    if args.test.is_some() {
        test(&drivers, &args.set)
    } else {
        list(&drivers)
    }
}

fn list(drivers: &[LoadedDriver]) -> Result<(), Failure> {
    let mut page = Page::default();
    for driver in drivers {
        page.line(format!(
            "{} {} ({}): {}",
            driver.name, driver.version, driver.role, driver.summary
        ));
        let settings = driver.settings.iter().map(|setting| {
            let kind = format!(
                "{:?}{}",
                setting.kind,
                if setting.required { ", required" } else { "" }
            )
            .to_lowercase();
            row([&setting.key, &kind, &setting.help])
        });
        page.table(settings).line("");
    }
    page.print()
}

fn test(drivers: &[LoadedDriver], given: &[String]) -> Result<(), Failure> {
    let given = pairs(given, drivers)?;
    let (mut page, mut failed) = (Page::default(), 0);
    for driver in drivers {
        page.line(format!(
            "{} {} ({})",
            driver.name, driver.version, driver.role
        ))
        .print()?;
        let mut ptys = Vec::new();
        let mut table = settings(driver, &given, None)?;
        if BusPlan::new("test", driver.clone(), &table).is_err() {
            table = settings(driver, &given, Some(&mut ptys))?;
        }
        for finding in conformance(driver, &table) {
            page.line(format!(
                "  {}  {}",
                if finding.result.is_ok() {
                    "ok  "
                } else {
                    "FAIL"
                },
                finding.check
            ));
            failed += usize::from(finding.result.is_err());
            finding
                .result
                .err()
                .iter()
                .flat_map(|cause| cause.lines())
                .for_each(|line| _ = page.line(format!("        {line}")));
        }
        page.print()?;
    }
    if failed == 0 {
        Ok(())
    } else {
        Err(Failure::run(format!(
            "{failed} of the checks failed; give the settings that a driver needs with --set KEY=VALUE"
        )))
    }
}
