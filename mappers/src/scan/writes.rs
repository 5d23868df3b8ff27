//! What an owner's values, and its absence, do to outputs and to the queue.

use std::time::{Duration, Instant};

use busway_core::internal::WRITES_GIVEN_UP;
use busway_core::metrics::counter;
use busway_core::role::{Access, Failure, PendingReply, Reply};

use super::job::{Job, Once, Origin, Purpose};
use super::output::{Absence, Output};
use super::{Command, Engine, Event, Trigger};

/// The most triggered writes that wait for one command, and foreign writes for one bus.
const MAX_WAITING: usize = 256;
/// A write that nobody watches over outlives this many unanswered ones: a "stop" still goes after
/// a "start" was lost.
const PATIENCE: u8 = 1;
/// Of a stop's ten seconds, one-time writes get this much ahead of their device's safe values.
const LAST_WRITES: Duration = Duration::from_secs(4);

/// Whether a device has the value that is wanted of an output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delivery<'a> {
    /// It is known to have this, which is the wanted value.
    Done(&'a [u8]),
    /// That is not known, and nothing has failed.
    Unknown,
    Failed,
}

impl Engine {
    pub(crate) fn delivery(&self, index: usize) -> Delivery<'_> {
        let entry = &self.entries[index];
        match &entry.output {
            Output::Dropped => Delivery::Failed,
            _ if entry.fault.is_some() => Delivery::Failed,
            _ if entry.may_be_forgotten || self.is_away(entry.command.slave) => Delivery::Unknown,
            Output::Written(value) | Output::Settled { value, .. } => Delivery::Done(value),
            _ => Delivery::Unknown,
        }
    }

    /// Gives a cyclic or on-change write the controller's value.
    pub(crate) fn set_value(&mut self, now: Instant, index: usize, data: Vec<u8>) {
        let entry = &mut self.entries[index];
        if entry.output.is_asked(&data) {
            return;
        }
        entry.output.handle_value(data);
        entry.clear_fault_if_delivered();
        entry.tried = false;
        entry.confirm_at = None;
        self.events.push_back(Event::Output(index));
        // A safe value that has not gone out by now would only be a glitch.
        self.queue
            .retain(|job| !(job.is_owed() && job.command() == Some(index)));
        if self.entries[index].is_live() {
            let command = &self.entries[index].command;
            self.replace_former_writes(&command.output(self.bus, command.access));
        }
        if !self.queue_change(now, index) {
            self.suspend_if_dead(now, index);
            self.wake(now, index);
        }
    }

    /// Queues a command's value if it has changed. Returns whether it is in the queue.
    pub(super) fn queue_change(&mut self, now: Instant, index: usize) -> bool {
        let entry = &self.entries[index];
        if !entry.is_live() || !matches!(entry.output, Output::Changed { .. }) {
            self.unqueue_change(index);
            return false;
        }
        if let Some(queued) = self.queue.iter_mut().find(|job| job.is_change_of(index)) {
            queued.not_before = None;
            return true;
        }
        let job = self.new_job(index, Purpose::Changed);
        if self.devices.is_silent(&job) && !self.devices.take_hope(now, job.slave()) {
            return false;
        }
        self.queue.push(job);
        true
    }

    pub(super) fn unqueue_change(&mut self, index: usize) {
        self.queue.retain(|job| !job.is_change_of(index));
    }

    /// Notes that the controller gave a value that cannot be sent. It shows as the exception that a
    /// device would have given.
    pub(crate) fn refuse_value(&mut self, now: Instant, index: usize, why: &str) {
        let before = std::mem::replace(&mut self.entries[index].output, Output::Dropped);
        self.events.push_back(Event::Output(index));
        self.unqueue_change(index);
        // Such a value replaces nothing, so a safe value stays owed.
        self.detach(|job| job.is_owed() && job.command() == Some(index));
        if !self.entries[index].is_live() {
            return;
        }
        if before != Output::Dropped {
            let Command {
                name,
                slave,
                access,
                ..
            } = &self.entries[index].command;
            tracing::error!(gateway = %self.gateway, "{name} (slave {slave}, {access}): not sent: {why}");
            self.count_given_up(1);
        }
        let entry = &mut self.entries[index];
        entry.logged = true;
        entry.set_fault(now, Failure::ILLEGAL_VALUE, format!("not sent: {why}"));
    }

    /// Sends `data` once, with retries, to `access`: the command's range, or a part of it.
    pub(crate) fn request(&mut self, now: Instant, index: usize, access: Access, data: Vec<u8>) {
        let entry = &self.entries[index];
        if !entry.is_live() {
            return;
        }
        let in_turn = entry.command.trigger == Trigger::OnRequestInTurn;
        if in_turn && entry.requests >= MAX_WAITING {
            self.drop_oldest_request(now, index);
        }
        let once = Once {
            in_turn,
            patience: None,
        };
        let mut job = self.new_job(index, Purpose::Once(once));
        job.request.access = access;
        self.queue_request(index, job, data);
    }

    /// Whether `count` more writes of a foreign master can wait.
    pub(crate) fn has_room_for(&self, count: usize) -> bool {
        self.queue.iter().filter(|job| job.is_once()).count() + count <= MAX_WAITING
    }

    /// Sends a foreign master's write. It gets one attempt: a device that did not answer may have
    /// carried it out. `reply` gets its end.
    pub(crate) fn forward(&mut self, index: usize, data: Vec<u8>, reply: Option<PendingReply>) {
        let once = Once {
            in_turn: false,
            patience: Some(PATIENCE),
        };
        let mut job = self.new_job(index, Purpose::Once(once));
        job.retries = 0;
        if let Some(reply) = reply {
            self.pending_replies.insert(job.serial, reply);
        }
        self.queue_request(index, job, data);
    }

    /// Tells whoever asked for a write how it has ended.
    pub(super) fn answer_owner(&mut self, serial: u64, reply: Reply) {
        if let Some(pending) = self.pending_replies.remove(&serial) {
            pending.send(reply);
        }
    }

    fn queue_request(&mut self, index: usize, mut job: Job, data: Vec<u8>) {
        let command = &self.entries[index].command;
        self.replace_former_writes(&command.output(self.bus, job.request.access));
        self.unqueue_change(index); // It would carry the new value past the writes ahead of it.
        let entry = &mut self.entries[index];
        entry.output = Output::Requested(data.clone());
        entry.requests += 1;
        job.request.data = data;
        self.queue.push(job);
        self.events.push_back(Event::Output(index));
    }

    fn drop_oldest_request(&mut self, now: Instant, index: usize) {
        let on_line = self.on_line.as_ref().map(|job| job.serial);
        let oldest = self
            .queue
            .iter()
            .find(|job| job.command() == Some(index) && Some(job.serial) != on_line);
        if let Some(serial) = oldest.map(|job| job.serial) {
            let cause = format!(
                "over {MAX_WAITING} triggered writes were waiting, and the oldest was dropped"
            );
            self.give_up(now, serial, Failure::BadReply, &cause);
        }
    }

    /// The controller is in Clear: each output goes to its safe state, and stays there.
    pub(crate) fn handle_clear(&mut self, now: Instant) {
        self.handle_absence(now, Absence::Clear);
    }

    /// The owner is lost: each output goes to its safe state, and then writing ends.
    pub(crate) fn handle_loss(&mut self, now: Instant) {
        self.handle_absence(now, Absence::Loss);
    }

    /// The gateway stops: the owner is lost, and there is little time.
    pub(crate) fn handle_shutdown(&mut self, now: Instant) {
        self.handle_loss(now);
        self.stop();
        self.safe_values_only_at = Some(now + LAST_WRITES);
    }

    /// Gives up the one-time writes that a safe value waits behind, once their time in a stop is over.
    pub(super) fn make_way_for_safe_values(&mut self, now: Instant) {
        if self.safe_values_only_at.take_if(|at| *at <= now).is_none() {
            return;
        }
        let owed = self.queue.iter().filter(|job| job.is_owed());
        let waiting: Vec<u8> = owed.map(Job::slave).collect();
        let is_in_the_way = |job: &Job| {
            let meets = |&slave: &u8| slave == job.slave() || slave == 0 || job.slave() == 0;
            job.is_once() && waiting.iter().any(meets)
        };
        self.give_up_all(
            now,
            "the stop's time is needed for safe values",
            is_in_the_way,
        );
    }

    fn handle_absence(&mut self, now: Instant, absence: Absence) {
        self.queue.retain(|job| job.purpose != Purpose::Changed);
        // Triggers from before still go, and go first, so that the safe values are the last word.
        for job in &mut self.queue {
            if let Purpose::Once(once) = &mut job.purpose {
                once.in_turn = false;
                once.patience.get_or_insert(PATIENCE);
            }
        }
        for index in 0..self.entries.len() {
            let entry = &mut self.entries[index];
            if entry.output == Output::Idle {
                continue;
            }
            self.events.push_back(Event::Output(index));
            if !entry.is_live() {
                entry.output = Output::Idle;
                continue;
            }
            let was_owed = matches!(entry.output, Output::Owed { .. });
            let is_cyclic = entry.command.trigger == Trigger::Cyclic;
            entry
                .output
                .handle_absence(now, absence, entry.command.safe.as_deref(), is_cyclic);
            entry.clear_fault_if_delivered();
            if !was_owed {
                self.queue_if_owed(index);
            }
        }
    }

    /// Notes that the device may not have a command's value.
    pub(super) fn doubt_output(&mut self, now: Instant, index: usize) {
        let entry = &mut self.entries[index];
        // While one-time writes wait, the last of them decides.
        if entry.requests > 0 || matches!(entry.output, Output::Idle | Output::Owed { .. }) {
            return;
        }
        let restored = entry.restores_its_value();
        entry.output.handle_doubt(now, restored);
        self.events.push_back(Event::Output(index));
        self.queue_if_owed(index);
    }

    fn queue_if_owed(&mut self, index: usize) {
        if let Output::Owed { value, since, .. } = self.entries[index].output.clone() {
            let mut job = self.new_job(index, Purpose::Owed { since });
            job.request.data = value;
            self.queue.push(job);
        }
    }

    /// Takes a job out of the queue.
    pub(super) fn unqueue(&mut self, serial: u64) -> Option<Job> {
        let position = self.queue.iter().position(|job| job.serial == serial)?;
        let job = self.queue.remove(position);
        if let Some(index) = job.command()
            && job.is_once()
        {
            self.entries[index].requests -= 1;
        }
        Some(job)
    }

    /// Ends a one-time or owed write that was not delivered, and says so.
    pub(super) fn give_up(&mut self, now: Instant, serial: u64, failure: Failure, cause: &str) {
        let Some(job) = self.unqueue(serial) else {
            return;
        };
        self.answer_owner(serial, Reply::Failed(failure));
        let name = match &job.origin {
            Origin::Command(index) => &self.entries[*index].command.name,
            Origin::Former { name, .. } => name,
        };
        let what = if job.is_owed() { "safe value" } else { "write" };
        let words = format!("the {what} was given up: {cause}");
        tracing::error!(gateway = %self.gateway, "{name} (slave {}, {}): {words}", job.slave(), job.request.access);
        self.count_given_up(1);

        let Some(index) = job.command() else { return };
        let entry = &mut self.entries[index];
        if entry.is_live() {
            entry.logged = true;
            entry.set_fault(now, failure, words);
        }
        if job.is_owed() {
            entry.output = Output::Idle;
        }
        self.doubt_output(now, index);
        self.wake(now, index); // A cyclic value is still to be restored.
        self.events.push_back(Event::Output(index));
    }

    /// Gives up each of these queued writes, for a cause that is not their device's.
    pub(super) fn give_up_all(&mut self, now: Instant, cause: &str, chosen: impl Fn(&Job) -> bool) {
        let jobs = self.queue.iter().filter(|job| chosen(job));
        for serial in jobs.map(|job| job.serial).collect::<Vec<_>>() {
            self.give_up(now, serial, Failure::Unavailable, cause);
        }
    }

    pub(crate) fn count_given_up(&self, writes: usize) {
        counter!(WRITES_GIVEN_UP, "gateway" => self.gateway.clone()).increment(writes as u64);
    }
}
