//! A read or write that a mapper wants done, and how it fares.

use std::time::{Duration, Instant};

use busway_core::mapper::{self, Health, SafeState};
use busway_core::role::{Access, Failure};

use super::output::{Absence, Output};

/// One read or write of a device.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Command {
    pub(crate) name: String,
    pub(crate) slave: u8,
    pub(crate) access: Access,
    /// When a write is sent. A read is always cyclic.
    pub(crate) trigger: Trigger,
    pub(crate) enabled: bool,
    /// Counts where the policy has no scan period.
    pub(crate) period: Duration,
    /// What a write sends when its owner goes away; `None` holds.
    pub(crate) safe: Option<Vec<u8>>,
    /// For a write of part of a register: its bits. The others are read first, and written back.
    pub(crate) mask: Option<u16>,
    pub(crate) search: Option<Search>,
}

/// A read that only finds out what a device can do. It has one attempt, and its failure is not logged.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Search {
    /// The smallest read. It also shows whether the device is there.
    Smallest,
    /// A read that has failed before. It says nothing against the device.
    Merged,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trigger {
    Cyclic,
    OnChange,
    /// Once for each request, ahead of the scan.
    OnRequest,
    /// Once for each request, at its turn in the scan.
    OnRequestInTurn,
}

/// A command and how it fares.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) command: Command,
    /// Its latest failure, until it works again.
    pub(crate) fault: Option<Failure>,
    pub(crate) health: Health,
    pub(super) output: Output,
    /// The controller has not taken its slave out of the scan.
    pub(super) active: bool,
    /// Whether the present fault has been logged.
    pub(super) logged: bool,
    /// Whether an attempt has been made: for a write, with its present value.
    pub(super) tried: bool,
    /// Its device was away since it acknowledged the value, and may have lost it.
    pub(crate) may_be_forgotten: bool,
    /// How many of its one-time writes are in the queue.
    pub(super) requests: usize,
    /// Its value was sent, and is sent again then, when an acknowledgement can be trusted.
    pub(super) confirm_at: Option<Instant>,
    /// How many scans in a row it failed in.
    pub(super) failed_scans: u32,
    /// How many scans it still sits out.
    pub(super) resting: u32,
}

impl Command {
    /// An enabled, cyclic command.
    pub(crate) fn new(name: String, slave: u8, access: Access, safe_state: SafeState) -> Self {
        let writes_zeros = safe_state == SafeState::Zero && access.function().is_write();
        Self {
            name,
            slave,
            access,
            trigger: Trigger::Cyclic,
            enabled: true,
            period: Duration::ZERO,
            safe: writes_zeros.then(|| vec![0; access.data_len()]),
            mask: None,
            search: None,
        }
    }

    pub(crate) fn is_write(&self) -> bool {
        self.access.function().is_write()
    }

    /// What it writes with `access`: its own range, or a part of that.
    pub(super) fn output(&self, bus: usize, access: Access) -> mapper::Output {
        let mut output = mapper::Output::new(bus, self.slave, access);
        output.mask = self.mask.unwrap_or(u16::MAX);
        output
    }
}

/// Adds a failure to the present run of them, or begins one.
pub(crate) fn record_failure(health: &mut Health, now: Instant, words: String) {
    health.failing_since.get_or_insert(now);
    health.last_error = Some((words, now));
}

impl Entry {
    pub(super) fn new(command: Command) -> Self {
        Self {
            command,
            fault: None,
            health: Health::default(),
            output: Output::Idle,
            active: true,
            logged: false,
            tried: false,
            may_be_forgotten: false,
            requests: 0,
            confirm_at: None,
            failed_scans: 0,
            resting: 0,
        }
    }

    /// Whether it is neither disabled nor deactivated.
    pub(crate) fn is_live(&self) -> bool {
        self.command.enabled && self.active
    }

    /// Since when a value has been due at the device: a safe one, or one whose write has failed.
    pub(crate) fn owed_since(&self) -> Option<Instant> {
        match self.output {
            Output::Owed { since, .. } => Some(since),
            Output::Changed { .. } => self.health.failing_since,
            _ => None,
        }
    }

    /// Whether it has something to send at its turn in the scan. What is owed goes by the queue.
    pub(super) fn has_work(&self) -> bool {
        if !self.is_live() {
            return false;
        }
        if !self.command.is_write() {
            return true;
        }
        match (self.command.trigger, &self.output) {
            (Trigger::OnRequestInTurn, _) => self.requests > 0,
            (Trigger::OnRequest, _) => false,
            (_, Output::Changed { .. }) | (Trigger::Cyclic, Output::Written(_)) => true,
            (Trigger::Cyclic, Output::Settled { .. }) => self.restores_its_value(),
            _ => false,
        }
    }

    /// Whether its value is written again to a device that may lack it.
    pub(super) fn restores_its_value(&self) -> bool {
        match self.output {
            // A held value is not one that anybody still asks for.
            Output::Settled { absence, .. } => {
                absence == Absence::Clear && self.command.safe.is_some()
            }
            _ => matches!(self.command.trigger, Trigger::Cyclic | Trigger::OnChange),
        }
    }

    /// Ends the fault of a value that is no longer wanted, if the device has the one that is.
    pub(super) fn clear_fault_if_delivered(&mut self) {
        if matches!(self.output, Output::Written(_) | Output::Settled { .. }) {
            self.clear_fault();
        }
    }

    pub(super) fn set_active(&mut self, active: bool) {
        self.active = active;
        self.may_be_forgotten = true;
        self.failed_scans = 0;
        self.resting = 0;
        self.clear_fault();
    }

    pub(super) fn set_fault(&mut self, now: Instant, failure: Failure, words: String) {
        self.fault = Some(failure);
        record_failure(&mut self.health, now, words);
    }

    pub(super) fn clear_fault(&mut self) {
        self.fault = None;
        self.health.failing_since = None;
        self.logged = false;
    }
}
