//! Whether the header of a Modbus TCP reply fits the request. Some devices get a field of it wrong.

use std::collections::VecDeque;

use busway_core::role::Failure;
use serde::Deserialize;

use crate::framing::Frame;

/// To the standard, this unit is "whichever device this is" (Messaging on TCP/IP, 4.4.1.2).
const ANY_UNIT: u8 = 255;
/// How many unanswered requests are remembered, to tell their late replies from a wrong header.
const REMEMBERED: usize = 32;

/// A field of the header, as the setting `tolerate` names it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Field {
    /// The unit identifier.
    Unit,
    /// The transaction identifier.
    Transaction,
    /// The length.
    Length,
}

#[derive(Default)]
pub(super) struct Headers {
    pub(super) tolerated: Vec<Field>,
    /// The identifier of the latest request.
    pub(super) transaction: u16,
    unanswered: VecDeque<u16>,
}

pub(super) enum Fit {
    Ours,
    /// It answers an earlier request.
    Late,
    Wrong(Failure),
}

impl Headers {
    pub(super) fn tolerates(&self, field: Field) -> bool {
        self.tolerated.contains(&field)
    }

    /// Notes that the reply to the latest request may still come.
    pub(super) fn handle_no_reply(&mut self) {
        self.unanswered.truncate(REMEMBERED - 1);
        self.unanswered.push_front(self.transaction);
    }

    /// Whether a late reply could pass for the next request's, unless the connection is made anew.
    pub(super) fn need_new_connection(&self) -> bool {
        self.tolerates(Field::Transaction) && !self.unanswered.is_empty()
    }

    pub(super) fn handle_new_connection(&mut self) {
        self.unanswered.clear();
    }

    /// Judges a reply while a request to `unit` is in progress.
    pub(super) fn fit(&self, unit: u8, frame: &Frame) -> Fit {
        if frame.transaction != self.transaction && !self.tolerates(Field::Transaction) {
            if self.unanswered.contains(&frame.transaction) {
                return Fit::Late;
            }
            return Fit::Wrong(Failure::WrongTransaction);
        }
        if frame.slave != unit && unit != ANY_UNIT && !self.tolerates(Field::Unit) {
            return Fit::Wrong(Failure::WrongUnit);
        }
        Fit::Ours
    }
}

/// The value of `tolerate` that accepts such a reply.
pub(super) fn remedy(failure: Failure) -> Option<&'static str> {
    match failure {
        Failure::WrongUnit => Some("unit"),
        Failure::WrongTransaction => Some("transaction"),
        Failure::WrongLength => Some("length"),
        _ => None,
    }
}
