//! The changes that the broker is not known to have.
//!
//! ```text
//!  push ─► queue ─────────────► take ─► in flight ─► confirm
//!            └─► set aside ──────┘         └─► rewind, after a lost connection
//! ```
//!
//! A full queue sets its oldest change aside, where each point has room for one. So a point that
//! changes seldom is never pushed out by busy ones, and every point's last change arrives.

use std::collections::{BTreeMap, VecDeque};

use crate::points::{PointId, Sample};

/// The most changes that are taken and not confirmed.
const MAX_IN_FLIGHT: usize = 4096;
/// The number of an entry that only restores what the broker once had.
const RESTORED: u64 = 0;

pub(crate) struct Buffer {
    capacity: usize,
    queue: VecDeque<Entry>,
    /// By number and point. All of them are older than the queue.
    set_aside: BTreeMap<(u64, PointId), Entry>,
    in_flight: VecDeque<Entry>,
    /// How many of `in_flight` the present connection has taken.
    taken: usize,
    by_point: Vec<PointEntries>,
    pushed: u64,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Entry {
    /// It grows with each push.
    pub(crate) number: u64,
    pub(crate) point: PointId,
    /// `None` says that the point is gone.
    pub(crate) sample: Option<Sample>,
}

impl Entry {
    /// Whether it repeats a change that was sent before.
    pub(crate) fn is_restored(&self) -> bool {
        self.number == RESTORED
    }
}

#[derive(Default, Clone)]
struct PointEntries {
    count: usize,
    /// The number of the one that is set aside.
    set_aside: Option<u64>,
}

impl Buffer {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            queue: VecDeque::new(),
            set_aside: BTreeMap::new(),
            in_flight: VecDeque::new(),
            taken: 0,
            by_point: Vec::new(),
            pushed: RESTORED,
        }
    }

    /// Adds a change. Returns whether an older one was dropped for it.
    pub(crate) fn push(&mut self, point: PointId, sample: Option<Sample>) -> bool {
        let mut has_dropped = false;
        if self.queue.len() >= self.capacity
            && let Some(oldest) = self.queue.pop_front()
        {
            has_dropped = self.put_aside(oldest);
        }
        self.pushed += 1;
        self.entries_of(point).count += 1;
        self.queue.push_back(Entry {
            number: self.pushed,
            point,
            sample,
        });
        has_dropped
    }

    /// Sends a point's latest change once more, unless it is on its way. That takes no room.
    pub(crate) fn restore(&mut self, point: PointId, sample: &Sample) {
        if !self.holds(point) {
            self.entries_of(point).count += 1;
            self.put_aside(Entry {
                number: RESTORED,
                point,
                sample: Some(sample.clone()),
            });
        }
    }

    /// Takes the oldest change, if `is_wanted` says so. It stays until it is confirmed.
    pub(crate) fn take_if(&mut self, is_wanted: impl FnOnce(&Entry) -> bool) -> Option<&Entry> {
        if self.taken == self.in_flight.len() && self.taken < MAX_IN_FLIGHT {
            let oldest = match self.set_aside.pop_first() {
                Some((_, entry)) => {
                    self.entries_of(entry.point).set_aside = None;
                    entry
                }
                None => self.queue.pop_front()?,
            };
            self.in_flight.push_back(oldest);
        }
        let entry = self
            .in_flight
            .get(self.taken)
            .filter(|entry| is_wanted(entry))?;
        self.taken += 1;
        Some(entry)
    }

    pub(crate) fn take(&mut self) -> Option<&Entry> {
        self.take_if(|_| true)
    }

    /// Forgets the oldest `count` of the changes that were taken.
    pub(crate) fn confirm(&mut self, count: usize) {
        for entry in self.in_flight.drain(..count) {
            self.by_point[entry.point].count -= 1;
        }
        self.taken -= count;
    }

    /// The oldest `count` of the changes that were taken.
    pub(crate) fn oldest_taken(&self, count: usize) -> impl Iterator<Item = &Entry> {
        self.in_flight.iter().take(count)
    }

    /// Offers again what was taken and not confirmed.
    pub(crate) fn rewind(&mut self) {
        self.taken = 0;
    }

    pub(crate) fn holds(&self, point: PointId) -> bool {
        self.by_point.get(point).is_some_and(|own| own.count > 0)
    }

    pub(crate) fn len(&self) -> usize {
        self.queue.len() + self.set_aside.len() + self.in_flight.len()
    }

    pub(crate) fn is_all_taken(&self) -> bool {
        self.taken == self.len()
    }

    /// The number of the newest change.
    pub(crate) fn newest(&self) -> u64 {
        self.pushed
    }

    /// Returns whether it took the place of a change.
    fn put_aside(&mut self, entry: Entry) -> bool {
        let point = entry.point;
        let replaced = self.entries_of(point).set_aside.replace(entry.number);
        if let Some(number) = replaced {
            self.set_aside.remove(&(number, point));
            self.entries_of(point).count -= 1;
        }
        self.set_aside.insert((entry.number, point), entry);
        replaced.is_some_and(|number| number != RESTORED)
    }

    fn entries_of(&mut self, point: PointId) -> &mut PointEntries {
        if point >= self.by_point.len() {
            self.by_point.resize(point + 1, PointEntries::default());
        }
        &mut self.by_point[point]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::points::tests::good;

    fn take_all(buffer: &mut Buffer) -> Vec<(PointId, u64)> {
        std::iter::from_fn(|| buffer.take().map(|entry| (entry.point, entry.number))).collect()
    }

    #[test]
    fn busy_points_do_not_push_a_quiet_one_out() {
        let mut buffer = Buffer::new(2);
        let dropped = [7, 0, 0, 0, 0].map(|point| buffer.push(point, None));
        assert_eq!(dropped, [false, false, false, false, true]);
        assert_eq!(take_all(&mut buffer), [(7, 1), (0, 3), (0, 4), (0, 5)]);
    }

    #[test]
    fn only_a_point_with_nothing_on_its_way_is_restored() {
        let mut buffer = Buffer::new(10);
        buffer.push(0, None);
        buffer.push(1, None);
        take_all(&mut buffer);
        buffer.confirm(1);
        buffer.rewind();
        buffer.restore(0, &good(1.0));
        buffer.restore(1, &good(1.0));
        assert_eq!(take_all(&mut buffer), [(1, 2), (0, RESTORED)]);
    }

    proptest! {
        /// Steps 0 to 3 push that point, 4 takes, 5 confirms, and 6 loses the connection.
        #[test]
        fn each_change_is_confirmed_in_order_or_counted(steps in prop::collection::vec(0..7_usize, 0..200)) {
            let mut buffer = Buffer::new(3);
            let mut newest = [None; 4];
            let mut dropped = 0;
            let mut taken = VecDeque::new();
            let mut confirmed = Vec::new();
            for step in steps {
                match step {
                    4 => taken.extend(buffer.take().map(|entry| (entry.point, entry.number))),
                    5 if !taken.is_empty() => {
                        buffer.confirm(1);
                        confirmed.extend(taken.pop_front());
                    }
                    5 | 6 => {
                        buffer.rewind();
                        taken.clear();
                    }
                    point => {
                        dropped += u64::from(buffer.push(point, None));
                        newest[point] = Some((point, buffer.newest()));
                    }
                }
            }
            confirmed.extend(taken);
            confirmed.extend(take_all(&mut buffer));
            prop_assert!(confirmed.is_sorted_by(|older, newer| older.1 < newer.1));
            prop_assert_eq!(confirmed.len() as u64 + dropped, buffer.newest());
            prop_assert!(newest.iter().flatten().all(|last| confirmed.contains(last)));
        }
    }
}
