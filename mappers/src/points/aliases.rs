//! Names for registers that are read or written anyway. They never add a request.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use busway_core::config::ConfigError;
use busway_core::image::{Health, Image, Quality, WiringError};
use busway_core::mapper::{SafeState, Section, Setup};
use busway_core::role::{Access, Area};

use super::entry::PointEntry;
use super::point::Point;
use super::register_map::{self, Column};

/// The most points that one warning names.
const NAMED: usize = 5;

/// The points of a gateway whose profile makes no requests for them.
#[derive(Default)]
pub(crate) struct AliasMap {
    points: Vec<Point>,
    /// The points, by slave, area and address.
    by_place: Vec<usize>,
    pub(crate) warnings: Vec<String>,
}

/// The registers or bits that a rule, a block, an area or a request carries.
#[derive(Debug, Clone)]
pub(crate) struct Extent {
    pub(crate) slave: u8,
    pub(crate) area: Area,
    pub(crate) range: Range<usize>,
    pub(crate) is_write: bool,
}

/// Those points in the image of a running gateway.
pub(crate) struct Aliases {
    gateway: String,
    map: Arc<AliasMap>,
    entries: Vec<PointEntry>,
    /// For each carrier, its first address and the points that it feeds.
    carriers: Vec<(u16, Vec<usize>)>,
    /// What is said of the points that no carrier covers.
    warning: Option<String>,
    logged: Option<String>,
}

impl Extent {
    pub(crate) fn of(slave: u8, access: Access) -> Self {
        Self {
            slave,
            area: access.function().area(),
            range: access.range(),
            is_write: access.function().is_write(),
        }
    }
}

impl AliasMap {
    /// Reads `points`, if the gateway has any.
    pub(crate) fn read(setup: &Setup<'_>) -> Result<Arc<Self>, ConfigError> {
        if setup
            .settings
            .get("points")
            .or(setup.settings.get("point"))
            .is_none()
        {
            return Ok(Arc::default());
        }
        let (records, mut warnings) = register_map::read(setup)?;
        let points = Point::read_all(&records, &setup.buses[..1], SafeState::Hold)?;
        for column in [Column::Period, Column::Trigger, Column::Safe] {
            if records.iter().any(|record| record.get(column).is_some()) {
                warnings.push(format!(
                    "the points' `{}` has no effect: under this profile they only name values, and add no request",
                    column.name()
                ));
            }
        }
        let mut by_place: Vec<usize> = (0..points.len()).collect();
        by_place.sort_by_key(|&index| place(&points[index]));
        Ok(Arc::new(Self {
            points,
            by_place,
            warnings,
        }))
    }

    /// The points that lie whole in `extent`. One that lay in two requests could be torn.
    pub(crate) fn within(&self, extent: &Extent) -> impl Iterator<Item = usize> {
        let position = |address: usize| {
            let wanted = (extent.slave, extent.area, address);
            self.by_place
                .partition_point(|&index| place(&self.points[index]) < wanted)
        };
        let starting = &self.by_place[position(extent.range.start)..position(extent.range.end)];
        let ends_within = |index: &usize| self.points[*index].range().end <= extent.range.end;
        starting.iter().copied().filter(ends_within)
    }

    /// For each point, the first carrier that covers it. A read tells more than a write does.
    fn choose_carriers(&self, extents: &[Option<Extent>]) -> Vec<Option<usize>> {
        let mut chosen = vec![None; self.points.len()];
        for writes in [false, true] {
            for (carrier, extent) in extents.iter().enumerate() {
                if let Some(extent) = extent.as_ref().filter(|extent| extent.is_write == writes) {
                    for index in self.within(extent) {
                        chosen[index].get_or_insert(carrier);
                    }
                }
            }
        }
        chosen
    }

    /// Names the points that none of `extents` covers. `noun` is what the profile calls those.
    pub(crate) fn uncovered_warning(
        &self,
        extents: &[Option<Extent>],
        noun: &str,
    ) -> Option<String> {
        let chosen = self.choose_carriers(extents);
        let points = self.points.iter().zip(chosen);
        let uncovered: Vec<&Point> = points
            .filter_map(|(point, carrier)| carrier.is_none().then_some(point))
            .collect();
        let describe = |point: &&Point| {
            format!(
                "`{}` (slave {}, {})",
                point.name,
                point.slave,
                point.place()
            )
        };
        let named: Vec<String> = uncovered.iter().take(NAMED).map(describe).collect();
        let more = match uncovered.len() - named.len() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        let words = format!(
            "no {noun} covers {}{more}; such a point never gets a value",
            named.join(", ")
        );
        (!uncovered.is_empty()).then_some(words)
    }

    pub(crate) fn point_places(&self, index: usize) -> (String, String) {
        let point = &self.points[index];
        (format!("{} {}", point.place(), point.kind), String::new())
    }

    /// Its line of `busway check`.
    pub(crate) fn section(&self) -> Option<Section> {
        let title = format!(
            "{} points name values that are carried anyway",
            self.points.len()
        );
        (!self.points.is_empty()).then(|| Section::new(title, &[], []))
    }
}

fn place(point: &Point) -> (u8, Area, usize) {
    (point.slave, point.area, point.start.into())
}

impl Aliases {
    pub(crate) fn new(
        image: &mut Image,
        gateway: &str,
        map: &Arc<AliasMap>,
    ) -> Result<Self, WiringError> {
        let declare = |point: &Point| {
            let mut listed = point.listed();
            listed.is_alias = true;
            PointEntry::declare(image, point, listed)
        };
        Ok(Self {
            gateway: gateway.to_owned(),
            entries: map.points.iter().map(declare).collect::<Result<_, _>>()?,
            map: map.clone(),
            carriers: Vec::new(),
            warning: None,
            logged: None,
        })
    }

    /// Lets go of the carriers, as when the controller's parameters are no longer in force.
    pub(crate) fn uncover(&mut self, image: &mut Image) {
        for carrier in 0..self.carriers.len() {
            self.show_quality(image, carrier, Quality::Stale);
        }
        self.carriers.clear();
    }

    /// Ties each point to one of these carriers, or says that there is none for it.
    pub(crate) fn cover(
        &mut self,
        image: &mut Image,
        now: Instant,
        extents: &[Option<Extent>],
        noun: &str,
    ) {
        self.uncover(image);
        for extent in extents {
            let start = extent.as_ref().map_or(0, |extent| extent.range.start);
            self.carriers.push((start as u16, Vec::new()));
        }
        let mut uncovered = Health::default();
        uncovered.last_error = Some((format!("no {noun} covers this point"), now));
        for (index, carrier) in self.map.choose_carriers(extents).into_iter().enumerate() {
            let entry = &self.entries[index];
            if let Some(carrier) = carrier {
                self.carriers[carrier].1.push(index);
                entry.set_health(image, &Health::default(), None);
            } else {
                entry.mark_bad(image);
                entry.set_health(image, &uncovered, None);
            }
        }
        self.warning = self.map.uncovered_warning(extents, noun);
    }

    /// Logs the points that are not covered, once: a PLC may send the same parameters again and again.
    pub(crate) fn log_uncovered(&mut self) {
        if self.logged != self.warning
            && let Some(words) = &self.warning
        {
            tracing::warn!(gateway = %self.gateway, "{words}");
        }
        self.logged.clone_from(&self.warning);
    }

    /// For the status.
    pub(crate) fn warnings(&self) -> Vec<String> {
        Vec::from_iter(self.warning.clone())
    }

    /// Takes the values of a carrier's points from its `data`, where `is_known` holds for their addresses.
    pub(crate) fn show_data(
        &self,
        image: &mut Image,
        time: Instant,
        carrier: usize,
        data: &[u8],
        is_known: impl Fn(Range<usize>) -> bool,
    ) {
        let Some((start, points)) = self.carriers.get(carrier) else {
            return;
        };
        for &index in points {
            if is_known(self.map.points[index].range()) {
                self.show_point(image, time, index, *start, data);
            }
        }
    }

    /// Makes a carrier's points stale or bad.
    pub(crate) fn show_quality(&self, image: &mut Image, carrier: usize, quality: Quality) {
        for entry in self.entries_of(carrier) {
            match quality {
                Quality::Bad => entry.mark_bad(image),
                _ => entry.mark_stale(image),
            }
        }
    }

    pub(crate) fn show_health(&self, image: &mut Image, carrier: usize, health: &Health) {
        for entry in self.entries_of(carrier) {
            entry.set_health(image, health, None);
        }
    }

    /// Takes a point's value from `data`, which begins at address `start`.
    pub(crate) fn show_point(
        &self,
        image: &mut Image,
        time: Instant,
        index: usize,
        start: u16,
        data: &[u8],
    ) {
        match self.map.points[index].decode(start, data) {
            Some(value) => self.entries[index].set(image, time, value),
            None => self.entries[index].mark_bad(image),
        }
    }

    pub(crate) fn entry(&self, index: usize) -> &PointEntry {
        &self.entries[index]
    }

    fn entries_of(&self, carrier: usize) -> impl Iterator<Item = &PointEntry> {
        let points = self.carriers.get(carrier).map(|(_, points)| points);
        points
            .into_iter()
            .flatten()
            .map(|&index| &self.entries[index])
    }
}
