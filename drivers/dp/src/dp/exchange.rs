//! What Sync, Freeze and Clear do to a station's inputs and outputs.

use super::master_state::{MasterState, Worth};
use crate::buffer::Buffer;
use crate::gateways::Report;
use crate::time::Time;

// The bits of a Global_Control command.
pub(super) const CLEAR: u8 = 1 << 1;
const UNFREEZE: u8 = 1 << 2;
const FREEZE: u8 = 1 << 3;
const UNSYNC: u8 = 1 << 4;
const SYNC: u8 = 1 << 5;

/// The modes that a master has asked for in its parameters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Modes {
    pub(super) sync: bool,
    pub(super) freeze: bool,
}

pub(super) struct Exchange {
    pub(super) master: MasterState,
    pub(super) synced: bool,
    pub(super) frozen: bool,
    /// The inputs as of the last Freeze.
    frozen_inputs: Buffer,
    /// Outputs wait in `held` for the next Sync.
    holding: bool,
    held: Buffer,
    in_force: InForce,
}

/// The outputs that the gateway goes by.
struct InForce {
    kind: Kind,
    /// Under [`Kind::Real`].
    outputs: Buffer,
    /// The gateway has yet to hear of the last change.
    unreported: bool,
}

#[derive(PartialEq)]
enum Kind {
    NoneYet,
    Clear,
    Real,
}

impl Exchange {
    pub(super) const IDLE: Self = Self {
        master: MasterState::Unknown,
        synced: false,
        frozen: false,
        frozen_inputs: Buffer::EMPTY,
        holding: false,
        held: Buffer::EMPTY,
        in_force: InForce {
            kind: Kind::NoneYet,
            outputs: Buffer::EMPTY,
            unreported: false,
        },
    };

    /// Forgets all that has the lengths of the configuration before, and that the master was in
    /// Operate: it may have rebooted.
    pub(super) fn start_over(&mut self, master_in_clear: bool) {
        self.master = MasterState::at_start_up(master_in_clear);
        self.synced = false;
        self.frozen = false;
        self.holding = false;
        self.in_force.kind = Kind::NoneYet;
        self.in_force.unreported = false;
    }

    /// The inputs that the master gets, given the gateway's latest.
    pub(super) fn inputs<'a>(&'a self, latest: &'a [u8]) -> &'a [u8] {
        if self.frozen {
            &self.frozen_inputs
        } else {
            latest
        }
    }

    /// The real outputs in force.
    pub(super) fn outputs(&self) -> Option<&[u8]> {
        (self.in_force.kind == Kind::Real).then_some(&self.in_force.outputs)
    }

    /// Takes a Data_Exchange request's outputs; `None` is the empty telegram of fail-safe.
    pub(super) fn receive(&mut self, now: Time, outputs: Option<&[u8]>, watchdog_ms: Option<u32>) {
        let worth = self.master.judge(now, outputs, watchdog_ms);
        let outputs = outputs.unwrap_or_default();
        match worth {
            Worth::Withheld => {}
            // Clear does not wait for a Sync.
            Worth::Clear => self.clear(),
            Worth::Real if self.synced => {
                self.held.set(outputs);
                self.holding = true;
            }
            Worth::Real => self.in_force.set(outputs),
        }
    }

    /// Obeys a Global_Control command. Sync and Freeze count only in data exchange, given `inputs`.
    pub(super) fn obey(&mut self, command: u8, modes: Modes, inputs: Option<&[u8]>) {
        self.master = MasterState::announced(command & CLEAR != 0);
        let Some(inputs) = inputs else { return };
        if self.master.is_clear() {
            self.clear();
        }
        if modes.sync && command & (SYNC | UNSYNC) != 0 {
            self.synced = command & UNSYNC == 0;
            if core::mem::take(&mut self.holding) {
                self.in_force.set(&self.held);
            }
        }
        if modes.freeze && command & (FREEZE | UNFREEZE) != 0 {
            self.frozen = command & UNFREEZE == 0;
            if self.frozen {
                self.frozen_inputs.set(inputs);
            }
        }
    }

    pub(super) fn take_report(&mut self) -> Option<Report<'_>> {
        if !core::mem::take(&mut self.in_force.unreported) {
            return None;
        }
        Some(self.outputs().map_or(Report::Clear, Report::Outputs))
    }

    fn clear(&mut self) {
        self.holding = false;
        if self.in_force.kind != Kind::Clear {
            self.in_force.kind = Kind::Clear;
            self.in_force.unreported = true;
        }
    }
}

impl InForce {
    fn set(&mut self, outputs: &[u8]) {
        if self.kind != Kind::Real || *self.outputs != *outputs {
            self.kind = Kind::Real;
            self.outputs.set(outputs);
            self.unreported = true;
        }
    }
}
