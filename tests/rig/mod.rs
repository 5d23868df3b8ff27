//! The built binary, and the wires and peers around it. The tests, the benchmarks and the soak share it.

#![allow(dead_code, reason = "each program uses a part")]

pub(crate) mod board;
pub(crate) mod build;
pub(crate) mod device;
pub(crate) mod gateway;
pub(crate) mod master;
pub(crate) mod network;
pub(crate) mod peer;
pub(crate) mod project;
pub(crate) mod wire;

use std::time::{Duration, Instant};

/// How long anything may take before a test gives up. No test passes by being quick.
pub(crate) const PATIENCE: Duration = Duration::from_secs(40);

pub(crate) fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Waits until `look` gives something.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(ms(5));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

#[track_caller]
pub(crate) fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in: {text}");
    }
}
