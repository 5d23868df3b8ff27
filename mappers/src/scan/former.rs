//! Writes that outlive their command: through new parameters, a reload, or a mapper's restart.

use std::time::Instant;

use busway_core::image::Quality;
use busway_core::mapper::{Health, Output, Row};

use super::Engine;
use super::job::{Job, Origin, Purpose};

/// The writes that one engine leaves to the next on the same line.
pub(crate) struct Leftovers(Vec<Job>);

impl Engine {
    /// From now on, only writes that have yet to be tried are waited for: a successor takes the rest.
    pub(crate) fn expect_successor(&mut self) {
        self.has_successor = true;
    }

    /// Ends the engine, and gives the safe values that are still owed to its successor. If there is
    /// none, they stay for the runtime to report.
    pub(crate) fn hand_over(&mut self, now: Instant) -> Leftovers {
        // After a panic, the mapper has not heard of its end.
        self.handle_loss(now);
        self.give_up_all(
            now,
            "the gateway stopped with writes undelivered",
            Job::is_once,
        );
        if !self.has_successor {
            return Leftovers(Vec::new());
        }
        self.detach_all();
        Leftovers(std::mem::take(&mut self.queue))
    }

    pub(crate) fn take_over(&mut self, leftovers: Leftovers) {
        for mut job in leftovers.0 {
            // Its device must not go ahead of those that answer.
            if job.failures > 0 {
                self.devices.handle_miss(self.attempted_at, job.slave());
            }
            job.serial = self.new_serial();
            self.queue.push(job);
        }
    }

    /// A row of the status for each of them.
    pub(crate) fn former_rows(&self) -> Vec<Row> {
        let mut rows = Vec::new();
        for job in &self.queue {
            if let (Origin::Former { name, health }, Purpose::Owed { since }) =
                (&job.origin, job.purpose)
            {
                let access = job.request.access;
                let name = format!("earlier {name} ({access})");
                let mut row = Row::new(name, job.slave(), access.to_string(), String::new());
                row.bus = self.bus;
                row.quality = Quality::Bad;
                row.health = health.clone();
                row.owed_since = Some(since);
                rows.push(row);
            }
        }
        rows
    }

    /// Cuts every job loose from its command, since the commands are about to go.
    pub(super) fn detach_all(&mut self) {
        self.turn = None;
        self.queue.retain(|job| job.purpose != Purpose::Changed);
        self.detach(|_| true);
        self.riders.clear();
        if let Some(job) = &mut self.on_line {
            job.origin = Origin::Former {
                name: String::new(),
                health: Health::default(),
            };
        }
    }

    /// Makes these queued writes go on by themselves.
    pub(super) fn detach(&mut self, chosen: impl Fn(&Job) -> bool) {
        for job in self.queue.iter_mut().filter(|job| chosen(job)) {
            if let Some(index) = job.command() {
                let entry = &self.entries[index];
                job.origin = Origin::Former {
                    name: entry.command.name.clone(),
                    health: entry.health.clone(),
                };
            }
        }
    }

    /// Real outputs replace what a former command still owes to the same addresses. The rest of
    /// such a write stays owed.
    pub(super) fn replace_former_writes(&mut self, real: &Output) {
        let is_replaced = |job: &mut Job| {
            job.command().is_none()
                && job.is_owed()
                && (job.slave() == real.slave || job.slave() == 0 || real.slave == 0)
                && job.overlap(real.area, &real.range).is_some()
                && job.mask.unwrap_or(u16::MAX) & real.mask != 0
        };
        let replaced: Vec<Job> = self.queue.extract_if(.., is_replaced).collect();
        for job in replaced {
            let whole = job.request.access.range();
            let Some(overlap) = job.overlap(real.area, &real.range) else {
                continue;
            };
            for rest in [whole.start..overlap.start, overlap.end..whole.end] {
                if let Some(mut part) = job.part(rest) {
                    part.serial = self.new_serial();
                    self.queue.push(part);
                }
            }
        }
    }
}
