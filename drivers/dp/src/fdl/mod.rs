//! The fieldbus data link: frames, how they are found on a line, and the line's rate.

pub(crate) mod frame;
pub(crate) mod framer;
pub(crate) mod rate;
pub(crate) mod receiver;
pub(crate) mod tuner;
