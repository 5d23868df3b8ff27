//! The board's logic and the host's end of the link, joined in memory and in virtual time.

#[allow(dead_code, reason = "only its frames are needed here")]
#[path = "../slave/bench.rs"]
mod frames;

mod bench;
mod line;
mod session;
