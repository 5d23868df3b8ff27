//! Devices that need a pause between their requests. The others use the line meanwhile.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::job::{Job, Purpose};
use super::{Engine, Policy};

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
    /// The job that writes a part of a register after this pause, and that register as it was read.
    background: Option<(u64, u16)>,
}

impl Pauses {
    /// Each begins with a pause, since the gateway before a reload may just have used its device.
    pub(super) fn new(now: Instant, policy: &Policy) -> Self {
        let pauses = policy.devices.iter().filter_map(|(&slave, device)| {
            let pause = Pause {
                end: now + device.pause?,
                waiting: VecDeque::new(),
                streak: 0,
                background: None,
            };
            Some((slave, pause))
        });
        Self(pauses.collect())
    }

    /// Takes the register that was read before the device's latest pause, with the job that read it.
    pub(super) fn take_background(&mut self, slave: u8) -> Option<(u64, u16)> {
        self.0.get_mut(&slave)?.background.take()
    }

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
        let Some(pause) = self.0.get(&job.slave()).filter(|_| !job.is_owed()) else {
            return false;
        };
        match (pause.background, pause.waiting.front()) {
            (_, None) => false,
            (Some((serial, _)), Some(turn)) => turn.serial == serial,
            (None, Some(_)) => pause.streak >= STREAK,
        }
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
        let length = self.policy.device(job.slave()).pause;
        let Some((length, pause)) = length.zip(self.pauses.0.get_mut(&job.slave())) else {
            return;
        };
        pause.end = now + length;
        pause.streak += usize::from(job.purpose != Purpose::Scan && !pause.waiting.is_empty());
        pause.background = self.background.take();
    }

    /// Takes the turn from a command whose device pauses. It gets it back when the pause is over.
    pub(super) fn put_off_turn(&mut self, now: Instant) {
        let is_pausing =
            |turn: &mut Job| self.pauses.end(turn.slave()).is_some_and(|end| end > now);
        let Some(turn) = self.turn.take_if(is_pausing) else {
            return;
        };
        let Some(Pause {
            waiting,
            background,
            ..
        }) = self.pauses.0.get_mut(&turn.slave())
        else {
            return;
        };
        let has_read_its_register = background.is_some_and(|(serial, _)| serial == turn.serial);
        if turn.failures > 0 || turn.tries_other_function || has_read_its_register {
            waiting.push_front(turn);
        } else if waiting
            .iter()
            .all(|other| other.command() != turn.command())
        {
            waiting.push_back(turn);
        }
    }
}
