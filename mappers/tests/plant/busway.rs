//! The product's state machines, joined as its threads and shells join them, under the oracle's eye.

use std::fmt::Arguments;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use busway_core::internal::{Gateway, Next};
use busway_core::mapper::Row;
use busway_core::role::{
    Access, Failure, Line, Parity, Reply, Report, Request, Snapshot, Station, StationAddress,
};
use busway_modbus::internal::{Action, Master, Session, Timing};
use busway_profibus::internal::{Gateways, Note, Rate, Responder};

use crate::bench::{access, ms};
use crate::neighbour::Neighbour;
use crate::oracle::Oracle;
use crate::program::STATION;
use crate::scenario::{READS, Scenario};
use crate::witness::Witness;

pub(crate) const DP_LINE: Line = Line::new(187_500, Parity::Even);
static IS_TRACED: LazyLock<bool> = LazyLock::new(|| crate::setting("PLANT_TRACE", 0) != 0);
const TICK: Duration = ms(250);
const STOP_LIMIT: Duration = ms(10_000);

pub(crate) struct Busway<'a> {
    scenario: &'a Scenario,
    pub(crate) oracle: Oracle<'a>,
    witness: Witness,
    pub(crate) life: Life,
    /// How many gateways have been started.
    generation: usize,
    responder: Responder,
    behind: BehindStation,
    pub(crate) neighbour: Option<Neighbour>,
    /// The times of the bus's own settings, and of those that the line has now.
    timing: Timing,
    present_timing: Timing,
    pub(crate) session: Session,
    /// The request that the session has.
    pub(crate) asked: Option<Request>,
    request_due: Option<Instant>,
    born: Instant,
    /// When a stop or a reload may give up.
    stop_limit: Instant,
    tick: Instant,
    /// The gateway is new. Unless a neighbour has kept it, so is the driver, which opens its link.
    pub(crate) is_new_gateway: bool,
    /// How many frames have been sent, and how many requests have ended.
    pub(crate) transactions: u64,
    pub(crate) ended: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Life {
    Running,
    Reloading,
    Stopping,
    Stopped,
}

struct BehindStation {
    gateway: Gateway,
    now: Instant,
    frames: Vec<Vec<u8>>,
}

impl Gateways for BehindStation {
    fn snapshot(&mut self, _: StationAddress) -> Snapshot {
        self.gateway.snapshot()
    }

    fn report(&mut self, _: StationAddress, report: Report<'_>) {
        self.gateway.handle_report(self.now, report);
    }

    fn note(&mut self, note: Note<'_>) {
        if let Note::Frame(bytes) = note {
            self.frames.push(bytes.to_vec());
        }
    }
}

impl<'a> Busway<'a> {
    pub(crate) fn new(now: Instant, scenario: &'a Scenario, timing: Timing) -> Self {
        let mut busway = Self {
            scenario,
            oracle: Oracle::new(now, scenario),
            witness: Witness::default(),
            life: Life::Running,
            generation: 0,
            responder: Responder::new(now, Rate::of(DP_LINE.baud), None),
            behind: BehindStation {
                gateway: Gateway::new(scenario.plans[0].clone(), now),
                now,
                frames: Vec::new(),
            },
            neighbour: scenario
                .neighbour
                .clone()
                .map(|plan| Neighbour::new(now, plan)),
            timing,
            present_timing: timing,
            session: Session::new(now, Master::new(timing)),
            asked: None,
            request_due: None,
            born: now,
            stop_limit: now,
            tick: now,
            is_new_gateway: true,
            transactions: 0,
            ended: 0,
        };
        busway.attach(now);
        busway
    }

    /// Begins a reload that changes a setting of the gateway.
    pub(crate) fn reload(&mut self, now: Instant) {
        let successor = &self.scenario.plans[self.generation % 2];
        self.behind.gateway.shut_down(now, Some(successor));
        self.life = Life::Reloading;
        self.lose_owner(now);
    }

    pub(crate) fn stop(&mut self, now: Instant) {
        self.behind.gateway.shut_down(now, None);
        self.life = Life::Stopping;
        self.lose_owner(now);
    }

    /// Starts the next gateway: after a reload, or as a new process.
    pub(crate) fn start(&mut self, now: Instant) {
        let plan = self.scenario.plans[self.generation % 2].clone();
        self.behind.gateway = Gateway::new(plan, now);
        if self.neighbour.is_none() {
            self.session = Session::new(now, Master::new(self.timing));
            self.asked = None;
        }
        self.attach(now);
    }

    fn attach(&mut self, now: Instant) {
        self.generation += 1;
        self.life = Life::Running;
        self.is_new_gateway = true;
        self.oracle.gateway_starts(now);
        if self.scenario.has_plc() {
            let identity = self.scenario.plans[0].blueprint.identity();
            let mut station = Station::new(StationAddress::new(STATION).unwrap(), "g", identity);
            station.serial = self.generation as u64;
            self.responder.set_stations(vec![station]);
        }
    }

    fn lose_owner(&mut self, now: Instant) {
        self.stop_limit = now + STOP_LIMIT;
        self.witness = Witness::default();
        self.oracle.owner_leaves();
    }

    /// Takes bytes from the DP line, or with `None` a damaged character.
    pub(crate) fn hear_plc(&mut self, now: Instant, bytes: Option<&[u8]>) {
        self.behind.now = now;
        match bytes {
            Some(bytes) => self.responder.handle_bytes(now, bytes, &mut self.behind),
            None => self.responder.handle_damage(now, &mut self.behind),
        }
    }

    /// Runs the station. Returns its reply, if one is due.
    pub(crate) fn answer_plc(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.behind.now = now;
        self.responder.handle_timeout(now, &mut self.behind);
        let reply = self.responder.poll_transmit(now, &mut self.behind);
        self.responder.flush(&mut self.behind);
        for frame in self.behind.frames.drain(..) {
            if self.life == Life::Running {
                self.witness.handle_frame(now, &frame, &mut self.oracle);
            }
        }
        self.witness.handle_time(now, &mut self.oracle);
        reply.map(|reply| reply.bytes().to_vec())
    }

    /// A SCADA writes an output.
    pub(crate) fn scada_writes(&mut self, now: Instant, output: usize, value: u16) {
        let access = access(16, (READS.len() + 2 * output) as u16, 2);
        if self.serve(now, 1, access, &u32::from(value).to_be_bytes()) == Reply::Written {
            self.oracle.scada_writes(output, value);
        }
    }

    pub(crate) fn serve(&mut self, now: Instant, bus: usize, access: Access, data: &[u8]) -> Reply {
        match self.life {
            Life::Stopped => Reply::Failed(Failure::Unavailable),
            _ => self.behind.gateway.serve(now, bus, access, data),
        }
    }

    /// Runs the gateway and its Modbus master. Returns the next thing to do on the line; after
    /// sending a frame, tell the session.
    pub(crate) fn poll_line(&mut self, now: Instant) -> Option<Action> {
        if self.tick <= now {
            self.tick = now + TICK;
            self.behind.gateway.handle_tick(now);
        }
        self.request_due = None;
        loop {
            self.follow_stop(now);
            if self.life == Life::Stopped || self.is_new_gateway {
                return None;
            }
            if self.session.free_at().is_none() {
                self.oracle.restart_unread_clock(now);
            }
            self.session.handle_timeout(now);
            while self.session.poll_note().is_some() {}
            if let Some(action) = self.session.poll_action(now) {
                if let Action::Send(_) = action {
                    self.note_frame(now);
                }
                return Some(action);
            }
            if let Some(reply) = self.session.poll_reply() {
                let request = self.asked.take().unwrap();
                self.trace(
                    now,
                    format_args!(
                        "{reply:?} for {} of slave {}",
                        request.access, request.slave
                    ),
                );
                self.ended += 1;
                if let Some(neighbour) = &mut self.neighbour
                    && neighbour.take_reply(now, &mut self.behind.gateway, &reply)
                {
                    self.oracle.neighbours_request_ends(&reply);
                    continue;
                }
                self.oracle.request_ends(&request, &reply);
                self.behind.gateway.handle_reply(now, 0, reply);
            } else if !self.take_request(now) {
                return None;
            }
        }
    }

    fn take_request(&mut self, now: Instant) -> bool {
        if self.asked.is_some() {
            return false;
        }
        self.request_due = self.session.free_at().filter(|&free| free > now);
        if self.request_due.is_some() {
            return false;
        }
        let next = match &mut self.neighbour {
            Some(neighbour) => neighbour.next_request(now, &mut self.behind.gateway),
            None => self.behind.gateway.next_request(now, 0),
        };
        match next {
            Next::Send(request) => {
                self.oracle.request_is_chosen(now, &request);
                self.switch_line(now, &request);
                self.session.submit(now, &request);
                self.asked = Some(request);
            }
            Next::At(due) => {
                assert!(
                    due > now,
                    "a request that is due and not given would make the driver spin"
                );
                self.request_due = Some(due);
            }
            Next::Nothing => {}
        }
        self.asked.is_some()
    }

    /// On a shared line, each gateway has its own settings.
    fn switch_line(&mut self, now: Instant, request: &Request) {
        let wanted = request
            .line
            .map_or(self.timing, |line| Timing::serial(line, None));
        if self.neighbour.is_some() && wanted != self.present_timing {
            self.present_timing = wanted;
            self.session.set_timing(now, wanted);
        }
    }

    fn trace(&self, now: Instant, words: Arguments<'_>) {
        if *IS_TRACED {
            println!(
                "{:9.3} {:?}: {words}",
                (now - self.born).as_secs_f64(),
                self.life
            );
        }
    }

    fn note_frame(&mut self, now: Instant) {
        let Request {
            slave,
            access,
            data,
            ..
        } = self.asked.as_ref().unwrap();
        self.trace(now, format_args!("{access} of slave {slave} {data:?}"));
        if self.neighbour.as_ref().is_some_and(|other| other.has_line) {
            return self
                .oracle
                .check_nothing_waits(now, self.asked.as_ref().unwrap());
        }
        if self.oracle.is_unread() {
            self.check_status(now);
        }
        self.transactions += 1;
        let scans_without_plc = matches!(self.scenario.profile, "native" | "digigate");
        let is_scanning =
            self.life == Life::Running && (scans_without_plc || self.witness.is_exchanging());
        self.oracle
            .request_leaves(now, self.asked.as_ref().unwrap(), is_scanning);
    }

    fn follow_stop(&mut self, now: Instant) {
        let is_stopping = matches!(self.life, Life::Reloading | Life::Stopping);
        if !is_stopping || !self.behind.gateway.poll_stopped(now) {
            return;
        }
        let handover = self.behind.gateway.finish(now);
        if self.life == Life::Stopping {
            self.oracle.process_ends(now < self.stop_limit);
            self.responder.set_stations(Vec::new());
            self.life = Life::Stopped;
            return;
        }

        if now >= self.stop_limit {
            self.oracle.reload_runs_out();
        }
        self.start(now);
        if let Some(handover) = handover {
            self.behind.gateway.take_over(now, handover);
        }
    }

    /// When something is next due.
    pub(crate) fn due(&self) -> Instant {
        let line = self
            .session
            .poll_timeout()
            .filter(|_| self.life != Life::Stopped);
        let times = [line, self.request_due, self.responder.poll_timeout()];
        times.into_iter().flatten().fold(self.tick, Instant::min)
    }

    pub(crate) fn owes_writes(&mut self, now: Instant) -> bool {
        self.life != Life::Stopped && self.behind.gateway.owes_writes(now)
    }

    pub(crate) fn is_exchanging(&self) -> bool {
        self.witness.is_exchanging()
    }

    pub(crate) fn inputs(&self) -> Vec<u8> {
        self.behind.gateway.snapshot().inputs().to_vec()
    }

    /// Checks what the status shows, and returns its rows.
    pub(crate) fn check_status(&mut self, now: Instant) -> Vec<Row> {
        if self.life == Life::Stopped {
            return Vec::new();
        }
        let rows = self.behind.gateway.status(now, [false; 3]).rows();
        let is_reading = self.witness.is_exchanging() && self.witness.has_read;
        self.oracle.check_rows(now, &rows, is_reading);
        rows
    }
}
