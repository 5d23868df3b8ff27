//! The firmware's UF2 in an emulated RP2040, with a master on its pins and a host on its USB port.
//!
//! `tests/firmware/run` builds the firmware, and runs these.

mod bench;
mod faults;
mod pico;
mod plant;
mod timing;
