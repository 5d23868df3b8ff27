//! The package under a real kernel's serial drivers and a running systemd. `tests/vm/run` runs these.

mod machine;
mod ports;
mod service;
mod sites;
