//! What a mapper is asked for now, and answers later.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Failure, Reply};

/// The duty to answer a subscriber's write, or a relayed request. Dropping it answers
/// [`Failure::Unavailable`], so nobody waits for a mapper that is gone.
pub struct PendingReply {
    /// `None` once it has been called.
    deliver: Option<Box<dyn FnOnce(Reply) + Send>>,
    is_awaited: Arc<AtomicBool>,
}

/// Why a subscriber's write is not carried out. Nothing has changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WriteRefusal {
    /// The list has no such point.
    #[error("there is no such point")]
    UnknownPoint,
    /// The point is an input, or the site does not let subscribers write.
    #[error("the point is no output, or its gateway lacks `publish_writes = true`")]
    NotAllowed,
    /// The value has another type than the point.
    #[error("the value has another type than the point")]
    WrongType,
    /// The device cannot hold the value.
    #[error("the value does not fit the device's register")]
    OutOfRange,
    /// Too many writes wait.
    #[error("too many writes are waiting")]
    Busy,
    /// The gateway is stopping, has been replaced, or has failed.
    #[error("the gateway is not running")]
    Unavailable,
}

impl PendingReply {
    /// It is for the runtime and its tests, and no part of the API.
    #[doc(hidden)]
    pub fn new(is_awaited: Arc<AtomicBool>, deliver: impl FnOnce(Reply) + Send + 'static) -> Self {
        Self {
            deliver: Some(Box::new(deliver)),
            is_awaited,
        }
    }

    /// Whether the one who asked still waits.
    pub fn is_awaited(&self) -> bool {
        self.is_awaited.load(Ordering::Acquire)
    }

    /// Answers. It does not wait.
    pub fn send(mut self, reply: Reply) {
        if let Some(deliver) = self.deliver.take() {
            deliver(reply);
        }
    }
}

impl Drop for PendingReply {
    fn drop(&mut self) {
        if let Some(deliver) = self.deliver.take() {
            deliver(Reply::Failed(Failure::Unavailable));
        }
    }
}

impl fmt::Debug for PendingReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PendingReply")
    }
}

impl WriteRefusal {
    pub(crate) const ALL: [Self; 6] = [
        Self::UnknownPoint,
        Self::NotAllowed,
        Self::WrongType,
        Self::OutOfRange,
        Self::Busy,
        Self::Unavailable,
    ];

    /// Its `outcome` label in the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::UnknownPoint => "unknown_point",
            Self::NotAllowed => "not_allowed",
            Self::WrongType => "wrong_type",
            Self::OutOfRange => "out_of_range",
            Self::Busy => "busy",
            Self::Unavailable => "unavailable",
        }
    }
}
