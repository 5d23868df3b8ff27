//! The package under a real kernel's serial drivers and a running systemd. `tests/vm/run` runs these.

#[path = "../rig/mod.rs"]
mod rig;

mod machine;
mod ports;
mod service;
mod sites;
