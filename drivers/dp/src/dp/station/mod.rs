//! One slave: its state, its owner, and what its gateway must hear of them.
//!
//! `answer` builds the reply to each service, and `start_up` acts on Set_Prm and Chk_Cfg.

mod answer;
mod start_up;

use super::Delays;
use super::commands::Commands;
use super::diagnosis::{CFG_FAULT, Changes, PRM_FAULT};
use super::exchange::{Exchange, Modes};
use super::master_state::MastersInClear;
use crate::buffer::Buffer;
use crate::fdl::frame::{BROADCAST, FrameBytes, Telegram};
use crate::fdl::rate::{RATES, Rate};
use crate::gateways::{Departure, Description, Gateways, Note, Report, Snapshot, Verdict};
use crate::time::{Span, Time};

/// No reply starts sooner than this, in bit times.
const MIN_TSDR: u8 = 11;

/// One slave, or room for one. Only [`Stations`](super::Stations) works with it.
#[repr(C)] // The small fields come first, where a small CPU reaches them in one step.
pub struct Station {
    /// `None` while it waits for parameters.
    owner: Option<Owner>,
    pub(super) is_present: bool,
    /// What its gateway knows it by.
    pub(super) slot: usize,
    /// The number of the first command that it has not obeyed.
    next_command: u32,
    pub(super) address: u8,
    ident: u16,
    fail_safe: bool,
    supported: Modes,
    watchdog_base_1ms: bool,
    /// The highest rate that its GSD lists.
    fastest: Option<Rate>,
    min_tsdr: u8,
    /// The fault bits of the diagnosis. They last until the next parameters.
    faults: u8,
    /// The master and the frame count bit of a request that would be a retry, and get `reply` again.
    retry: Option<(u8, bool)>,
    /// What the request that was just answered still asks for.
    duty: Option<Duty>,
    /// The gateway has yet to hear that data exchange began.
    entered: bool,
    news: Option<News>,
    max_tsdr: [u16; RATES.len()],

    exchange: Exchange,
    changes: Changes,
    pub(super) reply: FrameBytes,
    /// The user parameters last received.
    parameters: Buffer,
    /// The configuration last received.
    offered: Buffer,
    /// The configuration last accepted.
    configuration: Buffer,
}

/// The master that has locked the station.
struct Owner {
    address: u8,
    state: State,
    groups: u8,
    modes: Modes,
    /// It has sent the same parameters again. If the configuration follows, it is starting over.
    repeated: bool,
    watchdog: Option<Watchdog>,
    /// Whether the gateway takes it to have a watchdog.
    reported_watchdog: bool,
    last_cycle: Option<Time>,
}

#[derive(Clone, Copy)]
struct Watchdog {
    ms: u32,
    /// The same time, multiplied out once.
    span: Span,
    expiry: Time,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    WaitingForConfiguration,
    /// The owner changed its parameters in data exchange. It may send Chk_Cfg, or just go on.
    Reparameterised,
    /// The gateway is judging the offered configuration.
    Checking,
    Exchanging,
}

/// Work that can wait until the reply is on its way.
#[derive(Clone, Copy)]
enum Duty {
    TakeOutputs,
    /// The request was the empty telegram of fail-safe.
    TakeClear,
    SetParameters,
    CheckConfiguration,
}

/// A change of state that the gateway has yet to hear of.
#[derive(Clone, Copy)]
enum News {
    /// With the ident number that the master expects.
    Parameters(u16),
    Configuration,
    /// The owner's parameters, and then the offered configuration.
    Restart,
    Left(Departure),
}

impl Station {
    /// The contents of a slot that has no station.
    pub const VACANT: Self = Self {
        owner: None,
        is_present: false,
        slot: 0,
        next_command: 0,
        address: 0,
        ident: 0,
        fail_safe: false,
        supported: Modes {
            sync: false,
            freeze: false,
        },
        watchdog_base_1ms: false,
        fastest: None,
        min_tsdr: MIN_TSDR,
        faults: 0,
        retry: None,
        duty: None,
        entered: false,
        news: None,
        max_tsdr: [0; RATES.len()],
        exchange: Exchange::IDLE,
        changes: Changes::NONE,
        reply: FrameBytes::EMPTY,
        parameters: Buffer::EMPTY,
        offered: Buffer::EMPTY,
        configuration: Buffer::EMPTY,
    };

    /// Makes a vacant one into a station. This works in place, since building 2 KB anew would hold
    /// up another station's reply.
    pub(super) fn occupy(&mut self, slot: usize, description: &Description<'_>, next_command: u32) {
        self.is_present = true;
        self.slot = slot;
        self.next_command = next_command;
        self.address = description.address;
        self.ident = description.ident;
        self.fail_safe = description.fail_safe;
        self.supported = Modes {
            sync: description.sync,
            freeze: description.freeze,
        };
        self.watchdog_base_1ms = description.watchdog_base_1ms;
        self.fastest = description.fastest();
        self.max_tsdr = description.max_tsdr;
        self.configuration.set(description.configuration);
    }

    /// Forgets all that a master has done. The buffers count only with an owner, or a retry.
    pub(super) fn vacate(&mut self) {
        self.is_present = false;
        self.owner = None;
        self.min_tsdr = MIN_TSDR;
        self.faults = 0;
        self.retry = None;
        self.duty = None;
        self.entered = false;
        self.news = None;
        self.changes.forget();
        self.exchange.start_over(false);
        while self.exchange.take_report().is_some() {}
    }

    pub(super) fn delays(&self, rate: Rate) -> Delays {
        let max_tsdr = match self.max_tsdr[rate.index()] {
            // At a rate that the GSD does not list, it is the most that it promises at any.
            0 => self.max_tsdr.into_iter().max().filter(|&most| most > 0),
            listed => Some(listed),
        };
        Delays {
            min_tsdr: self.min_tsdr,
            max_tsdr: max_tsdr.unwrap_or(u16::MAX),
        }
    }

    /// Whether `rate` is above all that its GSD lists.
    pub(super) fn is_too_slow_for(&self, rate: Rate) -> bool {
        self.fastest.is_some_and(|fastest| rate > fastest)
    }

    pub(super) fn is_exchanging(&self) -> bool {
        self.owner
            .as_ref()
            .is_some_and(|owner| owner.state == State::Exchanging)
    }

    /// Does what the request that was just answered asks for.
    pub(super) fn act(
        &mut self,
        now: Time,
        request: &Telegram<'_>,
        masters_in_clear: &MastersInClear,
        gateways: &mut impl Gateways,
    ) {
        if self.exchange.has_report() || self.entered {
            self.flush(gateways);
        }
        match self.duty.take() {
            Some(Duty::TakeOutputs) => self.take_outputs(now, Some(request.data), gateways),
            Some(Duty::TakeClear) => self.take_outputs(now, None, gateways),
            Some(Duty::SetParameters) => {
                self.set_parameters(now, request, masters_in_clear.contains(request.from));
            }
            Some(Duty::CheckConfiguration) => self.check_configuration(request),
            None => {}
        }
    }

    #[inline(always)]
    pub(super) fn obey_all(&mut self, commands: &Commands, gateways: &mut impl Gateways) {
        while self.next_command != commands.next() {
            self.obey_one(self.next_command, commands, gateways);
        }
    }

    /// Obeys a command if that is its next, is for it and its groups, and is its owner's.
    pub(super) fn obey_one(
        &mut self,
        number: u32,
        commands: &Commands,
        gateways: &mut impl Gateways,
    ) {
        if number != self.next_command {
            return;
        }
        self.next_command = number.wrapping_add(1);
        let control = commands.get(number);
        let Some(owner) = &self.owner else { return };
        let is_addressed = control.to == BROADCAST || control.to == self.address;
        let is_in_group = control.groups == 0 || control.groups & owner.groups != 0;
        if !is_addressed || !is_in_group || owner.address != control.master {
            return;
        }
        let modes = owner.modes;
        // A verdict counts from when it is given, not from the next request.
        if owner.state == State::Checking && self.news.is_none() {
            self.follow_verdict(gateways.snapshot(self.slot).verdict);
        }
        let is_exchanging = self.is_exchanging();
        self.exchange.obey(control.command, modes, is_exchanging);
    }

    /// Copies the inputs that a command has frozen. Returns whether there were any to copy.
    pub(super) fn keep_frozen(&mut self, gateways: &mut impl Gateways) -> bool {
        let is_due = self.exchange.must_keep_inputs();
        if is_due {
            let inputs = &gateways.snapshot(self.slot).inputs;
            self.exchange.keep_frozen(inputs);
        }
        is_due
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        Some(self.owner.as_ref()?.watchdog?.expiry)
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Time,
        masters_in_clear: &mut MastersInClear,
        gateways: &mut impl Gateways,
    ) {
        if let Some(owner) = &self.owner
            && owner.watchdog.is_some_and(|dog| dog.expiry <= now)
        {
            // It may come back in any state.
            masters_in_clear.set(owner.address, false);
            self.drop_master(Departure::Watchdog, gateways);
        }
    }

    /// Lets go of a master that is no longer heard.
    pub(super) fn drop_master(&mut self, why: Departure, gateways: &mut impl Gateways) {
        self.flush(gateways);
        self.follow(gateways.snapshot(self.slot));
        self.retry = None;
        self.dismiss_master(why, gateways);
    }

    /// Takes the station from its master, if it has one, and tells the gateway.
    pub(super) fn dismiss_master(&mut self, why: Departure, gateways: &mut impl Gateways) {
        if self.owner.is_some() {
            self.flush(gateways);
            self.leave(self.faults, News::Left(why));
            self.flush(gateways);
        }
    }

    /// Tells the gateway all that it has yet to hear.
    pub(super) fn flush(&mut self, gateways: &mut impl Gateways) {
        let mut report = |report: Report<'_>| gateways.report(self.slot, report);
        if core::mem::take(&mut self.entered) {
            report(Report::Entered);
        }
        if let Some(owner) = &mut self.owner {
            let watched = owner.watchdog.is_some();
            if owner.state == State::Exchanging && owner.reported_watchdog != watched {
                owner.reported_watchdog = watched;
                report(Report::Watchdog(watched));
            }
        }
        while let Some(outputs) = self.exchange.take_report() {
            report(outputs);
        }
        let data = &*self.parameters;
        match self.news.take() {
            Some(News::Parameters(ident)) => report(Report::Parameters { ident, data }),
            Some(News::Configuration) => report(Report::Configuration(&self.offered)),
            Some(News::Restart) => {
                let ident = self.ident;
                report(Report::Parameters { ident, data });
                report(Report::Configuration(&self.offered));
            }
            Some(News::Left(why)) => report(Report::Left(why)),
            None => {}
        }
    }

    /// Follows the verdict and the diagnosis of the gateway's latest snapshot.
    fn follow(&mut self, snapshot: &Snapshot) {
        self.changes.observe(snapshot);
        self.follow_verdict(snapshot.verdict);
    }

    fn follow_verdict(&mut self, verdict: Verdict) {
        let Some(owner) = &mut self.owner else {
            return;
        };
        match verdict {
            Verdict::Unconfigured => self.owner = None,
            Verdict::BadParameters => self.release(PRM_FAULT),
            Verdict::BadConfiguration => self.release(CFG_FAULT),
            Verdict::Accepted if owner.state == State::Checking => {
                self.configuration.set(&self.offered);
                owner.state = State::Exchanging;
                self.entered = true;
            }
            Verdict::Accepted | Verdict::Pending => {}
        }
    }

    fn take_outputs(&mut self, now: Time, outputs: Option<&[u8]>, gateways: &mut impl Gateways) {
        let Some(owner) = &mut self.owner else {
            return;
        };
        let watchdog_ms = owner.watchdog.map(|watchdog| watchdog.ms);
        self.exchange.receive(now, outputs, watchdog_ms);
        if let Some(last) = owner.last_cycle.replace(now) {
            gateways.note(Note::Cycle(self.slot, now.since(last)));
        }
    }

    fn owned_by(&mut self, master: u8) -> Option<&mut Owner> {
        self.owner.as_mut().filter(|owner| owner.address == master)
    }

    /// Waits for parameters again, with these fault bits in the diagnosis.
    fn release(&mut self, faults: u8) {
        self.owner = None;
        self.faults = faults;
    }

    /// The same, for a cause that the gateway does not know yet.
    fn leave(&mut self, faults: u8, news: News) {
        self.release(faults);
        self.news = Some(news);
    }
}
