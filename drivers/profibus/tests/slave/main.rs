//! The DP slave's state machine, in virtual time.

mod bench;
mod control;
mod line;
mod masters;
mod properties;
mod services;
mod timing;
