//! A PROFIBUS DP-V0 slave on a serial port (IEC 61158 type 3).
//!
//! `fdl` is the data link layer and `dp` the services above it; both are state machines without
//! I/O, and [`DpSlave`] is the shell that owns the port.

#![forbid(unsafe_code)]

mod dp;
mod driver;
mod fdl;
mod meters;

pub use driver::DpSlave;

/// What the `busway` binary and its tests need. Not part of the API: it changes freely.
#[doc(hidden)]
pub mod internal {
    pub use crate::dp::{Gateways, Note, sap};
    pub use crate::fdl::frame::{Frame, Parsed, Telegram, parse};
    pub use crate::fdl::framer::{Framer, Piece};
    pub use crate::fdl::rate::RATES;
    pub use crate::fdl::responder::{Outgoing, Responder};
}
