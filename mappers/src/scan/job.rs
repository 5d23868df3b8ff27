//! One transaction that is to be made, through all its attempts.

use std::ops::Range;
use std::time::Instant;

use busway_core::mapper::Health;
use busway_core::role::{Access, Area, Function, IfBlocked, Request};

use crate::packed::copy;

#[derive(Debug, Clone)]
pub(super) struct Job {
    /// Tells it from every other job of its engine.
    pub(super) serial: u64,
    pub(super) origin: Origin,
    pub(super) purpose: Purpose,
    /// The data of a `Scan` or `Changed` write is filled in at each attempt.
    pub(super) request: Request,
    /// For a write of part of a register: its bits.
    pub(super) mask: Option<u16>,
    /// How many further attempts follow a first that fails, before the command has failed.
    pub(super) retries: u8,
    pub(super) failures: u32,
    pub(super) not_before: Option<Instant>,
    /// Its device has refused the usual write function.
    pub(super) tries_other_function: bool,
}

#[derive(Debug, Clone)]
pub(super) enum Origin {
    Command(usize),
    /// A command that is gone, or has moved on. The write is still to be delivered.
    Former {
        name: String,
        health: Health,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A command's turn in the scan.
    Scan,
    /// A value that has just changed.
    Changed,
    /// A safe or held value.
    Owed { since: Instant },
    /// A write that was asked for once.
    Once(Once),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Once {
    /// It waits for its command's turn in the scan.
    pub(super) in_turn: bool,
    /// For a write whose owner does not watch over it: how many more writes ahead of it may go
    /// unanswered. Then it is given up, so that it cannot reach its device much later.
    pub(super) patience: Option<u8>,
}

impl Job {
    pub(super) fn slave(&self) -> u8 {
        self.request.slave
    }

    pub(super) fn command(&self) -> Option<usize> {
        match self.origin {
            Origin::Command(index) => Some(index),
            Origin::Former { .. } => None,
        }
    }

    pub(super) fn is_owed(&self) -> bool {
        matches!(self.purpose, Purpose::Owed { .. })
    }

    pub(super) fn is_change_of(&self, command: usize) -> bool {
        self.purpose == Purpose::Changed && self.command() == Some(command)
    }

    pub(super) fn is_once(&self) -> bool {
        matches!(self.purpose, Purpose::Once(_))
    }

    /// Whether it has had its first attempt and all its retries.
    pub(super) fn is_out_of_retries(&self) -> bool {
        self.failures > self.retries.into()
    }

    /// The addresses of `range` that it writes, if any.
    pub(super) fn overlap(&self, area: Area, range: &Range<usize>) -> Option<Range<usize>> {
        let own = self.request.access;
        let start = own.range().start.max(range.start);
        let end = own.range().end.min(range.end);
        (own.function().area() == area && start < end).then_some(start..end)
    }

    /// The same write, of a part of its addresses.
    pub(super) fn part(&self, range: Range<usize>) -> Option<Self> {
        let whole = self.request.access;
        let access = Access::new(whole.function(), range.start as u16, range.len() as u16).ok()?;
        let skipped = range.start - whole.range().start;
        let mut part = self.clone();
        part.request.access = access;
        part.request.data = vec![0; access.data_len()];
        copy(
            whole.function().area(),
            (&self.request.data, skipped),
            (&mut part.request.data, 0),
            range.len(),
        );
        Some(part)
    }

    /// `register`, with the part that it writes.
    pub(super) fn merged_into(&self, register: u16) -> u16 {
        match (self.mask, &self.request.data[..]) {
            (Some(mask), &[high, low]) => register & !mask | u16::from_be_bytes([high, low]) & mask,
            _ => register,
        }
    }

    /// What goes on the line. A write of part of a register first reads it, and then sends it back
    /// with that `background`.
    pub(super) fn attempt(&self, background: Option<u16>) -> Request {
        let mut request = self.request.clone();
        match (self.mask, background) {
            (None, _) => {}
            (Some(_), Some(register)) => {
                request.data = self.merged_into(register).to_be_bytes().to_vec()
            }
            (Some(_), None) => {
                let start = request.access.start();
                request.access = Access::new(Function::ReadHoldingRegisters, start, 1)
                    .expect("one register fits anywhere");
                request.data.clear();
            }
        }
        let may_arrive_twice = request.access.function().is_write() && !self.is_once();
        request.if_blocked = if may_arrive_twice {
            IfBlocked::Send
        } else {
            IfBlocked::Return
        };
        request
    }
}
