//! The fieldbus data link: frames, their timing, retries and the rate.

pub(crate) mod frame;
pub(crate) mod framer;
pub(crate) mod rate;
pub(crate) mod responder;

use busway_core::role::{Line, Parity};

/// The line at `baud`: always 8 data bits, even parity and 1 stop bit.
pub(crate) const fn line(baud: u32) -> Line {
    Line::new(baud, Parity::Even)
}
