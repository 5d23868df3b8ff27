//! Devices that need a pause between their requests. The others use the line meanwhile.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::Engine;
use super::job::{Job, Purpose};

/// After this many writes in a row to such a device, one of its reads goes first.
const STREAK: usize = 4;

#[derive(Default)]
pub(super) struct Pauses(BTreeMap<u8, Pause>);

struct Pause {
    end: Instant,
    /// The commands whose turn came during a pause, oldest first.
    waiting: VecDeque<Job>,
    /// How many queued writes have gone ahead of those.
    streak: usize,
}

impl Pauses {
    /// When the device's latest pause ends.
    pub(super) fn end(&self, slave: u8) -> Option<Instant> {
        Some(self.0.get(&slave)?.end)
    }

    /// When a command that waits may go.
    pub(super) fn due(&self) -> Option<Instant> {
        let awaited = self.0.values().filter(|pause| !pause.waiting.is_empty());
        awaited.map(|pause| pause.end).min()
    }

    /// A turn whose pause is over.
    pub(super) fn pop(&mut self, now: Instant) -> Option<Job> {
        let is_ready = |pause: &&mut Pause| pause.end <= now && !pause.waiting.is_empty();
        let pause = self
            .0
            .values_mut()
            .filter(is_ready)
            .min_by_key(|pause| pause.end)?;
        pause.streak = 0;
        pause.waiting.pop_front()
    }

    /// Whether a queued write must let its device's scan go first.
    pub(super) fn holds_back(&self, job: &Job) -> bool {
        let is_starved = |pause: &Pause| pause.streak >= STREAK && !pause.waiting.is_empty();
        !job.is_owed() && self.0.get(&job.slave()).is_some_and(is_starved)
    }

    pub(super) fn forget_waiting(&mut self) {
        for pause in self.0.values_mut() {
            pause.waiting.clear();
        }
    }
}

impl Engine {
    /// Begins the pause after an attempt, if its device has one.
    pub(super) fn begin_pause(&mut self, now: Instant, job: &Job) {
        let Some(length) = self.policy.device(job.slave()).pause else {
            return;
        };
        let pause = self.pauses.0.entry(job.slave()).or_insert(Pause {
            end: now,
            waiting: VecDeque::new(),
            streak: 0,
        });
        pause.end = now + length;
        pause.streak += usize::from(job.purpose != Purpose::Scan && !pause.waiting.is_empty());
        // Nothing may come between the read of a register and its write.
        if self.background.is_some() {
            self.not_before = pause.end;
            self.safe_not_before = pause.end;
        }
    }

    /// Takes the turn from a command whose device pauses. It gets it back when the pause is over.
    pub(super) fn put_off_turn(&mut self, now: Instant) {
        let is_pausing =
            |turn: &mut Job| self.pauses.end(turn.slave()).is_some_and(|end| end > now);
        let Some(turn) = self.turn.take_if(is_pausing) else {
            return;
        };
        let Some(Pause { waiting, .. }) = self.pauses.0.get_mut(&turn.slave()) else {
            return;
        };
        if turn.failures > 0 || turn.tries_other_function {
            waiting.push_front(turn);
        } else if waiting
            .iter()
            .all(|other| other.command() != turn.command())
        {
            waiting.push_back(turn);
        }
    }
}
