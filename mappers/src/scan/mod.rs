//! The scan engine: runs one bus's reads and writes, for every profile.
//!
//! | Module | Job |
//! |---|---|
//! | `output` | The state machine of one output |
//! | `writes`, `former` | What owners' values do to the outputs, and to the queue of writes |
//! | `cycle`, `periods` | The scan: the vendors' order, or each command at its own period |
//! | `priority` | Which of them goes on the line next |
//! | `attempt`, `failure` | What the end of an attempt means |
//! | `devices` | Which devices answer |
//! | `pauses`, `write_function` | What single devices need |
//! | `sharing` | Other gateways on the line |

mod attempt;
mod command;
mod cycle;
mod devices;
mod failure;
mod former;
mod job;
mod output;
mod pauses;
mod periods;
mod priority;
mod sharing;
mod write_function;
mod writes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use busway_core::mapper::Context;
use busway_core::role::{Area, Failure, Line, PendingReply, Request};

pub(crate) use command::{Command, Entry, Search, Trigger, record_failure};
pub(crate) use former::Leftovers;
pub(crate) use writes::Delivery;

use cycle::Cycle;
use devices::Devices;
use job::{Job, Origin, Purpose};
use pauses::Pauses;
use periods::Periods;

use crate::device_settings::DeviceSettings;

/// Runs one bus's commands.
///
/// A mapper [`load`](Self::load)s commands, [`start`](Self::start)s the scan, and passes on the
/// controller's values and its Clear or loss. It hands the runtime's three calls to
/// [`due`](Self::due), [`poll_request`](Self::poll_request) and [`handle_reply`](Self::handle_reply).
/// After each call that takes the time, it drains [`poll_event`](Self::poll_event).
pub(crate) struct Engine {
    gateway: String,
    bus: usize,
    policy: Policy,
    entries: Vec<Entry>,
    devices: Devices,
    pauses: Pauses,
    /// The slaves and areas that have turned out to need function 15 or 16.
    takes_multiple: BTreeSet<(u8, Area)>,
    events: VecDeque<Event>,

    schedule: Schedule,
    scanning: bool,
    started: Instant,
    /// Other gateways use the line too.
    shares_line: bool,
    /// The command whose turn in the scan it is, through its retries.
    turn: Option<Job>,
    /// When inputs that have not been read are flagged, while the scan is held up.
    unread_at: Option<Instant>,

    /// The writes that may go ahead of the scan, oldest first. Each stays until it has ended.
    queue: Vec<Job>,
    /// The command of each write that has gone ahead since the scan's last step.
    streak: Vec<Option<usize>>,
    /// When an owed write may next go to a silent device.
    owed_retry_at: Option<Instant>,
    has_successor: bool,
    /// In a stop: when one-time writes no longer hold safe values up.
    safe_values_only_at: Option<Instant>,
    /// By job, those who wait for the end of their write.
    pending_replies: BTreeMap<u64, PendingReply>,

    /// The job of the attempt on the line as it was then, with the data that was sent.
    on_line: Option<Job>,
    /// The safe values for other parts of its register, which that attempt carries too.
    riders: Vec<Job>,
    /// When the latest attempt began.
    attempted_at: Instant,
    /// How the latest attempt failed, if it did.
    latest_failure: Option<Failure>,
    /// The job that writes part of a register, and that register as it has just been read.
    background: Option<(u64, u16)>,
    /// The end of the pause after an attempt.
    not_before: Instant,
    /// The same for a safe value's first attempt, which waits less.
    safe_not_before: Instant,
    serials: u64,
}

/// How a vendor runs its bus.
#[derive(Debug, Clone, Default)]
pub(crate) struct Policy {
    /// From one scan's start to the next. With `None`, each command keeps its own period.
    pub(crate) scan_period: Option<Duration>,
    pub(crate) timeout: Duration,
    pub(crate) byte_timeout: Option<Duration>,
    /// Further attempts after no reply or a bad one.
    pub(crate) retries: u8,
    pub(crate) pause_after_reply: Duration,
    pub(crate) pause_after_timeout: Duration,
    pub(crate) line: Option<Line>,
    pub(crate) rest: Option<Rest>,
    /// After this many unanswered commands in a row, a device is only probed.
    pub(crate) dead_after: Option<u32>,
    /// Unlike a vendor's device, it asks a busy slave again, and tries the other write function.
    pub(crate) adapts: bool,
    /// By slave, where the site gives any.
    pub(crate) devices: BTreeMap<u8, DeviceSettings>,
}

impl Policy {
    pub(crate) fn device(&self, slave: u8) -> DeviceSettings {
        self.devices.get(&slave).copied().unwrap_or_default()
    }

    pub(crate) fn timeout_of(&self, slave: u8) -> Duration {
        self.device(slave).timeout.unwrap_or(self.timeout)
    }
}

/// A command that keeps failing is left out of some scans.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rest {
    pub(crate) after_failed_scans: u32,
    pub(crate) scans: u32,
}

/// What a mapper needs to hear of.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Event {
    /// A command ended, after all its attempts, with the data that was read or written.
    Finished(usize, Result<Vec<u8>, Failure>),
    /// A command has a fault without being sent: its device is taken for dead, or the line is held.
    Suspended(usize),
    /// The [`delivery`](Engine::delivery) of a write command may have changed.
    Output(usize),
    /// The scan with this number, counted from 1, has ended.
    ScanEnded(u64),
}

enum Schedule {
    Cycle(Cycle),
    Periods(Periods),
}

impl Engine {
    /// An engine without commands.
    pub(crate) fn new(gateway: &str, bus: usize, now: Instant) -> Self {
        Self {
            gateway: gateway.to_owned(),
            bus,
            policy: Policy::default(),
            entries: Vec::new(),
            devices: Devices::default(),
            pauses: Pauses::default(),
            takes_multiple: BTreeSet::new(),
            events: VecDeque::new(),
            schedule: Schedule::Periods(Periods::default()),
            scanning: false,
            started: now,
            shares_line: false,
            turn: None,
            unread_at: None,
            queue: Vec::new(),
            streak: Vec::new(),
            owed_retry_at: None,
            has_successor: false,
            safe_values_only_at: None,
            pending_replies: BTreeMap::new(),
            on_line: None,
            riders: Vec::new(),
            attempted_at: now,
            latest_failure: None,
            background: None,
            not_before: now,
            safe_not_before: now,
            serials: 0,
        }
    }

    /// Replaces all commands. Writes that are owed under the old ones are still delivered.
    pub(crate) fn load(
        &mut self,
        now: Instant,
        policy: Policy,
        commands: impl IntoIterator<Item = Command>,
    ) {
        self.detach_all();
        self.devices
            .start_over(|slave| self.queue.iter().any(|job| job.slave() == slave));
        self.entries.clear();
        self.events.clear();
        self.streak.clear();
        self.schedule = match policy.scan_period {
            Some(period) => Schedule::Cycle(Cycle::new(period, now)),
            None => Schedule::Periods(Periods::default()),
        };
        self.pauses = Pauses::new(now, &policy);
        self.policy = policy;
        self.stop();
        for command in commands {
            self.add(now, command);
        }
    }

    /// Adds a command, and returns its index.
    pub(crate) fn add(&mut self, now: Instant, command: Command) -> usize {
        let index = self.entries.len();
        self.devices.add(command.slave, index);
        self.entries.push(Entry::new(command));
        self.wake(now, index);
        index
    }

    /// Stops sending a read.
    pub(crate) fn retire(&mut self, index: usize) {
        self.entries[index].command.enabled = false;
    }

    /// Puts another read of the same slave in the place of one that is not on the line.
    pub(crate) fn replace(&mut self, now: Instant, index: usize, command: Command) {
        self.turn.take_if(|turn| turn.command() == Some(index));
        self.entries[index] = Entry::new(command);
        self.devices.expect_silence(index, false);
        self.wake(now, index);
    }

    /// Notes that a device that is there may leave this read unanswered.
    pub(crate) fn expect_silence(&mut self, index: usize) {
        self.devices.expect_silence(index, true);
    }

    pub(crate) fn start(&mut self, now: Instant) {
        self.started = now;
        self.scanning = true;
    }

    /// Stops the scan. Queued writes still go.
    pub(crate) fn stop(&mut self) {
        self.scanning = false;
        self.turn = None;
        self.pauses.forget_waiting();
        self.unread_at = None;
    }

    pub(crate) fn is_scanning(&self) -> bool {
        self.scanning
    }

    pub(crate) fn policy(&self) -> &Policy {
        &self.policy
    }

    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Takes a slave out of the scan, or puts it back. While it is out, it is not written, and
    /// shows no fault.
    pub(crate) fn set_active(&mut self, now: Instant, slave: u8, active: bool) {
        let mut changed = self.devices.commands(slave).to_vec();
        changed.retain(|&index| self.entries[index].active != active);
        if changed.is_empty() {
            return;
        }
        let verb = if active { "activated" } else { "deactivated" };
        tracing::info!(gateway = %self.gateway, "the controller {verb} slave {slave}");
        self.devices.revive(slave);
        self.devices.handle_answer(slave);
        for index in changed {
            self.entries[index].set_active(active);
            if self.entries[index].command.is_write() {
                self.events.push_back(Event::Output(index));
            }
            self.queue_change(now, index);
            self.wake(now, index);
        }
        if !active {
            self.give_up_all(now, "the controller deactivated its slave", |job| {
                job.slave() == slave
            });
        }
    }

    /// The slaves that the controller has taken out of the scan.
    pub(crate) fn deactivated(&self) -> impl Iterator<Item = u8> {
        let entries = self.entries.iter().filter(|entry| !entry.active);
        entries.map(|entry| entry.command.slave)
    }

    /// Asks for a scan even if it has nothing to send, and returns the number of the first one that
    /// begins from now on.
    pub(crate) fn demand_scan(&mut self) -> u64 {
        match &mut self.schedule {
            Schedule::Cycle(cycle) => cycle.demand(),
            Schedule::Periods(_) => 0,
        }
    }

    /// When [`poll_request`](Self::poll_request) has something to do.
    pub(crate) fn due(&self) -> Option<Instant> {
        [self.writes_due(), self.scan_due(), self.unread_at]
            .into_iter()
            .flatten()
            .min()
    }

    pub(crate) fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub(crate) fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Whether a one-time or owed write is still to be delivered by this engine.
    pub(crate) fn owes_writes(&self) -> bool {
        self.queue.iter().any(|job| match job.purpose {
            Purpose::Owed { .. } if self.has_successor => {
                !job.is_out_of_retries() && !self.devices.is_silent(job)
            }
            Purpose::Owed { .. } | Purpose::Once(_) => true,
            Purpose::Scan | Purpose::Changed => false,
        })
    }

    fn new_job(&mut self, index: usize, purpose: Purpose) -> Job {
        let serial = self.new_serial();
        let command = &self.entries[index].command;
        let mut request = Request::new(
            command.slave,
            command.access,
            Vec::new(),
            self.policy.timeout_of(command.slave),
        );
        request.byte_timeout = self.policy.byte_timeout;
        request.line = self.policy.line;
        // Nothing can show that a broadcast needs another attempt.
        let is_broadcast = command.slave == 0 && command.is_write();
        Job {
            serial,
            origin: Origin::Command(index),
            purpose,
            request,
            mask: command.mask,
            retries: if is_broadcast || command.search.is_some() {
                0
            } else {
                self.policy.retries
            },
            failures: 0,
            not_before: None,
            tries_other_function: false,
        }
    }

    fn new_serial(&mut self) -> u64 {
        self.serials += 1;
        self.serials
    }

    fn end_scan_if_done(&mut self, cx: &mut Context<'_>) {
        if self.turn.is_some() {
            return;
        }
        match &mut self.schedule {
            Schedule::Cycle(cycle) => {
                let ended = cycle.end_if_done(cx, &self.entries);
                self.events.extend(ended.map(Event::ScanEnded));
            }
            Schedule::Periods(periods) => periods.end_if_done(cx),
        }
    }

    /// Tells the schedule that a command has something new to send.
    pub(crate) fn wake(&mut self, now: Instant, index: usize) {
        if let Schedule::Periods(periods) = &mut self.schedule
            && self.entries[index].has_work()
        {
            periods.plan(index, &self.entries[index].command, now);
        }
    }
}
