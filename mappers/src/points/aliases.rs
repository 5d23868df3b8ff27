//! The points of an [`AliasMap`] in the image of a running gateway.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use busway_core::image::{Health, Image, Quality, WiringError};

use super::alias_map::{AliasMap, Extent};
use super::entry::PointEntry;
use super::point::Point;
use super::written::Written;

/// A *carrier* is a rule, a command, a block or an area, by its number. A point follows the first
/// carrier that reads it. If there is none, it follows every write that reaches it.
pub(crate) struct Aliases {
    gateway: String,
    map: Arc<AliasMap>,
    entries: Vec<PointEntry>,
    /// For each carrier, its addresses and the points that it feeds.
    carriers: Vec<Option<(Extent, Vec<usize>)>>,
    /// The points that follow writes.
    outputs: Vec<usize>,
    written: Written,
    /// The points whose latest data was no number.
    unreadable: BTreeSet<usize>,
    /// What is said of the points that no carrier covers.
    warning: Option<String>,
    logged: Option<String>,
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
            outputs: Vec::new(),
            written: Written::default(),
            unreadable: BTreeSet::new(),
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
        self.outputs.clear();
        self.written = Written::default();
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
        let chosen = self.map.choose_carriers(extents);
        let is_output = |index: usize| {
            let extent = chosen[index].and_then(|carrier| extents[carrier].as_ref());
            extent.is_some_and(|extent| extent.is_write)
        };
        self.outputs = (0..chosen.len())
            .filter(|&index| is_output(index))
            .collect();
        for (carrier, extent) in extents.iter().enumerate() {
            self.carriers.push(extent.as_ref().map(|extent| {
                let follows = |&index: &usize| {
                    chosen[index] == Some(carrier) || (extent.is_write && is_output(index))
                };
                (
                    extent.clone(),
                    self.map.within(extent).filter(follows).collect(),
                )
            }));
        }

        let mut uncovered = Health::default();
        uncovered.last_error = Some((format!("no {noun} covers this point"), now));
        for (entry, carrier) in self.entries.iter().zip(&chosen) {
            if carrier.is_some() {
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
        &mut self,
        image: &mut Image,
        time: Instant,
        carrier: usize,
        data: &[u8],
        is_known: impl Fn(Range<usize>) -> bool,
    ) {
        let Some(Some((extent, points))) = self.carriers.get(carrier).cloned() else {
            return;
        };
        for index in points {
            if is_known(self.map.points[index].span()) {
                self.show_point(image, time, index, extent.range.start as u16, data);
            }
        }
    }

    /// Takes the end of a write to `extent`: its `data` if it was acknowledged.
    pub(crate) fn handle_write(
        &mut self,
        image: &mut Image,
        now: Instant,
        extent: &Extent,
        data: Option<&[u8]>,
    ) {
        let mut reached = self.outputs.clone();
        reached.retain(|&index| self.is_reached(index, extent));
        if reached.is_empty() {
            return;
        }
        self.written.forget(extent);
        if let Some(data) = data {
            self.written.remember(extent, data);
        }
        self.show_outputs(image, now, reached);
    }

    /// Shows what the device is known to have of the points of a carrier that writes.
    pub(crate) fn show_written(&mut self, image: &mut Image, now: Instant, carrier: usize) {
        self.show_outputs(image, now, self.points_of(carrier).to_vec());
    }

    /// Notes that the device may have lost what a carrier wrote.
    pub(crate) fn forget_written(&mut self, carrier: usize) {
        if let Some(Some((extent, _))) = self.carriers.get(carrier) {
            self.written.forget(extent);
        }
    }

    /// Whether `extent` has any of a point's addresses.
    pub(crate) fn is_reached(&self, index: usize, extent: &Extent) -> bool {
        let point = &self.map.points[index];
        extent.reaches(point.slave, point.area, point.span())
    }

    /// Makes a carrier's points stale or bad.
    pub(crate) fn show_quality(&self, image: &mut Image, carrier: usize, quality: Quality) {
        for &index in self.points_of(carrier) {
            match quality {
                Quality::Bad => self.entries[index].mark_bad(image),
                _ => self.entries[index].mark_stale(image),
            }
        }
    }

    pub(crate) fn show_health(&self, image: &mut Image, carrier: usize, health: &Health) {
        for index in self.points_of(carrier) {
            if health.failing_since.is_some() || !self.unreadable.contains(index) {
                self.entries[*index].set_health(image, health, None);
            }
        }
    }

    /// Takes a point's value from `data`, which begins at address `start`.
    pub(crate) fn show_point(
        &mut self,
        image: &mut Image,
        time: Instant,
        index: usize,
        start: u16,
        data: &[u8],
    ) {
        let entry = &self.entries[index];
        let cause = match self.map.points[index].decode(start, data) {
            Ok(value) => {
                self.unreadable.remove(&index);
                return entry.set(image, time, value);
            }
            Err(cause) => cause,
        };
        let mut health = Health::default();
        health.last_error = Some((cause.to_owned(), time));
        entry.set_health(image, &health, None);
        entry.mark_bad(image);
        self.unreadable.insert(index);
    }

    pub(crate) fn entry(&self, index: usize) -> &PointEntry {
        &self.entries[index]
    }

    fn show_outputs(&mut self, image: &mut Image, now: Instant, points: Vec<usize>) {
        for index in points {
            let point = &self.map.points[index];
            let extent = Extent {
                slave: point.slave,
                area: point.area,
                range: point.span(),
                is_write: true,
            };
            match self.written.data(&extent) {
                Some(data) => self.show_point(image, now, index, extent.range.start as u16, &data),
                None => self.entries[index].mark_stale(image),
            }
        }
    }

    fn points_of(&self, carrier: usize) -> &[usize] {
        match self.carriers.get(carrier) {
            Some(Some((_, points))) => points,
            _ => &[],
        }
    }
}
