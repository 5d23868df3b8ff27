//! What is compiled in, and finding things in it by name.

use std::path::Path;
use std::sync::{LazyLock, OnceLock};

use busway_coprocessor::internal::CAPACITY;
use busway_core::config::did_you_mean;
use busway_core::internal::{Catalog, Export, GatewayPlan, LoadedDriver, Site};
use busway_core::mapper::MapperKind;
use busway_mappers::internal::{MAPPERS, PROFILES, Profile};
use busway_modbus::{ModbusMaster, ModbusSlave};
use busway_mqtt::Mqtt;
use busway_profibus::internal::COPROCESSOR;
use busway_profibus::{DpCoprocessor, DpSlave};

use crate::failure::Failure;
use crate::output::remark;

/// Made once, since an export is never freed.
static DRIVERS: LazyLock<[LoadedDriver; 5]> = LazyLock::new(|| {
    [
        Export::cyclic_device::<DpSlave>(),
        Export::cyclic_device::<DpCoprocessor>(),
        Export::client::<ModbusMaster>(),
        Export::server::<ModbusSlave>(),
        Export::subscriber::<Mqtt>(),
    ]
    .map(Into::into)
});

/// What a program has added to busway.
#[derive(Default)]
pub(crate) struct Additions {
    pub(crate) mappers: Vec<MapperKind>,
    pub(crate) profiles: Vec<Profile>,
}

static ADDITIONS: OnceLock<Additions> = OnceLock::new();

pub(crate) fn install(additions: Additions) {
    ADDITIONS.get_or_init(|| additions);
}

fn additions() -> &'static Additions {
    ADDITIONS.get_or_init(Additions::default)
}

/// The added profiles, and the bundled ones that they do not hide.
pub(crate) fn profiles() -> impl Iterator<Item = &'static Profile> {
    let added = &additions().profiles;
    let is_hidden = |bundled: &Profile| {
        let mut names = added.iter().map(|profile| profile.name);
        names.any(|name| name.eq_ignore_ascii_case(bundled.name))
    };
    let bundled = PROFILES.iter().filter(move |profile| !is_hidden(profile));
    bundled.chain(added)
}

pub(crate) fn catalog() -> Catalog {
    Catalog {
        drivers: DRIVERS.to_vec(),
        // The first of a name counts.
        mappers: [&additions().mappers[..], &MAPPERS].concat(),
        profiles: profiles()
            .map(|profile| (profile.name, profile.text))
            .collect(),
    }
}

pub(crate) fn load(site: &Path) -> Result<Site, Failure> {
    Ok(Site::load(site, &catalog())?)
}

/// Loads a site for a command whose output goes into a PLC project, and tells what it skipped or doubted.
pub(crate) fn load_and_warn(site: &Path) -> Result<Site, Failure> {
    load(site).inspect(print_warnings)
}

pub(crate) fn print_warnings(site: &Site) {
    warnings(site)
        .iter()
        .for_each(|warning| remark(&format!("warning: {warning}")));
}

pub(crate) fn profile(name: &str) -> Result<&'static Profile, Failure> {
    let advice = || did_you_mean(name, profiles().map(|profile| profile.name));
    profiles()
        .find(|profile| profile.name.eq_ignore_ascii_case(name))
        .ok_or_else(|| Failure::usage(format!("there is no profile `{name}`; {}", advice())))
}

/// The gateway called `name`, or else the only one; among those that `fit`, which `what` describes.
pub(crate) fn gateway<'a>(
    site: &'a Site,
    name: Option<&str>,
    what: &str,
    fit: impl Fn(&GatewayPlan) -> bool,
) -> Result<&'a GatewayPlan, Failure> {
    let fitting: Vec<&GatewayPlan> = site
        .gateways
        .iter()
        .map(|plan| &**plan)
        .filter(|plan| fit(plan))
        .collect();
    let names = || fitting.iter().map(|plan| plan.name.as_str());
    match (name, &fitting[..]) {
        (_, []) => Err(Failure::usage(format!("the site has no gateway {what}"))),
        (None, [only]) => Ok(only),
        (None, _) => Err(Failure::usage(format!(
            "the site has several gateways; choose one with --gateway: {}",
            names().collect::<Vec<_>>().join(", ")
        ))),
        (Some(name), _) => fitting
            .iter()
            .copied()
            .find(|plan| plan.name == name)
            .ok_or_else(|| {
                Failure::usage(format!(
                    "the site has no gateway `{name}` {what}; {}",
                    did_you_mean(name, names())
                ))
            }),
    }
}

/// All that is allowed in `site`, and likely to disappoint.
pub(crate) fn warnings(site: &Site) -> Vec<String> {
    let of_gateways = site.gateways.iter().flat_map(|plan| {
        plan.blueprint
            .describe()
            .warnings
            .into_iter()
            .map(|warning| format!("gateway {}: {warning}", plan.name))
    });
    let mut warnings = site.warnings.clone();
    warnings.extend(of_gateways);
    for bus in &site.buses {
        let stations = site.users_of(&bus.name);
        if bus.driver.name == COPROCESSOR && stations > CAPACITY {
            warnings.push(format!(
                "bus {}: it has {stations} stations, and busway's co-processor answers for {CAPACITY}",
                bus.name
            ));
        }
    }
    warnings
}
