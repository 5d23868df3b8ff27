//! What follows an attempt that failed: a retry, a later try, or the end of its job.

use std::time::{Duration, Instant};

use busway_core::role::Failure;

use super::job::{Job, Once, Origin, Purpose};
use super::{Engine, record_failure};

/// The pause before a queued write is tried again, once its retries are used up. It doubles.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// While other devices are scanned, owed writes to silent ones pause for this many timeouts, up to
/// a limit. They then take about a third of the line.
const OWED_PEACE: u32 = 2;
const LONGEST_OWED_PEACE: Duration = Duration::from_secs(4);
/// A busy device gets this long before its next attempt.
const BUSY_PAUSE: Duration = Duration::from_millis(50);

impl Engine {
    pub(super) fn handle_failure(&mut self, now: Instant, mut job: Job, failure: Failure) {
        job.failures = job.failures.saturating_add(1);
        if let Some(kept) = self.job_mut(job.serial) {
            kept.failures = job.failures;
        }
        if let Some(index) = job.command() {
            self.doubt_output(now, index);
        }
        if job.is_owed() && failure.is_silence() {
            self.pace_owed_writes(now, &job);
        }
        // A device that refuses would refuse again. One that is silent gets one attempt at a time.
        let is_value = matches!(job.purpose, Purpose::Changed | Purpose::Owed { .. });
        let is_busy = self.policy.adapts && matches!(failure, Failure::BUSY | Failure::NO_REPLY);
        let has_failed = (matches!(failure, Failure::Exception(_)) && !is_busy)
            || job.is_out_of_retries()
            || (is_value && self.devices.is_silent(&job));
        if !has_failed {
            // A value that has changed meanwhile has not been turned away, so it does not wait.
            let has_changed = job.command().is_some_and(|index| {
                job.is_change_of(index) && !self.entries[index].output.is_asked(&job.request.data)
            });
            if is_busy
                && !has_changed
                && let Some(kept) = self.job_mut(job.serial)
            {
                kept.not_before = Some(now + BUSY_PAUSE);
            }
            return;
        }

        match job.purpose {
            Purpose::Scan => self.end_job(job.serial),
            Purpose::Changed => {}
            Purpose::Owed { .. } => self.handle_owed_failure(now, &job, failure),
            Purpose::Once(_) => self.handle_once_failure(now, &job, failure),
        }
        if let Some(index) = job.command() {
            self.reconsider_change(index, &job, failure);
            self.finish_command(now, index, job.purpose, Err(failure));
        }
    }

    /// Decides whether a changed value stays ahead of the scan, now that its command has failed.
    /// If not, the scan goes on trying it.
    fn reconsider_change(&mut self, index: usize, job: &Job, failure: Failure) {
        let Some(queued) = self.queue.iter().find(|queued| queued.is_change_of(index)) else {
            return;
        };
        let is_untried = !self.entries[index].output.is_asked(&job.request.data);
        // One missed reply does not delay it.
        let has_another_try =
            failure.is_silence() && queued.failures <= u32::from(queued.retries) + 1;
        let stays = failure == Failure::Unavailable
            || (!self.devices.is_silent(queued) && (is_untried || has_another_try));
        let serial = queued.serial;
        if !stays {
            self.unqueue_change(index);
        } else if is_untried && let Some(queued) = self.job_mut(serial) {
            queued.failures = 0;
        }
    }

    fn handle_owed_failure(&mut self, now: Instant, job: &Job, failure: Failure) {
        if let Failure::Exception(1..=3) = failure {
            return self.give_up(now, job.serial, failure, &failure.to_string());
        }
        // The first attempt past the retries goes at once: one missed reply does not delay it.
        let extra_attempts = job.failures.saturating_sub(u32::from(job.retries) + 1);
        let pause = match (failure, extra_attempts) {
            (Failure::Timeout, 0) | (Failure::Unavailable, _) => Duration::ZERO,
            _ => (FIRST_PAUSE * 2_u32.pow(extra_attempts.min(4))).min(LONGEST_PAUSE),
        };
        let Some(queued) = self
            .queue
            .iter_mut()
            .find(|queued| queued.serial == job.serial)
        else {
            return;
        };
        queued.not_before = Some(now + pause);
        if let Origin::Former { name, health } = &mut queued.origin {
            if health.failing_since.is_none() {
                tracing::warn!(gateway = %self.gateway, "earlier {name} (slave {}, {}): {failure}; the safe value stays owed", job.slave(), job.request.access);
            }
            record_failure(health, now, failure.to_string());
        }
    }

    fn pace_owed_writes(&mut self, now: Instant, job: &Job) {
        if !self.devices.is_silent(job) {
            return;
        }
        let peace = if self.scanning && self.devices.does_any_answer() {
            (job.request.timeout * OWED_PEACE).clamp(FIRST_PAUSE, LONGEST_OWED_PEACE)
        } else {
            FIRST_PAUSE
        };
        self.owed_retry_at = Some(now + peace);
    }

    fn handle_once_failure(&mut self, now: Instant, job: &Job, failure: Failure) {
        self.give_up(now, job.serial, failure, &failure.to_string());
        let port_is_away = failure == Failure::Unavailable;
        if !failure.is_silence() && !port_is_away {
            return;
        }
        let mut lapsed = Vec::new();
        for waiting in &mut self.queue {
            let shares_its_fate = port_is_away || waiting.slave() == job.slave();
            match &mut waiting.purpose {
                Purpose::Once(Once {
                    patience: Some(0), ..
                }) if shares_its_fate => lapsed.push(waiting.serial),
                Purpose::Once(Once {
                    patience: Some(left),
                    ..
                }) if shares_its_fate => *left -= 1,
                _ => {}
            }
        }
        for serial in lapsed {
            self.give_up(
                now,
                serial,
                failure,
                &format!("{failure} for the writes ahead of it"),
            );
        }
    }
}
