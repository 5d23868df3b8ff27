//! How the host wakes a driver.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::{EventfdFlags, eventfd};

/// Any thread rings it, and the driver answers it. A ring before an answer is never lost.
pub(crate) struct Doorbell {
    descriptor: OwnedFd,
    /// The bus's stations or its listener have changed since the last answer.
    changed: AtomicBool,
}

impl Doorbell {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            descriptor: eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?,
            changed: AtomicBool::new(true),
        })
    }

    /// Readable from a ring until its answer.
    pub(crate) fn descriptor(&self) -> RawFd {
        self.descriptor.as_raw_fd()
    }

    pub(crate) fn ring(&self) {
        // It fails only when the count is full, and then it has been rung.
        let _ = rustix::io::write(&self.descriptor, &1_u64.to_ne_bytes());
    }

    pub(crate) fn ring_changed(&self) {
        self.changed.store(true, Ordering::Release);
        self.ring();
    }

    /// Silences it, and tells whether the stations or the listener changed.
    pub(crate) fn answer(&self) -> bool {
        // Silenced first: a change that comes after this is either seen below, or rings again.
        // Reading fails only when it was not rung.
        let _ = rustix::io::read(&self.descriptor, &mut [0; 8]);
        self.changed.swap(false, Ordering::AcqRel)
    }

    /// Whether it was rung since the last answer, or is within `wait`.
    #[cfg(test)]
    pub(crate) fn rings_within(&self, wait: std::time::Duration) -> bool {
        use rustix::event::{PollFd, PollFlags, poll};
        let mut watched = [PollFd::new(&self.descriptor, PollFlags::IN)];
        poll(&mut watched, Some(&wait.try_into().unwrap())).unwrap() == 1
    }
}
