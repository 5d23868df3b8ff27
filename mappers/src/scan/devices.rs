//! Which devices answer. Where the policy says so, dead ones are probed and no more, so that they
//! do not use up the line.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use busway_core::role::Failure;

use super::job::{Job, Purpose};
use super::{Engine, Event, Schedule};

/// The least time between two probes of one device.
const PROBE_PAUSE: Duration = Duration::from_secs(1);
/// While other devices answer, the line gets this many timeouts' worth of peace before each probe.
/// A device that only stumbled is soon back; in the end, all probes take a twentieth of the line.
const PEACE: [u32; 3] = [5, 12, 19];
/// However long the timeout, a device that is back is found within about this time.
const LONGEST_PEACE: Duration = Duration::from_secs(60);
/// With this many misses beyond its retries, a device is as unlikely to answer as any.
const LONG_SILENT: u32 = 4;
/// A silent device may be back. So a changed value is tried at once, but no more often than this.
const HOPE_PAUSE: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Devices {
    commands: BTreeMap<u8, Vec<usize>>,
    /// The devices that left their latest attempt unanswered.
    missing: BTreeMap<u8, Missing>,
    /// The same, by other gateways on the line. Their requests and timeouts are not ours, so this
    /// only puts writes in order.
    missed_by_others: BTreeMap<u8, Missing>,
    /// The devices whose latest command went unanswered through all its attempts.
    suspects: BTreeMap<u8, Suspect>,
    /// The commands that went unanswered at their latest turn.
    unanswered: BTreeSet<usize>,
    /// The command of each device that the driver could not send, and when it can.
    held: BTreeMap<u8, (Option<usize>, Instant)>,
    peace_until: Option<Instant>,
}

struct Missing {
    /// How many attempts in a row it has left unanswered.
    attempts: u32,
    latest: Instant,
    /// When a changed value was last tried on the hope that it is back.
    hoped: Option<Instant>,
}

#[derive(Default)]
struct Suspect {
    /// How many commands in a row it has left unanswered.
    commands: u32,
    /// Once it is taken for dead: when it may be probed, and the command that it was last sent.
    probe: Option<(Instant, usize)>,
}

fn count_miss(runs: &mut BTreeMap<u8, Missing>, now: Instant, slave: u8) {
    let missing = runs.entry(slave).or_insert(Missing {
        attempts: 0,
        latest: now,
        hoped: None,
    });
    missing.attempts = missing.attempts.saturating_add(1);
    missing.latest = now;
}

impl Devices {
    /// Forgets the commands. Of the devices that `stay`, it is still known that they do not answer.
    pub(super) fn start_over(&mut self, stay: impl Fn(u8) -> bool) {
        let mut missing = std::mem::take(&mut self.missing);
        missing.retain(|&slave, _| stay(slave));
        *self = Self {
            missing,
            missed_by_others: std::mem::take(&mut self.missed_by_others),
            ..Self::default()
        };
    }

    pub(super) fn add(&mut self, slave: u8, command: usize) {
        self.commands.entry(slave).or_default().push(command);
    }

    pub(super) fn commands(&self, slave: u8) -> &[usize] {
        self.commands.get(&slave).map_or(&[], Vec::as_slice)
    }

    pub(super) fn handle_answer(&mut self, slave: u8) {
        self.missing.remove(&slave);
        self.missed_by_others.remove(&slave);
    }

    pub(super) fn handle_miss(&mut self, now: Instant, slave: u8) {
        count_miss(&mut self.missing, now, slave);
    }

    /// The silence of a command that is expected to have it says nothing of its device.
    pub(super) fn expect_silence(&mut self, command: usize, is_expected: bool) {
        if is_expected {
            self.unanswered.insert(command);
        } else {
            self.unanswered.remove(&command);
        }
    }

    pub(super) fn overhear_answer(&mut self, slave: u8) {
        self.missed_by_others.remove(&slave);
    }

    pub(super) fn overhear_miss(&mut self, now: Instant, slave: u8) {
        count_miss(&mut self.missed_by_others, now, slave);
    }

    /// The longer of the two runs of misses.
    fn missed_by_anyone(&self, slave: u8) -> Option<&Missing> {
        let runs = [self.missed_by_others.get(&slave), self.missing.get(&slave)];
        runs.into_iter().flatten().max_by_key(|run| run.attempts)
    }

    /// Whether the job's device has missed more than one command's attempts.
    pub(super) fn is_silent(&self, job: &Job) -> bool {
        self.has_missed_more_than(job.slave(), job.retries)
    }

    fn has_missed_more_than(&self, slave: u8, retries: u8) -> bool {
        self.missing
            .get(&slave)
            .is_some_and(|missing| missing.attempts > u32::from(retries) + 1)
    }

    /// Lower for a device that is more likely to answer. Those that are long silent take turns.
    pub(super) fn rank(&self, job: &Job) -> Option<(u32, Instant)> {
        let missing = self.missed_by_anyone(job.slave())?;
        let long_silent = u32::from(job.retries) + LONG_SILENT;
        let latest = self.missing.get(&job.slave()).unwrap_or(missing).latest;
        Some((missing.attempts.min(long_silent), latest))
    }

    /// How many attempts in a row the device has left unanswered.
    pub(super) fn misses(&self, slave: u8) -> u32 {
        self.missed_by_anyone(slave)
            .map_or(0, |missing| missing.attempts)
    }

    pub(super) fn is_missing(&self, slave: u8) -> bool {
        self.missing.contains_key(&slave)
    }

    pub(super) fn is_another_missing(&self, slave: u8) -> bool {
        self.missing.keys().any(|&other| other != slave)
    }

    pub(super) fn does_any_answer(&self) -> bool {
        self.commands.keys().any(|&slave| !self.is_missing(slave))
    }

    /// Whether a changed value for a silent device is tried now. Saying so uses the hope up.
    pub(super) fn take_hope(&mut self, now: Instant, slave: u8) -> bool {
        let Some(missing) = self.missing.get_mut(&slave) else {
            return true;
        };
        if missing.hoped.is_some_and(|hoped| now < hoped + HOPE_PAUSE) {
            return false;
        }
        missing.hoped = Some(now);
        true
    }

    /// Keeps the scan away from a device until `command` can be sent. Otherwise a request that
    /// always times out could always go first, and keep `command` blocked by its late reply.
    pub(super) fn hold(&mut self, slave: u8, command: Option<usize>, until: Instant) {
        self.held.insert(slave, (command, until));
    }

    /// When a command of the device may go again. The one that was blocked goes first.
    pub(super) fn held_until(&self, slave: u8, command: usize) -> Option<Instant> {
        let &(blocked, until) = self.held.get(&slave)?;
        let after = Duration::from_micros((blocked != Some(command)).into());
        Some(until + after)
    }

    pub(super) fn is_dead(&self, slave: u8) -> bool {
        self.probe(slave).is_some()
    }

    fn probe(&self, slave: u8) -> Option<(Instant, usize)> {
        self.suspects.get(&slave)?.probe
    }

    /// Returns whether it was dead.
    pub(super) fn revive(&mut self, slave: u8) -> bool {
        self.suspects
            .remove(&slave)
            .is_some_and(|suspect| suspect.probe.is_some())
    }

    /// When a probe is due, and the command for it: of the device that has waited longest. Its
    /// commands take turns, since a device may ignore one of them.
    pub(super) fn next_probe(
        &self,
        retries: u8,
        has_work: impl Fn(usize) -> bool,
    ) -> Option<(Instant, usize)> {
        let probes = self.suspects.iter().filter_map(|(&slave, suspect)| {
            let (own_time, last) = suspect.probe?;
            let commands = self.commands(slave);
            let (before, after) =
                commands.split_at(commands.partition_point(|&index| index <= last));
            let index = after
                .iter()
                .chain(before)
                .copied()
                .find(|&index| has_work(index))?;
            // A device that has only stumbled, or whose port was away, waits for no dead one.
            let peace = self
                .peace_until
                .filter(|_| self.has_missed_more_than(slave, retries));
            let at = own_time.max(peace.max(self.held_until(slave, index)).unwrap_or(own_time));
            Some((at, own_time, index))
        });
        probes.min().map(|(at, _, index)| (at, index))
    }
}

impl Engine {
    /// Whether the device is so long silent that nothing is known of its outputs.
    pub(super) fn is_away(&self, slave: u8) -> bool {
        match self.policy.dead_after {
            Some(_) => self.devices.is_dead(slave),
            None => self
                .devices
                .has_missed_more_than(slave, self.policy.retries),
        }
    }

    /// Takes the end of a command as news of its device.
    pub(super) fn judge_device(
        &mut self,
        now: Instant,
        index: usize,
        purpose: Purpose,
        failure: Option<Failure>,
    ) {
        let Some(dead_after) = self.policy.dead_after else {
            return;
        };
        // The vendors' devices do not think of a slave that has lost its outputs.
        let restores_outputs = matches!(self.schedule, Schedule::Periods(_));
        let slave = self.entries[index].command.slave;
        let Some(failure) =
            failure.filter(|&failure| failure.is_silence() || failure == Failure::Unavailable)
        else {
            self.devices.unanswered.remove(&index);
            return self.welcome_back(now, slave, index);
        };
        // The device has answered since it last ignored this command, so this says nothing new.
        if !self.devices.unanswered.insert(index) && !self.devices.suspects.contains_key(&slave) {
            return;
        }
        let suspect = self.devices.suspects.entry(slave).or_default();
        suspect.commands = suspect.commands.saturating_add(1);
        let Some(failed_probes) = suspect.commands.checked_sub(dead_after) else {
            return;
        };
        // A queued write that is tried again and again must not put the probes off for ever.
        if purpose == Purpose::Scan || suspect.probe.is_none() {
            // The first probe tells a stumble from a power cut, so it cannot wait.
            let is_first = failed_probes == 0 && restores_outputs;
            suspect.probe = Some((if is_first { now } else { now + PROBE_PAUSE }, index));
            let others_answer = self.devices.does_any_answer() && failure != Failure::Unavailable;
            let peace = self.policy.timeout_of(slave)
                * PEACE[(failed_probes as usize).min(PEACE.len() - 1)];
            self.devices.peace_until = others_answer.then(|| now + peace.min(LONGEST_PEACE));
        }
        if failed_probes == 0 {
            tracing::warn!(gateway = %self.gateway, "slave {slave} does not answer, and is only probed from now on");
        }
        if failed_probes > 1 {
            return;
        }
        // Once a probe has failed too, it may come back without what it was told.
        let may_forget = failed_probes == 1 && restores_outputs;
        for other in self.devices.commands(slave).to_vec() {
            if may_forget {
                self.doubt_output(now, other);
            }
            self.suspend_if_dead(now, other);
        }
    }

    /// Puts a device that was dead back in the scan, now that it has answered command `index`.
    fn welcome_back(&mut self, now: Instant, slave: u8, index: usize) {
        if !self.devices.revive(slave) {
            return;
        }
        // Others may have been dead for the same cause, and need not wait their turn.
        self.devices.peace_until = None;
        for other in self.devices.commands(slave).to_vec() {
            if other != index {
                self.wake(now, other);
            }
        }
    }

    /// Marks a command whose work waits for a dead device.
    pub(super) fn suspend_if_dead(&mut self, now: Instant, index: usize) {
        let entry = &self.entries[index];
        if let Some((_, last)) = self.devices.probe(entry.command.slave)
            && entry.has_work()
        {
            let failure = self.entries[last].fault.unwrap_or(Failure::Timeout);
            self.entries[index].set_fault(now, failure, failure.to_string());
            self.events.push_back(Event::Suspended(index));
        }
    }
}
