//! What a bridge learns from the replies that pass through it: which devices answer, and the
//! values of the site's points.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use busway_core::image::{Image, Quality, WiringError};
use busway_core::mapper::{Context, Health, Row};
use busway_core::role::{Access, Area, Failure, Reply, Request};

use super::{Model, may_write};
use crate::points::alias_map::{AliasMap, Extent};
use crate::points::aliases::Aliases;
use crate::scan::record_failure;

/// A point that no client has asked for in this long is stale.
const POINT_LIFE: Duration = Duration::from_secs(60);
/// A device that no client has asked for in this long leaves the status.
const DEVICE_LIFE: Duration = Duration::from_secs(600);

pub(super) struct Devices {
    devices: BTreeMap<u8, Device>,
    map: Arc<AliasMap>,
    aliases: Aliases,
    /// When each point that is fresh turns stale.
    stale_at: BTreeMap<usize, Instant>,
}

struct Device {
    asked: Instant,
    answered: Option<Instant>,
    /// How many requests in a row it has left unanswered.
    misses: u32,
    health: Health,
}

impl Devices {
    pub(super) fn new(model: &Model, image: &mut Image) -> Result<Self, WiringError> {
        Ok(Self {
            devices: BTreeMap::new(),
            aliases: Aliases::new(image, &model.gateway, &model.points)?,
            map: model.points.clone(),
            stale_at: BTreeMap::new(),
        })
    }

    /// One missed reply may be a request that the device ignores. Two are the device.
    pub(super) fn is_silent(&self, slave: u8) -> bool {
        self.devices
            .get(&slave)
            .is_some_and(|device| device.misses > 1)
    }

    pub(super) fn handle_reply(&mut self, cx: &mut Context<'_>, request: &Request, reply: &Reply) {
        let device = self.devices.entry(request.slave).or_insert(Device {
            asked: cx.now,
            answered: None,
            misses: 0,
            health: Health::default(),
        });
        device.asked = cx.now;
        match *reply {
            Reply::Failed(failure)
                if failure.is_silence() || !matches!(failure, Failure::Exception(_)) =>
            {
                device.misses = device.misses.saturating_add(failure.is_silence().into());
                record_failure(&mut device.health, cx.now, failure.to_string());
            }
            // Any other exception is the client's business: the device works.
            _ => {
                device.answered = Some(cx.now);
                device.misses = 0;
                device.health.failing_since = None;
            }
        }
        let is_failing = device.health.failing_since.is_some();
        if may_write(request) {
            self.doubt_points(cx.image, request);
        }
        if request.access != Access::OTHER {
            self.show_points(cx, request, reply, is_failing);
        }
    }

    /// Makes the points stale that a write may have changed. For a function that we do not know,
    /// those are all of its device.
    fn doubt_points(&mut self, image: &mut Image, request: &Request) {
        let mut extents = vec![Extent::of(request.slave, request.access)];
        if request.access == Access::OTHER {
            let whole = |area| Extent {
                area,
                range: 0..1 << 16,
                ..extents[0].clone()
            };
            extents = [Area::Coils, Area::HoldingRegisters].map(whole).into();
        }
        self.stale_at.retain(|&index, _| {
            let mut extents = extents.iter();
            let is_reached = extents.any(|extent| self.aliases.is_reached(index, extent));
            if is_reached {
                self.aliases.entry(index).mark_stale(image);
            }
            !is_reached
        });
    }

    fn show_points(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request,
        reply: &Reply,
        is_failing: bool,
    ) {
        let data = match reply {
            Reply::Data(data) => Some(data),
            Reply::Written => Some(&request.data),
            _ => None,
        };
        for index in self.map.within(&Extent::of(request.slave, request.access)) {
            if let Some(data) = data {
                self.aliases
                    .show_point(cx.image, cx.now, index, request.access.start(), data);
                self.stale_at.insert(index, cx.now + POINT_LIFE);
            } else if is_failing {
                self.aliases.entry(index).mark_bad(cx.image);
            }
        }
    }

    pub(super) fn age(&mut self, cx: &mut Context<'_>) {
        self.devices
            .retain(|_, device| cx.now < device.asked + DEVICE_LIFE);
        self.stale_at.retain(|&index, at| {
            if *at <= cx.now {
                self.aliases.entry(index).mark_stale(cx.image);
            }
            *at > cx.now
        });
    }

    /// A row for each device that has ever answered. A client that searches for devices adds none.
    pub(super) fn rows(&self) -> Vec<Row> {
        let row = |(&slave, device): (&u8, &Device)| {
            let what = "what clients ask".to_owned();
            let mut row = Row::new(format!("Slave {slave}"), slave, what, String::new());
            row.updated = Some(device.answered?);
            row.health = device.health.clone();
            row.quality = match device.health.failing_since {
                Some(_) => Quality::Bad,
                None => Quality::Good,
            };
            Some(row)
        };
        self.devices.iter().filter_map(row).collect()
    }
}
