//! Commands, from their arrival to their outcome.

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::SystemTime;

use busway_core::driver::Answer;
use busway_core::image::Value;
use busway_core::role::{Reply, WriteRefusal};

use crate::points::PointId;

/// The most commands that wait for their outcome, or for their turn to tell it.
const MAX_UNANSWERED: usize = 10_000;

/// The names of all outcomes, in replies and in metrics.
pub(crate) const OUTCOMES: [&str; 14] = [
    "written",
    "failed",
    "unknown",
    "unknown_point",
    "not_allowed",
    "wrong_type",
    "out_of_range",
    "busy",
    "unavailable",
    "malformed",
    "too_large",
    "retained",
    "too_late",
    "skipped",
];

/// What a client has asked for.
#[derive(Debug, PartialEq)]
pub(crate) struct Command {
    /// The point, as its format names it. Replies about one subject keep their order.
    pub(crate) subject: String,
    pub(crate) write: Result<(PointId, Value), Refusal>,
}

/// Why a command is not carried out. Nothing has changed.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Refusal {
    /// As the runtime would refuse it.
    Write(WriteRefusal),
    /// With what the point takes.
    WrongType(&'static str),
    /// With what was expected.
    Malformed(&'static str),
    TooLarge,
    Retained,
    TooLate,
    Skipped,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Outcome {
    Written,
    /// It was accepted, and the device has not acknowledged it.
    Failed(String),
    /// It was accepted, and the bus stopped before it had ended.
    Unknown,
    Refused(Refusal),
}

/// A command that has ended.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Ended {
    pub(crate) subject: String,
    /// What was asked for, if that could be read.
    pub(crate) value: Option<Value>,
    pub(crate) outcome: Outcome,
    pub(crate) time: SystemTime,
}

/// The commands that have not been answered.
#[derive(Default)]
pub(crate) struct Unanswered {
    /// A bare value has no identifier, so a client can match replies only by their order. A point
    /// of a dead device still holds up no other point's reply.
    by_subject: BTreeMap<String, VecDeque<OpenCommand>>,
    ended: VecDeque<Ended>,
    count: usize,
    is_abandoned: bool,
}

struct OpenCommand {
    value: Option<Value>,
    answer: Result<Answer, Refusal>,
}

impl Unanswered {
    pub(crate) fn has_room(&self) -> bool {
        self.count < MAX_UNANSWERED
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(crate) fn add(
        &mut self,
        subject: String,
        value: Option<Value>,
        answer: Result<Answer, Refusal>,
    ) {
        self.count += 1;
        let open = OpenCommand { value, answer };
        self.by_subject.entry(subject).or_default().push_back(open);
    }

    /// From now on, `poll` waits for no outcome.
    pub(crate) fn abandon(&mut self) {
        self.is_abandoned = true;
    }

    /// Ready when commands have ended. `note` sees each of them once.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, mut note: impl FnMut(&Ended)) -> Poll<()> {
        let before = self.ended.len();
        self.by_subject.retain(|subject, commands| {
            while let Some(oldest) = commands.front_mut() {
                let outcome = match oldest.poll(cx) {
                    Poll::Ready(outcome) => outcome,
                    Poll::Pending if self.is_abandoned => Outcome::Unknown,
                    Poll::Pending => break,
                };
                let ended = Ended {
                    subject: subject.clone(),
                    value: oldest.value.take(),
                    outcome,
                    time: SystemTime::now(),
                };
                commands.pop_front();
                note(&ended);
                self.ended.push_back(ended);
            }
            !commands.is_empty()
        });
        if self.ended.len() > before {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// The oldest command whose reply is due.
    pub(crate) fn take_ended(&mut self) -> Option<Ended> {
        let ended = self.ended.pop_front()?;
        self.count -= 1;
        Some(ended)
    }
}

impl OpenCommand {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Outcome> {
        let answer = match &mut self.answer {
            Ok(answer) => answer,
            Err(refusal) => return Poll::Ready(Outcome::Refused(refusal.clone())),
        };
        Pin::new(answer).poll(cx).map(|reply| match reply {
            Reply::Written => Outcome::Written,
            Reply::Failed(failure) => Outcome::Failed(failure.to_string()),
            _ => Outcome::Failed("the device's acknowledgement is in doubt".to_owned()),
        })
    }
}

impl From<WriteRefusal> for Refusal {
    fn from(refusal: WriteRefusal) -> Self {
        Self::Write(refusal)
    }
}

impl Outcome {
    /// One of [`OUTCOMES`].
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Written => "written",
            Self::Failed(_) => "failed",
            Self::Unknown => "unknown",
            Self::Refused(Refusal::Write(refusal)) => refusal.name(),
            Self::Refused(Refusal::WrongType(_)) => WriteRefusal::WrongType.name(),
            Self::Refused(Refusal::Malformed(_)) => "malformed",
            Self::Refused(Refusal::TooLarge) => "too_large",
            Self::Refused(Refusal::Retained) => "retained",
            Self::Refused(Refusal::TooLate) => "too_late",
            Self::Refused(Refusal::Skipped) => "skipped",
        }
    }

    /// Why the value was not written.
    pub(crate) fn reason(&self) -> Option<String> {
        let refusal = match self {
            Self::Written => return None,
            Self::Failed(cause) => return Some(cause.clone()),
            Self::Unknown => {
                return Some("the bus has stopped, and the write may still go".to_owned());
            }
            Self::Refused(refusal) => refusal,
        };
        Some(match refusal {
            Refusal::Write(refusal) => refusal.to_string(),
            Refusal::WrongType(wanted) => format!("the point takes {wanted}"),
            Refusal::Malformed(wanted) => format!("expected {wanted}"),
            Refusal::TooLarge => "a command has at most 64 KiB".to_owned(),
            Refusal::Retained => {
                "a retained command is never carried out: send it without the retain flag"
                    .to_owned()
            }
            Refusal::TooLate => {
                "the connection to the broker has stalled, so the command may be old".to_owned()
            }
            Refusal::Skipped => "an earlier command of the same message was refused".to_owned(),
        })
    }
}
