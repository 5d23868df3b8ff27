//! The seven rules of `docs/outputs.md`, as seen from outside.
//!
//! The oracle hears what the owner asks for, what goes on the line and how it ends, and what the
//! devices carry out. It shares no code with the gateway. A broken rule is a panic that names it.

mod line;
mod shown;

use std::collections::{HashSet, VecDeque};
use std::time::Instant;

use crate::scenario::{Kind, READS, Scenario};

pub(crate) struct Oracle<'a> {
    scenario: &'a Scenario,
    targets: Vec<Target>,
    /// The project in force, and each output's trigger bit as of the last real outputs.
    variant: usize,
    trigger_bits: Vec<bool>,
    /// For slaves 1 and 2.
    devices: [Device; 2],
    /// What each of `READS` holds now, and all that it has held.
    pub(crate) registers: [u16; READS.len()],
    held: [HashSet<u16>; READS.len()],
    /// The target of the write on the line.
    on_line: Option<usize>,
    /// When the request in progress was chosen, if it is a read that passed nothing then.
    read_chosen_in_order: Option<Instant>,
    /// How many writes have gone since the last read, and when that was.
    writes_in_a_row: u32,
    last_read: Instant,
    /// Since when the inputs have waited for the first request of a process.
    unread_since: Option<Instant>,
    /// How many writes can never arrive any more.
    lost: u64,
    pub(crate) commands: u64,
}

/// A register that an output goes to.
#[derive(Debug)]
struct Target {
    kind: Kind,
    slave: u8,
    address: u16,
    wanted: Wanted,
    /// What the device has.
    has: Option<u16>,
    /// The device was out of reach since, so the gateway cannot know that.
    was_away: bool,
    /// How the attempts to deliver it have gone.
    progress: Progress,
    /// The one-time writes that have been asked for and have not ended, oldest first.
    commands: VecDeque<Command>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Wanted {
    None,
    /// The owner stands behind this value.
    Real(u16),
    /// The owner is away, and this is the safe or held value.
    Safe(u16),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Progress {
    Unsent,
    SentOnce,
    MissedOnce,
    Tried,
    Refused,
}

#[derive(Debug)]
struct Command {
    value: u16,
    attempts: u8,
    /// Its device or the port has failed since it was asked for, so it may be given up.
    excused: bool,
}

#[derive(Default)]
struct Device {
    /// How many requests in a row it has left unanswered.
    misses: u32,
    /// The same, since the gateway last had reason to forget.
    known_misses: u32,
}

impl<'a> Oracle<'a> {
    pub(crate) fn new(now: Instant, scenario: &'a Scenario) -> Self {
        let mut targets: Vec<Target> = Vec::new();
        for (output, &kind) in scenario.kinds.iter().enumerate() {
            for variant in [0, 1] {
                let (slave, address) = scenario.register(output, variant);
                if targets.iter().all(|target| target.address != address) {
                    targets.push(Target {
                        kind,
                        slave,
                        address,
                        wanted: Wanted::None,
                        has: None,
                        was_away: false,
                        progress: Progress::Unsent,
                        commands: VecDeque::new(),
                    });
                }
            }
        }
        Self {
            scenario,
            targets,
            variant: 0,
            trigger_bits: vec![false; scenario.kinds.len()],
            devices: Default::default(),
            registers: [0; READS.len()],
            held: Default::default(),
            on_line: None,
            read_chosen_in_order: None,
            writes_in_a_row: 0,
            last_read: now,
            unread_since: None,
            lost: 0,
            commands: 0,
        }
    }

    /// The PLC has started the station up with one of the projects.
    pub(crate) fn plc_starts(&mut self, now: Instant, variant: usize) {
        let last = self.scenario.kinds.len() - 1;
        // Rule 3: edges count from zeros only under another layout.
        if self.scenario.register(last, variant) != self.scenario.register(last, self.variant) {
            self.trigger_bits.fill(false);
        }
        self.variant = variant;
        self.last_read = now;

        self.forget_misses();
    }

    /// No device could have read its inputs until now: it had no PLC, or no line.
    pub(crate) fn restart_unread_clock(&mut self, now: Instant) {
        if self.unread_since.is_some() {
            self.unread_since = Some(now);
        }
    }

    /// The PLC has sent real outputs.
    pub(crate) fn plc_sends(&mut self, bytes: &[u8]) {
        for (output, &kind) in self.scenario.kinds.iter().enumerate() {
            let (byte, mask) = self.scenario.bit(output);
            let bit = bytes[byte] & mask != 0;
            let value = match kind {
                Kind::Bit => bit.into(),
                _ => word(&bytes[self.scenario.value_offset(output)..][..2]),
            };
            let before = std::mem::replace(&mut self.trigger_bits[output], bit);
            match kind {
                Kind::Pulse if bit && !before => self.ask_once(output, value),
                Kind::Handshake if bit != before => self.ask_once(output, value),
                Kind::Pulse | Kind::Handshake => {}
                _ => self.target_of(output).set_wanted(Wanted::Real(value)),
            }
        }
    }

    /// The gateway has acknowledged a SCADA's write.
    pub(crate) fn scada_writes(&mut self, output: usize, value: u16) {
        self.ask_once(output, value);
        self.target_of(output).set_wanted(Wanted::Real(value));
    }

    /// The owner has no real outputs any more: Clear, a loss, new parameters, a reload or a stop.
    pub(crate) fn owner_leaves(&mut self) {
        for target in &mut self.targets {
            match (target.wanted, self.scenario.hold) {
                (Wanted::Real(_), false) => target.set_wanted(Wanted::Safe(0)),
                // A SCADA's command is not held by repeating it.
                (Wanted::Real(_), true) if target.kind == Kind::Foreign => {}
                (Wanted::Real(value), true) => {
                    target.wanted = Wanted::Safe(value);
                    target.progress = Progress::Tried;
                }
                (Wanted::None | Wanted::Safe(_), _) => {}
            }
        }
    }

    /// A gateway has started on a line that it must first keep quiet.
    pub(crate) fn gateway_starts(&mut self, now: Instant) {
        self.unread_since = Some(now);
        self.last_read = now;
        self.on_line = None;
        self.forget_misses();
    }

    /// The process has ended, `in_time` or by the limit of its stop.
    pub(crate) fn process_ends(&mut self, in_time: bool) {
        if in_time && let Some(missing) = self.undelivered() {
            panic!("rule 4: a stop gave up early: {missing}");
        }
        let unfinished = self.undelivered().is_some();
        for target in &mut self.targets {
            target.wanted = Wanted::None;
            target.commands.clear();
        }
        self.lost += u64::from(unfinished);
        self.trigger_bits.fill(false);
    }

    /// A reload has run out of time, and may give up the one-time writes that are left.
    pub(crate) fn reload_runs_out(&mut self) {
        for command in self
            .targets
            .iter_mut()
            .flat_map(|target| &mut target.commands)
        {
            command.excused = true;
        }
    }

    /// A device has carried out a write.
    pub(crate) fn device_takes(&mut self, slave: u8, address: u16, data: &[u8]) {
        let index = self.find(slave, address);
        let target = &mut self.targets[index];
        target.has = Some(target.value_in(data));
    }

    /// What a device has in a register that is read.
    pub(crate) fn device_gives(&self, slave: u8, address: u16) -> u16 {
        match READS.iter().position(|&read| read == (slave, address)) {
            Some(index) => self.registers[index],
            None => BACKGROUND | self.targets[self.find(slave, address)].has.unwrap_or(0),
        }
    }

    pub(crate) fn change_register(&mut self, index: usize, value: u16) {
        self.registers[index] = value;
        self.held[index].insert(value);
    }

    /// A foreign master has read an output of a gateway that is a slave.
    pub(crate) fn master_polls(&mut self, output: usize, value: u16) {
        let target = self.target_of(output);
        // Zeros are all that it can be given before the first outputs, and after a reload.
        let is_right = match target.wanted {
            Wanted::Real(wanted) => value == wanted,
            Wanted::Safe(held) => value == held || value == 0,
            Wanted::None => value == 0,
        };
        assert!(is_right, "rule 1: {value} was served for {target:?}");
        target.has = Some(value);
    }

    fn ask_once(&mut self, output: usize, value: u16) {
        self.commands += 1;
        let command = Command {
            value,
            attempts: 0,
            excused: false,
        };
        self.target_of(output).commands.push_back(command);
    }

    fn forget_misses(&mut self) {
        for device in &mut self.devices {
            device.known_misses = 0;
        }
    }

    fn target_of(&mut self, output: usize) -> &mut Target {
        let (slave, address) = self.scenario.register(output, self.variant);
        let index = self.find(slave, address);
        &mut self.targets[index]
    }

    fn find(&self, slave: u8, address: u16) -> usize {
        self.targets
            .iter()
            .position(|target| target.slave == slave && target.address == address)
            .unwrap_or_else(|| panic!("rule 1: register {address} of slave {slave} is no output"))
    }
}

/// The other bits of a register whose bit 0 is an output.
const BACKGROUND: u16 = 0xA500;

impl Target {
    fn set_wanted(&mut self, wanted: Wanted) {
        if self.wanted != wanted {
            self.wanted = wanted;
            self.progress = Progress::Unsent;
        }
    }

    /// The output's value in a write's data.
    fn value_in(&self, data: &[u8]) -> u16 {
        let value = word(&data[data.len() - 2..]);
        if self.kind != Kind::Bit {
            return value;
        }
        assert_eq!(
            value & !1,
            BACKGROUND,
            "rule 1: a bit's write changed its neighbours"
        );
        value & 1
    }

    /// Whether the device lacks a value that has to reach it, however long that takes.
    fn lacks_its_value(&self) -> bool {
        match self.wanted {
            Wanted::None => false,
            Wanted::Real(_) if self.kind == Kind::Foreign => false,
            Wanted::Safe(_) if self.progress == Progress::Refused || self.kind == Kind::Polled => {
                false
            }
            Wanted::Real(value) | Wanted::Safe(value) => self.has != Some(value),
        }
    }
}

pub(crate) fn word(bytes: &[u8]) -> u16 {
    u16::from_be_bytes([bytes[0], bytes[1]])
}
