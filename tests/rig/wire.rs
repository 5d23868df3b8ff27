//! Pseudo-terminals as wires.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use busway_serial::internal::Pty;
use rustix::event::{PollFd, PollFlags, poll};

use super::ms;

/// Makes a wire whose far end is called `link`, as udev names an adapter.
pub fn plug(link: &Path) -> Pty {
    let pty = Pty::open().unwrap();
    let _ = std::fs::remove_file(link);
    std::os::unix::fs::symlink(pty.path(), link).unwrap();
    pty
}

/// What comes within `wait`; often nothing.
pub fn receive(mut file: &File, wait: Duration) -> Vec<u8> {
    let mut bytes = [0; 1024];
    let ready = poll(
        &mut [PollFd::new(file, PollFlags::IN)],
        Some(&wait.try_into().unwrap()),
    ) == Ok(1);
    let count = if ready {
        file.read(&mut bytes).unwrap_or(0)
    } else {
        0
    };
    bytes[..count].to_vec()
}

pub fn send(mut file: &File, mut bytes: &[u8]) {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(count) => bytes = &bytes[count..],
            // A terminal that does not block refuses a write while another thread is writing.
            Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::sleep(ms(1)),
            Err(error) => panic!("cannot send: {error}"),
        }
    }
}

/// A thread that repeats a step until it is dropped.
pub struct Worker(Arc<AtomicBool>, Option<JoinHandle<()>>);

impl Worker {
    pub fn start(mut step: impl FnMut() + Send + 'static) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        Self(
            stop,
            Some(std::thread::spawn(move || {
                while !stopped.load(Ordering::Relaxed) {
                    step()
                }
            })),
        )
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
        let ended = self.1.take().unwrap().join();
        assert!(ended.is_ok() || std::thread::panicking());
    }
}

/// Joins two programs that each want a port of their own.
pub fn null_modem(one: &Path, other: &Path) -> [Worker; 2] {
    let (a, b) = (Arc::new(plug(one)), Arc::new(plug(other)));
    [(a.clone(), b.clone()), (b, a)]
        .map(|(from, to)| Worker::start(move || send(to.master(), &receive(from.master(), ms(20)))))
}
