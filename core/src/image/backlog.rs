//! The changes that one follower has not taken yet.

use std::collections::VecDeque;

use super::Change;

/// Even a small gateway may change often while its follower waits for a disk.
const LEAST_CAPACITY: usize = 4096;

/// A queue of changes with a limit. Past the limit, only the points that changed are noted, and the
/// follower gets their latest state. So it may miss a value on the way, and never the last one.
pub(super) struct Backlog {
    changes: VecDeque<Change>,
    capacity: usize,
    /// The points that found the queue full, oldest first. They come after all of the queue.
    overflow: VecDeque<usize>,
    /// For each point in `overflow`, how many of its changes have not been queued.
    unqueued: Vec<Option<u32>>,
}

impl Backlog {
    pub(super) fn new(points: usize) -> Self {
        Self {
            changes: VecDeque::new(),
            capacity: (2 * points).max(LEAST_CAPACITY),
            overflow: VecDeque::new(),
            unqueued: vec![None; points],
        }
    }

    /// Adds a change. One that is not `new` repeats a point's state, and is not missed if it is lost.
    pub(super) fn push(&mut self, change: Change, is_new: bool) {
        // Nothing may pass the overflow, or a point's changes would come out of order.
        if self.overflow.is_empty() && self.changes.len() < self.capacity {
            return self.changes.push_back(change);
        }
        let unqueued = self.unqueued[change.point].get_or_insert_with(|| {
            self.overflow.push_back(change.point);
            0
        });
        *unqueued = unqueued.saturating_add(is_new.into());
    }

    /// The oldest change. `latest` gives the present state of a point.
    pub(super) fn pop(&mut self, latest: impl FnOnce(usize) -> Change) -> Option<Change> {
        if let Some(change) = self.changes.pop_front() {
            return Some(change);
        }
        let point = self.overflow.pop_front()?;
        let unqueued = self.unqueued[point].take().unwrap_or(0);
        Some(Change {
            missed: unqueued.saturating_sub(1),
            ..latest(point)
        })
    }
}
