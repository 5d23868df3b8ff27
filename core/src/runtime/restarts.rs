//! When a driver or a mapper that has failed starts again.

use std::time::{Duration, Instant};

use crate::driver::Backoff;

const FIRST: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_secs(30);
/// A run this long counts as a recovery.
const RECOVERED: Duration = Duration::from_secs(60);

pub(super) struct RestartSchedule {
    backoff: Backoff,
    started: Instant,
}

impl RestartSchedule {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            backoff: Backoff::new(FIRST, LONGEST),
            started: now,
        }
    }

    /// When to start again after a failure at `now`.
    pub(super) fn restart_at(&mut self, now: Instant) -> Instant {
        if now.saturating_duration_since(self.started) >= RECOVERED {
            self.backoff.reset();
        }
        self.started = now + self.backoff.next_pause();
        self.started
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_to_its_limit_and_a_long_run_resets_it() {
        let mut now = Instant::now();
        let mut schedule = RestartSchedule::new(now);
        for expected in [250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
            let next = schedule.restart_at(now);
            assert_eq!((next - now).as_millis(), expected);
            now = next;
        }
        now += RECOVERED;
        assert_eq!(schedule.restart_at(now) - now, FIRST);
    }
}
