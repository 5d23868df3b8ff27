//! How the host wakes a driver: through a descriptor, or through a function of the driver's.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Mutex, OnceLock};

use rustix::event::{EventfdFlags, eventfd};

use crate::lock::lock;

pub(crate) type Waker = Box<dyn Fn() + Send>;

/// Any thread rings it, and the driver answers it. A ring before an answer is never lost.
///
/// Answering takes no lock, since the thread of a DP bus does it.
pub(crate) struct Doorbell {
    /// Made when a driver first asks for it.
    descriptor: OnceLock<OwnedFd>,
    /// It is called under this lock, so no call outlasts its removal.
    waker: Mutex<Option<Waker>>,
    /// The bus's stations, listener or points have changed since the last answer.
    changed: AtomicBool,
}

impl Doorbell {
    pub(crate) fn new() -> Self {
        Self {
            descriptor: OnceLock::new(),
            waker: Mutex::new(None),
            changed: AtomicBool::new(true),
        }
    }

    /// Readable from a ring until its answer. It starts out so, for the rings that it has missed.
    pub(crate) fn descriptor(&self) -> io::Result<RawFd> {
        if let Some(descriptor) = self.descriptor.get() {
            return Ok(descriptor.as_raw_fd());
        }
        let made = eventfd(1, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?;
        let descriptor = self.descriptor.get_or_init(|| made);
        // With the fence in `ring`: either that sees the descriptor, or the driver sees its cause.
        fence(Ordering::SeqCst);
        Ok(descriptor.as_raw_fd())
    }

    /// Has each ring call `waker`. It is called at once too, for the rings that it has missed.
    pub(crate) fn set_waker(&self, waker: Option<Waker>) {
        let mut current = lock(&self.waker);
        *current = waker;
        if let Some(wake) = &*current {
            wake();
        }
    }

    pub(crate) fn ring(&self) {
        if let Some(wake) = &*lock(&self.waker) {
            wake();
        }
        self.ring_descriptor();
    }

    /// Wakes only a driver that polls the descriptor. The ABI promises those several turns a second.
    pub(crate) fn ring_descriptor(&self) {
        fence(Ordering::SeqCst);
        if let Some(descriptor) = self.descriptor.get() {
            // It fails only when the count is full, and then it has been rung.
            let _ = rustix::io::write(descriptor, &1_u64.to_ne_bytes());
        }
    }

    pub(crate) fn ring_changed(&self) {
        self.changed.store(true, Ordering::Release);
        self.ring();
    }

    /// Silences it, and tells whether any of those changed.
    pub(crate) fn answer(&self) -> bool {
        // Silenced first: a change that comes after this is either seen below, or rings again.
        if let Some(descriptor) = self.descriptor.get() {
            // It fails only when it was not rung.
            let _ = rustix::io::read(descriptor, &mut [0; 8]);
        }
        self.changed.swap(false, Ordering::AcqRel)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    fn take_rings(doorbell: &Doorbell) -> bool {
        rustix::io::read(doorbell.descriptor.get().unwrap(), &mut [0; 8]).is_ok()
    }

    #[test]
    fn a_ring_before_the_descriptor_exists_is_not_lost() {
        let doorbell = Doorbell::new();
        doorbell.ring();
        assert!(doorbell.descriptor.get().is_none());
        doorbell.descriptor().unwrap();
        assert!(take_rings(&doorbell));
        doorbell.ring();
        assert!(take_rings(&doorbell));
        doorbell.ring();
        doorbell.answer();
        assert!(!take_rings(&doorbell));
    }

    #[test]
    fn a_waker_is_called_at_once_then_at_each_ring_and_never_after_its_removal() {
        let doorbell = Doorbell::new();
        let (ring, rings) = channel();
        doorbell.set_waker(Some(Box::new(move || ring.send(()).unwrap())));
        doorbell.ring();
        doorbell.set_waker(None);
        doorbell.ring();
        assert_eq!(rings.try_iter().count(), 2);
    }
}
