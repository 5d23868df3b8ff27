//! Which rows a report has. A page cannot fetch 100,000 of them every second.

use std::collections::BTreeMap;
use std::time::Duration;

use busway_core::image::Quality;
use busway_core::internal::{GatewayStatus, RowSummary};

use super::{DeviceCount, OWED_GRACE};

/// An output is stale for a moment after each change, and that is no failure.
const STALE_GRACE: Duration = Duration::from_secs(5);

/// The query of `/api/v1/status`.
pub(crate) struct Selection {
    /// The most rows of one gateway, or of each device that `devices` names.
    most: usize,
    /// A part of the name, in lower case.
    search: String,
    /// The number in a search such as "slave 7".
    searched_slave: Option<u8>,
    only_failing: bool,
    /// The bus and the slave of each device whose rows are wanted. Without any, all are.
    devices: Vec<(String, u8)>,
}

struct DeviceRows<'a> {
    /// What all its rows have before their first dot. The site file's devices name their points so.
    name: Option<&'a str>,
    matching: Vec<Candidate>,
}

/// A row that matches. Owed rows sort first, and then failing ones.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    is_settled: bool,
    is_working: bool,
    index: usize,
}

impl Selection {
    pub(crate) fn parse(query: &str) -> Result<Self, &'static str> {
        let mut selection = Self {
            most: usize::MAX,
            search: String::new(),
            searched_slave: None,
            only_failing: false,
            devices: Vec::new(),
        };
        for (key, value) in form_urlencoded::parse(query.as_bytes()) {
            match &*key {
                "rows" => selection.most = value.parse().map_err(|_| "`rows` is a whole number")?,
                "search" => selection.search = value.trim().to_lowercase(),
                "failing" => {
                    selection.only_failing =
                        value.parse().map_err(|_| "`failing` is true or false")?;
                }
                "device" => {
                    let parts = value.rsplit_once('/');
                    let device =
                        parts.and_then(|(bus, slave)| Some((bus.to_owned(), slave.parse().ok()?)));
                    selection
                        .devices
                        .push(device.ok_or("`device` is BUS/SLAVE")?);
                }
                _ => {}
            }
        }
        if let ["slave", number, ..] = selection.search.split_whitespace().collect::<Vec<_>>()[..] {
            selection.searched_slave = number.parse().ok();
        }
        Ok(selection)
    }

    /// Each device that has matching rows, and the indices of the rows to send. If there are too
    /// many, owed and failing ones are kept.
    pub(super) fn apply(&self, gateway: &GatewayStatus) -> (Vec<DeviceCount>, Vec<usize>) {
        let buses = &gateway.plan.buses;
        let names_gateway = gateway.plan.name.to_lowercase() == self.search;
        let mut devices = BTreeMap::new();
        for row in gateway.summaries() {
            let prefix = row.name.split_once('.').map(|(prefix, _)| prefix);
            let device = devices.entry((row.bus, row.slave)).or_insert(DeviceRows {
                name: prefix,
                matching: Vec::new(),
            });
            if device.name != prefix {
                device.name = None;
            }
            let is_failing = is_failing(&row);
            if (is_failing || !self.only_failing) && (names_gateway || self.finds(&row)) {
                device.matching.push(Candidate {
                    is_settled: row.owed_since.is_none(),
                    is_working: !is_failing,
                    index: row.index,
                });
            }
        }

        let mut counts = Vec::new();
        let mut kept = Vec::new();
        for ((bus, slave), DeviceRows { name, matching }) in devices {
            if matching.is_empty() {
                continue;
            }
            let bus = buses[bus].name.clone();
            counts.push(DeviceCount {
                name: name.map(str::to_owned),
                bus: bus.clone(),
                slave,
                rows: matching.len(),
                failing: matching.iter().filter(|row| !row.is_working).count(),
            });
            if self.devices.is_empty() {
                kept.extend(matching);
            } else if self.devices.contains(&(bus, slave)) {
                kept.extend(self.most_urgent(matching));
            }
        }
        if self.devices.is_empty() {
            kept = self.most_urgent(kept);
        }
        let mut indices: Vec<usize> = kept.iter().map(|row| row.index).collect();
        indices.sort_unstable();
        (counts, indices)
    }

    fn finds(&self, row: &RowSummary<'_>) -> bool {
        self.search.is_empty()
            || self.searched_slave == Some(row.slave)
            || row.name.to_lowercase().contains(&self.search)
    }

    fn most_urgent(&self, mut rows: Vec<Candidate>) -> Vec<Candidate> {
        rows.sort_unstable();
        rows.truncate(self.most);
        rows
    }
}

fn is_failing(row: &RowSummary<'_>) -> bool {
    let is_old = row
        .updated
        .is_some_and(|updated| updated.elapsed() > STALE_GRACE);
    row.quality == Quality::Bad
        || (row.quality == Quality::Stale && is_old)
        || row.health.failing_since.is_some()
        || row
            .owed_since
            .is_some_and(|since| since.elapsed() > OWED_GRACE)
}
