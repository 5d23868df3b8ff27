//! The gateways as Sparkplug devices, and their points as metrics with aliases.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use busway_core::image::Quality;
use busway_core::role::WriteRefusal;

use super::payload::Metric;
use crate::commands::Refusal;
use crate::points::{KnownPoint, PointId, PointTable, Sample};
use crate::topic::level;

#[derive(Default)]
pub(super) struct DeviceTable {
    pub(super) devices: Vec<Device>,
    /// By point; `None` for one that is not listed.
    pub(super) metrics: Vec<Option<DeviceMetric>>,
    by_alias: HashMap<u64, PointId>,
}

pub(super) struct Device {
    /// The gateway's name, as a level of a topic.
    pub(super) id: String,
    pub(super) points: Vec<PointId>,
    by_name: HashMap<String, PointId>,
    /// Between its DBIRTH and its DDEATH.
    pub(super) is_alive: bool,
}

pub(super) struct DeviceMetric {
    pub(super) device: usize,
    pub(super) alias: u64,
    is_writable: bool,
    /// The state up to which the stream of messages has come.
    pub(super) shown: Option<Sample>,
}

impl DeviceTable {
    pub(super) fn new(points: &PointTable) -> Self {
        let mut table = Self::default();
        table.metrics.resize_with(points.all().len(), || None);
        let mut gateway = None;
        for (id, known) in points.listed() {
            // A gateway's points stand together in the list.
            if gateway.replace(&known.gateway) != Some(&known.gateway) {
                table.devices.push(Device {
                    id: level(&known.gateway),
                    points: Vec::new(),
                    by_name: HashMap::new(),
                    is_alive: false,
                });
            }
            let alias = table.free_alias(known);
            table.by_alias.insert(alias, id);
            let device = table.devices.len() - 1;
            table.devices[device].points.push(id);
            table.devices[device]
                .by_name
                .insert(known.point.name.clone(), id);
            table.metrics[id] = Some(DeviceMetric {
                device,
                alias,
                is_writable: known.point.writable,
                shown: None,
            });
        }
        table
    }

    /// An alias comes from what the point is, not from its place. So a host that still has the
    /// births of an earlier site file cannot write to another point by mistake.
    fn free_alias(&self, known: &KnownPoint) -> u64 {
        let mut hasher = DefaultHasher::new();
        (&known.gateway, &known.point.name, &known.point.unit).hash(&mut hasher);
        // 31 bits fit a host that keeps aliases in a signed integer, or in a JavaScript number.
        let mut alias = (hasher.finish() >> 33).max(1);
        while self.by_alias.contains_key(&alias) {
            alias += 1;
        }
        alias
    }

    /// Whether the births of the two would list the same metrics.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let outline = |table: &Self| -> Vec<_> {
            let metrics = table.metrics.iter().map(Option::as_ref);
            metrics
                .map(|metric| Some((metric?.alias, metric?.is_writable)))
                .collect()
        };
        outline(self) == outline(other)
    }

    /// The point that a metric of a command for the device `id` means.
    pub(super) fn find(&self, id: &str, metric: &Metric) -> Result<PointId, Refusal> {
        let device = self.devices.iter().position(|device| device.id == id);
        let device = device.ok_or(WriteRefusal::UnknownPoint)?;
        let is_own = |point: &PointId| {
            self.metrics[*point]
                .as_ref()
                .is_some_and(|own| own.device == device)
        };
        let by_alias = metric
            .alias
            .map(|alias| self.by_alias.get(&alias).copied().filter(is_own));
        let name = metric.name.as_ref().filter(|name| !name.is_empty());
        let by_name = name.map(|name| self.devices[device].by_name.get(name).copied());
        match (by_name, by_alias) {
            (Some(named), Some(aliased)) if named != aliased => {
                Err(Refusal::Malformed("a name and an alias of the same metric"))
            }
            (Some(found), _) | (None, Some(found)) => {
                found.ok_or(WriteRefusal::UnknownPoint.into())
            }
            (None, None) => Err(Refusal::Malformed("a metric with a name or an alias")),
        }
    }

    /// Whether reads have failed, and nothing of the device is good. One with only outputs is never
    /// lost: a host sends no command to a dead device, and only a command could revive it.
    pub(super) fn is_lost(&self, device: usize) -> bool {
        let mut has_failed = false;
        for metric in self.devices[device]
            .points
            .iter()
            .flat_map(|&point| &self.metrics[point])
        {
            match metric.shown.as_ref().map(|sample| sample.quality) {
                Some(Quality::Good) => return false,
                Some(Quality::Bad) if !metric.is_writable => has_failed = true,
                _ => {}
            }
        }
        has_failed
    }
}
