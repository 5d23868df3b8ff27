//! What an engine tells, and learns from, the other gateways of its line.

use std::time::Instant;

use busway_core::mapper::{Output, Overheard, Urgency};

use super::Engine;
use super::job::Job;

impl Engine {
    /// All that its commands may write.
    pub(crate) fn outputs(&self) -> impl Iterator<Item = Output> {
        let commands = self.entries.iter().map(|entry| &entry.command);
        let writes = commands.filter(|command| command.enabled && command.is_write());
        writes.map(|command| command.output(self.bus, command.access))
    }

    /// How much the next attempt needs a line that other gateways want too.
    pub(crate) fn urgency(&mut self, now: Instant) -> Urgency {
        self.shares_line = true;
        let is_between_read_and_write = self.background.is_some_and(|(serial, _)| {
            let mut jobs = self.turn.iter().chain(&self.queue);
            jobs.any(|job| job.serial == serial)
        });
        if is_between_read_and_write {
            return Urgency::Continuation;
        }
        let next_attempt = self.due().map_or(now, |due| due.max(now));
        let ready = self.candidates().filter(|&(_, at)| at <= next_attempt);
        let of_job = |(job, _): (&Job, Instant)| match self.devices.misses(job.slave()) {
            0 if job.is_owed() => Urgency::SafeState,
            // One missed reply does not delay it.
            1 if job.is_owed() && job.failures == 0 => Urgency::SafeState,
            0 | 1 => Urgency::Write,
            _ => Urgency::Scan,
        };
        ready.map(of_job).max().unwrap_or(Urgency::Scan)
    }

    pub(crate) fn overhear(&mut self, now: Instant, news: &Overheard) {
        match news {
            Overheard::Answer(slave) => self.devices.overhear_answer(*slave),
            Overheard::Silence(slave) => self.devices.overhear_miss(now, *slave),
            Overheard::Write(written) => {
                self.devices.overhear_answer(written.slave);
                self.pauses.take_background(written.slave); // It may be out of date now.
                // A reload may have given the other gateway an output that was ours.
                self.replace_former_writes(written);
            }
            _ => {}
        }
    }
}
