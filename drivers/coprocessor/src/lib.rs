//! The co-processor: a small board that answers a DP master in an ASIC's time, for a host that
//! cannot.
//!
//! `link` is what the two say to each other; `docs/coprocessor-link.md` is its specification.
//! `board` is all of the firmware that does not touch a register, so it also runs on the host.
//!
//! This crate serves busway's driver and firmware, and has no API of its own.

#![no_std]
#![forbid(unsafe_code)]

mod board;
mod link;

/// What the driver and the firmware need. It changes freely.
#[doc(hidden)]
pub mod internal {
    pub use crate::board::{Board, CAPACITY, Hardware, PACKET, QUEUE_MEMORY, StationMemory};
    pub use crate::link::frame::{Decoder, Garbled, MAX_WIRE, encode};
    pub use crate::link::message::{
        Counters, Ending, FromBoard, Hello, LINK_VERSION, SelfTest, Session, StationSnapshot,
        Summary, ToBoard, TrafficKind, link_version, read,
    };
}
