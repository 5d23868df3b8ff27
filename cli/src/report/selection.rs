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
    /// The most rows of one gateway.
    most: usize,
    /// A part of the name, in lower case.
    search: String,
    only_failing: bool,
    /// The bus and the slave of each device whose rows are wanted. Without any, all are.
    devices: Vec<(String, u8)>,
}

impl Selection {
    pub(crate) fn parse(query: &str) -> Result<Self, &'static str> {
        let mut selection = Self {
            most: usize::MAX,
            search: String::new(),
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
        Ok(selection)
    }

    /// Each device that has matching rows, and the indices of the rows to send. If there are too
    /// many, owed and failing ones are kept.
    pub(super) fn apply(&self, gateway: &GatewayStatus) -> (Vec<DeviceCount>, Vec<usize>) {
        let buses = &gateway.plan.buses;
        let mut counts = BTreeMap::new();
        let mut kept = Vec::new();
        for row in gateway.summaries().filter(|row| self.matches(row)) {
            let bus = &buses[row.bus].name;
            let count = counts
                .entry((row.bus, row.slave))
                .or_insert_with(|| DeviceCount {
                    bus: bus.clone(),
                    slave: row.slave,
                    rows: 0,
                    failing: 0,
                });
            let is_failing = is_failing(&row);
            count.rows += 1;
            count.failing += usize::from(is_failing);
            let is_its_device = |(name, slave): &(String, u8)| *slave == row.slave && name == bus;
            if self.devices.is_empty() || self.devices.iter().any(is_its_device) {
                kept.push((row.owed_since.is_none(), !is_failing, row.index));
            }
        }
        kept.sort_unstable();
        let mut indices: Vec<usize> = kept
            .iter()
            .take(self.most)
            .map(|&(.., index)| index)
            .collect();
        indices.sort_unstable();
        (counts.into_values().collect(), indices)
    }

    fn matches(&self, row: &RowSummary<'_>) -> bool {
        (!self.only_failing || is_failing(row))
            && (self.search.is_empty() || row.name.to_lowercase().contains(&self.search))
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
