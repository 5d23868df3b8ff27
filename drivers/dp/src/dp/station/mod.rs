//! One slave: its state, its owner, and what its gateway must hear of them.
//!
//! `answer` builds the reply to each service, and `start_up` acts on Set_Prm and Chk_Cfg.

mod answer;
mod start_up;

use arrayvec::ArrayVec;

use super::diagnosis::{CFG_FAULT, Changes, PRM_FAULT};
use super::exchange::{Exchange, Modes};
use super::master_state::MastersInClear;
use super::{Delays, GlobalControl};
use crate::buffer::Buffer;
use crate::fdl::frame::{FrameBytes, Telegram};
use crate::fdl::rate::{RATES, Rate};
use crate::gateways::{Departure, Description, Gateways, Note, Report, Snapshot, Verdict};
use crate::time::{Span, Time};

/// No reply starts sooner than this, in bit times.
const MIN_TSDR: u8 = 11;

/// One slave. Only [`Stations`](super::Stations) works with it.
pub struct Station {
    /// What its gateway knows it by.
    slot: usize,
    pub(super) address: u8,
    ident: u16,
    fail_safe: bool,
    supported: Modes,
    watchdog_base_1ms: bool,
    /// The highest rate that its GSD lists.
    fastest: Option<Rate>,
    max_tsdr: [u16; RATES.len()],
    min_tsdr: u8,

    /// `None` while it waits for parameters.
    owner: Option<Owner>,
    /// The fault bits of the diagnosis. They last until the next parameters.
    faults: u8,
    /// The user parameters last received.
    parameters: Buffer,
    /// The configuration last received.
    offered: Buffer,
    /// The configuration last accepted.
    configuration: Buffer,
    exchange: Exchange,
    changes: Changes,
    /// Global_Control commands that it has yet to obey, oldest first.
    commands: ArrayVec<GlobalControl, 4>,

    pub(super) reply: FrameBytes,
    /// The master and the frame count bit of a request that would be a retry, and get `reply` again.
    retry: Option<(u8, bool)>,
    /// What the request that was just answered still asks for.
    duty: Option<Duty>,
    /// The gateway has yet to hear that data exchange began.
    entered: bool,
    news: Option<News>,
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
    pub(super) fn new(slot: usize, description: &Description<'_>) -> Self {
        // At a rate that the GSD does not list, the longest delay is the most that it promises at any.
        let listed = description.max_tsdr.into_iter().filter(|&bits| bits != 0);
        let most = listed.max().unwrap_or(u16::MAX);
        let mut station = Self {
            slot,
            address: description.address,
            ident: description.ident,
            fail_safe: description.fail_safe,
            supported: Modes {
                sync: description.sync,
                freeze: description.freeze,
            },
            watchdog_base_1ms: description.watchdog_base_1ms,
            fastest: description.fastest(),
            max_tsdr: description
                .max_tsdr
                .map(|bits| if bits == 0 { most } else { bits }),
            min_tsdr: MIN_TSDR,
            owner: None,
            faults: 0,
            parameters: Buffer::EMPTY,
            offered: Buffer::EMPTY,
            configuration: Buffer::EMPTY,
            exchange: Exchange::IDLE,
            changes: Changes::NONE,
            commands: ArrayVec::new(),
            reply: FrameBytes::EMPTY,
            retry: None,
            duty: None,
            entered: false,
            news: None,
        };
        station.configuration.set(description.configuration);
        station
    }

    pub(super) fn delays(&self, rate: Rate) -> Delays {
        Delays {
            min_tsdr: self.min_tsdr,
            max_tsdr: self.max_tsdr[rate.index()],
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

    /// Keeps a command for [`catch_up`](Self::catch_up), if it is the owner's and for its groups.
    pub(super) fn take_command(&mut self, control: GlobalControl, gateways: &mut impl Gateways) {
        let is_meant = self
            .owned_by(control.master)
            .is_some_and(|owner| control.groups == 0 || control.groups & owner.groups != 0);
        if !is_meant {
            return;
        }
        if self.commands.is_full() {
            self.catch_up(gateways);
        }
        self.commands.push(control);
    }

    /// Obeys the commands that it has kept.
    pub(super) fn catch_up(&mut self, gateways: &mut impl Gateways) {
        while let Some(control) = self.commands.pop_at(0) {
            let snapshot = gateways.snapshot(self.slot);
            self.follow(snapshot);
            if let Some(owner) = &self.owner {
                let inputs = (owner.state == State::Exchanging).then_some(&*snapshot.inputs);
                self.exchange.obey(control.command, owner.modes, inputs);
            }
            self.flush(gateways);
        }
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
        self.catch_up(gateways);
        self.follow(gateways.snapshot(self.slot));
        self.retry = None;
        if self.owner.is_some() {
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
            if let Some(outputs) = self.exchange.take_report() {
                report(outputs);
            }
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
        let Some(owner) = &mut self.owner else {
            return;
        };
        match snapshot.verdict {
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
