//! One attempt on the line, and what its end means for its job, its command and its device.

use std::time::{Duration, Instant};

use busway_core::mapper::Context;
use busway_core::role::{Failure, Reply, Request};

use super::job::{Job, Purpose};
use super::output::Output;
use super::{Engine, Event, Schedule, Search};

/// A project's pause between requests may be seconds, and a stop has only ten for all safe values.
/// A device that does need more gets the whole pause before a second attempt.
const LONGEST_SAFE_PAUSE: Duration = Duration::from_millis(100);
/// Without a port, attempts begin at least this far apart.
const UNAVAILABLE_PACE: Duration = Duration::from_millis(100);
/// A job that is blocked for no longer than this keeps its place, and the register that it has read.
const BRIEF: Duration = Duration::from_millis(50);
/// A real device would have read its inputs by this time after its start.
const UNREAD_GRACE: Duration = Duration::from_millis(300);

impl Engine {
    /// The request to send now.
    pub(crate) fn poll_request(&mut self, cx: &mut Context<'_>) -> Option<Request> {
        if self.unread_at.take_if(|at| *at <= cx.now).is_some() {
            self.flag_unread(cx.now, "the line is kept quiet for a late reply");
        }

        self.make_way_for_safe_values(cx.now);

        // A register that has just been read is written back before anything can change it.
        let mut job = match self.masked_write(cx.now) {
            Some(job) => job,
            None => {
                self.background = None;
                let job = self.choose(cx)?;
                let kept = self.pauses.take_background(job.slave());
                self.background = kept.filter(|&(serial, _)| serial == job.serial);
                job
            }
        };
        self.riders = self.riders_of(&job);
        let with_riders = |register| {
            self.riders
                .iter()
                .fold(register, |register, rider| rider.merged_into(register))
        };
        let background = self.background.map(|(_, register)| with_riders(register));
        if let Some(index) = job.command() {
            let output = &mut self.entries[index].output;
            output.handle_sending();
            if matches!(job.purpose, Purpose::Scan | Purpose::Changed) {
                job.request.data = output.wanted().unwrap_or_default().to_vec();
            }
        }
        if job.failures > 0 && background.is_none() {
            cx.record_retry(self.bus, job.slave());
        }
        let mut request = job.attempt(background);
        request.access = self.with_write_function(&job, request.access);
        self.on_line = Some(job);
        self.attempted_at = cx.now;
        Some(request)
    }

    /// The other safe values for the register that `job` is about to write a part of. Sixteen flags
    /// that each took a read and a write could use up a stop.
    fn riders_of(&self, job: &Job) -> Vec<Job> {
        // A device's safe values come after its one-time writes.
        let is_in_front = |other: &Job| other.is_once() && other.slave() == job.slave();
        if self.background.is_none() || !job.is_owed() || self.queue.iter().any(is_in_front) {
            return Vec::new();
        }
        let rides = |other: &&Job| {
            let is_same_register =
                other.slave() == job.slave() && other.request.access == job.request.access;
            is_same_register
                && other.is_owed()
                && other.mask.is_some()
                && other.serial != job.serial
        };
        self.queue.iter().filter(rides).cloned().collect()
    }

    /// The job whose register has just been read, if it can go now and is still wanted.
    fn masked_write(&mut self, now: Instant) -> Option<Job> {
        let (serial, _) = self.background?;
        let job = self.job_mut(serial)?.clone();
        let has_work = job
            .command()
            .is_some_and(|index| self.entries[index].has_work());
        let is_wanted = job.purpose != Purpose::Scan || has_work;
        (is_wanted && job.not_before.is_none_or(|at| at <= now)).then_some(job)
    }

    /// Takes the end of the request in progress.
    pub(crate) fn handle_reply(&mut self, cx: &mut Context<'_>, reply: Reply) {
        let Some(job) = self.on_line.take() else {
            return;
        };
        let now = cx.now;
        self.latest_failure = match reply {
            Reply::Failed(failure) => Some(failure),
            // The line has not been used since, but its port is there.
            Reply::NotSent(_) => self
                .latest_failure
                .filter(|&failure| failure != Failure::Unavailable),
            _ => None,
        };
        if let Reply::NotSent(wait) = reply {
            return self.handle_not_sent(now, &job, wait);
        }
        let has_written = self.background.take().is_some() || job.mask.is_none();
        let goes_again = has_written && self.learn_write_function(&job, &reply);
        let search = job
            .command()
            .and_then(|index| self.entries[index].command.search);
        let is_port_away = reply == Reply::Failed(Failure::Unavailable);
        let standing =
            |engine: &Self| (engine.is_away(job.slave()), engine.devices.is_silent(&job));
        let standing_before = standing(self);
        if search != Some(Search::Merged) {
            self.note_line_and_device(now, job.slave(), &reply);
        }
        if let Some(entry) = job.command().map(|index| &mut self.entries[index]) {
            entry.tried |= entry
                .output
                .wanted()
                .is_none_or(|wanted| *wanted == job.request.data);
        }
        match reply {
            _ if goes_again => {}
            Reply::Data(data) if job.mask.is_some() => {
                let register = data.first_chunk().map(|&bytes| u16::from_be_bytes(bytes));
                self.background = register.map(|register| (job.serial, register));
            }
            Reply::Data(data) => self.handle_success(now, &job, data),
            Reply::Written => {
                for written in [job.clone()]
                    .into_iter()
                    .chain(std::mem::take(&mut self.riders))
                {
                    self.handle_success(now, &written, written.request.data.clone());
                }
            }
            Reply::Unconfirmed(wait) => self.handle_unconfirmed(now, &job, now + wait),
            Reply::Failed(failure) => self.handle_failure(now, job.clone(), failure),
            _ => self.handle_failure(now, job.clone(), Failure::BadReply),
        }
        self.begin_pause(now, &job);
        if standing(self) != standing_before {
            self.review_outputs(now, job.slave());
        }
        if is_port_away || self.is_away(job.slave()) {
            self.note_outage(job.slave());
        }
        self.end_scan_if_done(cx);
    }

    fn note_line_and_device(&mut self, now: Instant, slave: u8, reply: &Reply) {
        let pause = match reply {
            Reply::Failed(Failure::Timeout | Failure::Unavailable) => {
                self.policy.pause_after_timeout
            }
            _ => self.policy.pause_after_reply,
        };
        self.not_before = now + pause;
        self.safe_not_before = now + pause.min(LONGEST_SAFE_PAUSE);
        match *reply {
            // A port that is away says nothing about one device against another.
            Reply::Failed(Failure::Unavailable) => {
                let paced = self.attempted_at + UNAVAILABLE_PACE;
                self.not_before = self.not_before.max(paced);
                self.safe_not_before = self.safe_not_before.max(paced);
            }
            Reply::Failed(failure) if failure.is_silence() => self.devices.handle_miss(now, slave),
            _ => self.devices.handle_answer(slave),
        }
    }

    /// The driver cannot send the request yet. Meanwhile the line is free for others.
    fn handle_not_sent(&mut self, now: Instant, job: &Job, wait: Duration) {
        let until = now + wait;
        if let Some(job) = self.job_mut(job.serial) {
            job.not_before = Some(until);
        }
        if job.purpose != Purpose::Scan {
            self.streak.pop(); // It has not gone ahead of anything.
        }
        if wait <= BRIEF {
            return;
        }
        self.background = None;
        match (&mut self.schedule, job.purpose, job.command()) {
            // A vendor's scan keeps its order, and so waits as a whole.
            (Schedule::Cycle(_), Purpose::Scan, _) if wait > UNREAD_GRACE => {
                self.unread_at.get_or_insert(now + UNREAD_GRACE);
            }
            (Schedule::Cycle(_), ..) => {}
            (Schedule::Periods(periods), Purpose::Scan, Some(index)) => {
                self.turn = None;
                periods.plan(index, &self.entries[index].command, until);
                self.devices.hold(job.slave(), Some(index), until);
            }
            (Schedule::Periods(_), ..) => self.devices.hold(job.slave(), None, until),
        }
    }

    /// Lets time pass. On a shared line, the scan may wait out another gateway's timeout.
    pub(crate) fn handle_tick(&mut self, now: Instant) {
        let has_waited = |due: Instant| due.max(self.started) + UNREAD_GRACE <= now;
        if self.on_line.is_none() && self.scan_due().is_some_and(has_waited) {
            self.flag_unread(now, "another gateway has the line");
        }
    }

    /// Inputs that have never been read are zeros, which must not pass for the device's values.
    fn flag_unread(&mut self, now: Instant, cause: &str) {
        for (index, entry) in self.entries.iter_mut().enumerate() {
            if entry.is_live() && !entry.command.is_write() && !entry.tried && entry.fault.is_none()
            {
                entry.set_fault(now, Failure::Timeout, format!("not read yet: {cause}"));
                self.events.push_back(Event::Suspended(index));
            }
        }
    }

    fn handle_success(&mut self, now: Instant, job: &Job, data: Vec<u8>) {
        self.end_job(job.serial);
        self.answer_owner(job.serial, Reply::Written);
        let Some(index) = job.command() else { return };
        let entry = &mut self.entries[index];
        entry.may_be_forgotten = false;
        // While one-time writes wait, the last of them decides.
        if entry.command.is_write() && entry.requests == 0 {
            let was_owed = matches!(entry.output, Output::Owed { .. });
            entry.output.handle_acknowledgement(&data);
            match entry.output {
                Output::Written(_) => self.unqueue_change(index),
                Output::Settled { .. } if was_owed => {
                    self.queue.retain(|job| job.command() != Some(index))
                }
                // The value has changed again meanwhile.
                Output::Changed { .. } => _ = self.queue_change(now, index),
                _ => {}
            }
        }
        self.finish_command(now, index, job.purpose, Ok(data));
    }

    /// The device has answered a write, but perhaps an earlier one. This one goes again at `until`.
    fn handle_unconfirmed(&mut self, now: Instant, job: &Job, until: Instant) {
        if !job.is_owed() {
            self.end_job(job.serial);
        } else if let Some(job) = self.job_mut(job.serial) {
            job.not_before = Some(until);
        }
        let Some(index) = job.command() else { return };
        self.doubt_output(now, index);
        if self.entries[index].output.is_asked(&job.request.data) {
            self.entries[index].confirm_at = Some(until);
            self.unqueue_change(index);
        } else {
            self.queue_change(now, index);
        }
        self.finish_command(now, index, job.purpose, Ok(job.request.data.clone()));
    }

    /// Shows the end of a command, after all its attempts.
    pub(super) fn finish_command(
        &mut self,
        now: Instant,
        index: usize,
        purpose: Purpose,
        result: Result<Vec<u8>, Failure>,
    ) {
        let failure = result.as_ref().err().copied();
        self.events.push_back(Event::Finished(index, result));
        let entry = &mut self.entries[index];
        if entry.command.is_write() {
            self.events.push_back(Event::Output(index));
        }
        if !entry.is_live() || entry.command.search == Some(Search::Merged) {
            return;
        }
        match failure {
            _ if entry.command.search.is_some() => entry.fault = failure,
            None => self.note_success(index),
            Some(failure) => self.note_failure(now, index, purpose, failure),
        }
        if let Schedule::Periods(periods) = &mut self.schedule {
            periods.plan_next(index, &self.entries[index], now, failure.is_none());
        }
        self.judge_device(now, index, purpose, failure);
    }

    fn note_success(&mut self, index: usize) {
        let entry = &mut self.entries[index];
        entry.failed_scans = 0;
        // A value that was refused while this one was on its way stays flagged.
        if entry.output == Output::Dropped {
            return;
        }
        if entry.logged {
            tracing::info!(gateway = %self.gateway, "{} (slave {}) works again", entry.command.name, entry.command.slave);
        }
        entry.clear_fault();
    }

    fn note_failure(&mut self, now: Instant, index: usize, purpose: Purpose, failure: Failure) {
        let entry = &mut self.entries[index];
        let words = match (purpose, &entry.output) {
            (Purpose::Owed { .. }, Output::Owed { .. }) => {
                format!("{failure}; the safe value stays owed")
            }
            (Purpose::Owed { .. }, Output::Idle) | (Purpose::Once(_), _) => return, // Given up, and said so.
            _ => failure.to_string(),
        };
        if purpose == Purpose::Scan {
            entry.failed_scans = entry.failed_scans.saturating_add(1);
            if let Some(rest) = self.policy.rest
                && entry.failed_scans >= rest.after_failed_scans
            {
                entry.resting = rest.scans;
            }
        }

        let command = &entry.command;
        if !entry.logged {
            tracing::warn!(gateway = %self.gateway, "{} (slave {}, {}): {words}", command.name, command.slave, command.access);
        }
        entry.logged = true;
        entry.set_fault(now, failure, words);
    }

    /// A vendor's device writes nothing again for a slave that was away. So its outputs are not
    /// known from now on, until each is written for a cause of its own.
    fn note_outage(&mut self, slave: u8) {
        if !matches!(self.schedule, Schedule::Cycle(_)) {
            return;
        }
        for &index in self.devices.commands(slave) {
            let entry = &mut self.entries[index];
            if entry.command.is_write() && !entry.may_be_forgotten {
                entry.may_be_forgotten = true;
                self.events.push_back(Event::Output(index));
            }
        }
    }

    /// The write that is on the line.
    pub(crate) fn write_on_line(&self) -> Option<&Request> {
        let request = &self.on_line.as_ref()?.request;
        request.access.function().is_write().then_some(request)
    }

    /// Looks again at each output of a device that has gone away, or has come back.
    fn review_outputs(&mut self, now: Instant, slave: u8) {
        for index in self.devices.commands(slave).to_vec() {
            if !self.entries[index].command.is_write() {
                continue;
            }
            self.events.push_back(Event::Output(index));
            // A value that its device has left unanswered may be the cause of the silence.
            let is_back = !self.devices.is_missing(slave) && !self.is_away(slave);
            if is_back && !self.entries[index].tried {
                self.queue_change(now, index);
            }
        }
    }

    /// A job that is still wanted: the scan's, or a queued one.
    pub(super) fn job_mut(&mut self, serial: u64) -> Option<&mut Job> {
        let mut jobs = self.turn.iter_mut().chain(&mut self.queue);
        jobs.find(|job| job.serial == serial)
    }

    pub(super) fn end_job(&mut self, serial: u64) {
        if self.turn.take_if(|turn| turn.serial == serial).is_none() {
            self.unqueue(serial);
        }
    }
}
