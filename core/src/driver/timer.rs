use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::unix::AsyncFd;

use crate::plugin::thread::watch;
use crate::role::Line;

/// The end of each wait is spent awake, since waking from idle can take about this long.
const SPIN: Duration = Duration::from_micros(120);

/// A timer for frame gaps and response delays. tokio's own are about a millisecond late.
pub struct Timer {
    /// `None` where tokio's timer does.
    fd: Option<AsyncFd<OwnedFd>>,
    armed: Option<Instant>,
}

impl Timer {
    /// A timer on the current tokio runtime.
    pub fn new() -> io::Result<Self> {
        let fd = timerfd_create(
            TimerfdClockId::Monotonic,
            TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC,
        )?;
        Ok(Self {
            fd: Some(watch(fd)?),
            armed: None,
        })
    }

    /// The timer that a bus needs. Without a serial line, it is as late as tokio's own, and takes no
    /// descriptor and less CPU.
    pub fn for_line(line: Option<Line>) -> io::Result<Self> {
        match line {
            Some(_) => Self::new(),
            None => Ok(Self {
                fd: None,
                armed: None,
            }),
        }
    }

    /// Waits until `deadline` and never less; for ever if there is none. It can be cancelled safely.
    pub async fn sleep_until(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        let Some(deadline) = deadline else {
            return std::future::pending().await;
        };
        let Some(fd) = &self.fd else {
            // tokio would wait for its next millisecond even if the time has passed.
            if deadline > Instant::now() {
                tokio::time::sleep_until(deadline.into()).await;
            }
            return Ok(());
        };
        loop {
            let now = Instant::now();
            let left = deadline.saturating_duration_since(now);
            if left <= SPIN {
                while Instant::now() < deadline {
                    std::hint::spin_loop();
                }
                return Ok(());
            }
            // A deadline that only ever moves later, as a watchdog's does, costs no system call.
            let alarm = deadline - SPIN;
            if self.armed.is_none_or(|armed| armed > alarm) {
                let setting = Itimerspec {
                    it_interval: Timespec::default(),
                    it_value: Timespec::try_from(alarm - now).map_err(io::Error::other)?,
                };
                timerfd_settime(fd, TimerfdTimerFlags::empty(), &setting)?;
                self.armed = Some(alarm);
            }
            // Arming clears the expiry count, so it need not be read.
            fd.readable().await?.clear_ready();
            self.armed = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_cancelled_earlier_wait_does_not_shorten_the_next() {
        let mut timer = Timer::new().unwrap();
        let start = Instant::now();
        tokio::select! {
            biased;
            _ = timer.sleep_until(Some(start + Duration::from_millis(2))) => {}
            () = std::future::ready(()) => {}
        }
        for ms in [10, 11, 12] {
            timer
                .sleep_until(Some(start + Duration::from_millis(ms)))
                .await
                .unwrap();
            assert!(start.elapsed() >= Duration::from_millis(ms));
        }
    }
}
