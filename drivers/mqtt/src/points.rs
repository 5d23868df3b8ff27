//! The points that are published, and which of their changes are worth a message.

use std::collections::{HashMap, HashSet};
use std::ops::Index;
use std::time::{Duration, Instant, SystemTime};

use busway_core::image::{Point, Quality, Value};

use crate::deadband::{Deadband, DeadbandRule};

/// A point's number in the [`PointTable`]. Unlike its place in the runtime's list, it survives a
/// reload, so a change that waits in the buffer keeps its name and its unit.
pub(crate) type PointId = usize;

/// A point at one time.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Sample {
    /// There only if the quality is good, so that no format can send an old value as a good one.
    pub(crate) value: Option<Value>,
    pub(crate) quality: Quality,
    pub(crate) time: SystemTime,
}

/// Every point that has been listed since the driver started.
pub(crate) struct PointTable {
    known: Vec<KnownPoint>,
    /// The runtime's present list.
    listed: Vec<PointId>,
    /// How many listed points have not told their state yet; `None` before the first list.
    silent: Option<usize>,
    deadbands: Vec<DeadbandRule>,
}

pub(crate) struct KnownPoint {
    pub(crate) gateway: String,
    pub(crate) point: Point,
    /// Its place in the runtime's list; `None` once a reload has removed it.
    pub(crate) place: Option<usize>,
    pub(crate) present: Option<Sample>,
    /// What was last given to the buffer, and when.
    reported: Option<(Sample, Instant)>,
    deadband: Option<Deadband>,
}

impl Sample {
    pub(crate) fn new(value: Value, quality: Quality, time: SystemTime) -> Self {
        let quality = match value {
            // It is no measurement, and JSON cannot spell it.
            Value::Float(number) if !number.is_finite() && quality == Quality::Good => Quality::Bad,
            _ => quality,
        };
        Self {
            value: (quality == Quality::Good).then_some(value),
            quality,
            time,
        }
    }

    pub(crate) fn without_value(quality: Quality, time: SystemTime) -> Self {
        Self {
            value: None,
            quality,
            time,
        }
    }
}

impl PointTable {
    pub(crate) fn new(deadbands: Vec<DeadbandRule>) -> Self {
        Self {
            known: Vec::new(),
            listed: Vec::new(),
            silent: None,
            deadbands,
        }
    }

    /// Takes a new list. Returns the points whose names are no longer in it.
    pub(crate) fn relist(&mut self, list: Vec<(String, Point)>) -> Vec<PointId> {
        let before = std::mem::take(&mut self.listed);
        for &id in &before {
            self.known[id].place = None;
        }
        let mut same_name: HashMap<(String, String), Vec<PointId>> = HashMap::new();
        for (id, known) in self.known.iter().enumerate() {
            let name = (known.gateway.clone(), known.point.name.clone());
            same_name.entry(name).or_default().push(id);
        }
        let mut still_named = HashSet::<PointId>::new();
        for (gateway, point) in list {
            let namesakes = same_name
                .remove(&(gateway.clone(), point.name.clone()))
                .unwrap_or_default();
            still_named.extend(&namesakes);
            self.list(gateway, point, &namesakes);
        }

        for &id in &before {
            let known = &mut self.known[id];
            if known.place.is_none() {
                known.present = None;
                known.reported = None;
            }
        }
        self.silent = Some(
            self.listed()
                .filter(|(_, known)| known.present.is_none())
                .count(),
        );
        before
            .into_iter()
            .filter(|id| !still_named.contains(id))
            .collect()
    }

    fn list(&mut self, gateway: String, point: Point, namesakes: &[PointId]) {
        let deadband = self
            .deadbands
            .iter()
            .find_map(|rule| rule.for_point(&gateway, &point));
        // With another unit or type, the same name is another point.
        let same = namesakes.iter().copied().find(|&id| {
            let old = &self.known[id].point;
            old.unit == point.unit && old.value_type == point.value_type
        });
        let id = same.unwrap_or(self.known.len());
        let place = Some(self.listed.len());
        self.listed.push(id);
        match self.known.get_mut(id) {
            Some(known) => {
                known.point = point;
                known.place = place;
                known.deadband = deadband;
            }
            None => self.known.push(KnownPoint {
                gateway,
                point,
                place,
                present: None,
                reported: None,
                deadband,
            }),
        }
    }

    /// Takes a change of the point at `place`. Returns the point if the change must be sent.
    pub(crate) fn update(
        &mut self,
        now: Instant,
        place: usize,
        sample: &Sample,
    ) -> Option<PointId> {
        let id = *self.listed.get(place)?;
        let known = &mut self.known[id];
        let is_first = known.present.replace(sample.clone()).is_none();
        if is_first && let Some(silent) = &mut self.silent {
            *silent -= 1;
        }
        if !known.is_news(sample) {
            return None;
        }
        known.reported = Some((sample.clone(), now));
        Some(id)
    }

    /// The point's present state as of `time`, if nothing has been reported for `silence`.
    pub(crate) fn heartbeat(
        &mut self,
        id: PointId,
        now: Instant,
        time: SystemTime,
        silence: Duration,
    ) -> Option<Sample> {
        let known = &mut self.known[id];
        let (_, reported_at) = known.reported.as_ref()?;
        if now.duration_since(*reported_at) < silence {
            return None;
        }
        let mut sample = known.present.clone()?;
        sample.time = time;
        known.reported = Some((sample.clone(), now));
        Some(sample)
    }

    /// The patterns of the deadbands that fit no listed point.
    pub(crate) fn idle_deadbands(&self) -> impl Iterator<Item = String> {
        let is_idle = |rule: &&DeadbandRule| {
            let mut points = self.listed();
            points.all(|(_, known)| rule.for_point(&known.gateway, &known.point).is_none())
        };
        self.deadbands
            .iter()
            .filter(is_idle)
            .filter_map(DeadbandRule::pattern)
    }

    /// Whether there is a list, and the state of each point in it.
    pub(crate) fn is_complete(&self) -> bool {
        self.silent == Some(0)
    }

    pub(crate) fn listed(&self) -> impl Iterator<Item = (PointId, &KnownPoint)> {
        self.listed.iter().map(|&id| (id, &self.known[id]))
    }

    /// All points, listed or not, in the order of their numbers.
    pub(crate) fn all(&self) -> &[KnownPoint] {
        &self.known
    }
}

impl Index<PointId> for PointTable {
    type Output = KnownPoint;

    fn index(&self, id: PointId) -> &KnownPoint {
        &self.known[id]
    }
}

impl KnownPoint {
    pub(crate) fn reported(&self) -> Option<&Sample> {
        self.reported.as_ref().map(|(sample, _)| sample)
    }

    fn is_news(&self, sample: &Sample) -> bool {
        let Some(reported) = self.reported() else {
            return true;
        };
        match (&reported.value, &sample.value) {
            (Some(old), Some(new)) => {
                old != new
                    && !self
                        .deadband
                        .is_some_and(|deadband| deadband.hides(old, new))
            }
            _ => reported.quality != sample.quality,
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn good(number: f64) -> Sample {
        Sample::new(Value::Float(number), Quality::Good, SystemTime::UNIX_EPOCH)
    }

    pub(crate) fn bad() -> Sample {
        Sample::new(Value::Float(1.0), Quality::Bad, SystemTime::UNIX_EPOCH)
    }

    /// Floats of the gateway `g`, by their names and units.
    pub(crate) fn list(points: &[(&str, &str)]) -> Vec<(String, Point)> {
        let listed = points.iter().map(|&(name, unit)| {
            let mut point = Point::new(name, 0, 1);
            point.unit = unit.to_owned();
            ("g".to_owned(), point)
        });
        listed.collect()
    }

    #[test]
    fn a_slow_drift_passes_the_deadband_and_a_quality_always_does() {
        let mut table = PointTable::new(vec!["1".parse().unwrap()]);
        table.relist(list(&[("a", "")]));
        let samples = [
            good(10.0),
            good(10.6),
            good(11.2),
            bad(),
            bad(),
            good(11.2),
            good(f64::NAN),
        ];
        let sent = samples.map(|sample| table.update(Instant::now(), 0, &sample).is_some());
        assert_eq!(sent, [true, false, true, true, false, true, true]);
        assert_eq!(table[0].present, Some(bad()));
    }

    #[test]
    fn a_heartbeat_carries_what_the_deadband_hid() {
        let mut table = PointTable::new(vec!["1".parse().unwrap()]);
        table.relist(list(&[("a", "")]));
        let start = Instant::now();
        table.update(start, 0, &good(10.0));
        table.update(start, 0, &good(10.5));
        let mut beat = |seconds| {
            let now = start + Duration::from_secs(seconds);
            table.heartbeat(0, now, SystemTime::UNIX_EPOCH, Duration::from_secs(5))
        };
        assert_eq!(
            [4, 5, 9, 10].map(&mut beat),
            [None, Some(good(10.5)), None, Some(good(10.5))]
        );
    }

    #[test]
    fn a_point_keeps_its_number_through_a_reload_unless_its_unit_changes() {
        let mut table = PointTable::new(Vec::new());
        table.relist(list(&[("gone", ""), ("power", "W"), ("same", "")]));
        for place in 0..3 {
            assert!(!table.is_complete());
            table.update(Instant::now(), place, &good(1.0));
        }
        assert!(table.is_complete());

        assert_eq!(table.relist(list(&[("same", ""), ("power", "kW")])), [0]);
        assert_eq!(table.update(Instant::now(), 0, &good(1.0)), None);
        assert_eq!(table.update(Instant::now(), 1, &good(1.0)), Some(3));
        assert_eq!(table[1].point.unit, "W");
        assert!(table.is_complete());
    }
}
