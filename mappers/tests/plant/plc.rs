//! A DP master that retries, restarts and goes to Clear, with a program that never rests.

use std::time::{Duration, Instant};

use busway_profibus::internal::{Frame, Framer, Piece, Rate, Time, sap};
use fastrand::Rng;

use crate::bench::ms;
use crate::busway::DP_LINE;
use crate::program::{Program, announcement};
use crate::scenario::{Kind, Scenario};
use crate::wire::Wire;

const SLOT_TIME: Duration = ms(120);
const CYCLE: Duration = ms(8);
const ATTEMPTS: u8 = 4;
/// 700 ms. The master tells its state within three times that.
const WATCHDOG: [u8; 2] = [70, 1];
const LONGEST_SECRECY_MS: u64 = 1500;
/// For this long, outputs change faster than the Modbus line can carry them.
const FRENZY: Duration = ms(4000);

pub(crate) struct Plc<'a> {
    scenario: &'a Scenario,
    pub(crate) program: Program,
    rng: Rng,
    framer: Framer,
    /// The moment from which the framer counts.
    epoch: Instant,
    step: Step,
    /// The request that awaits its reply, and how often it was sent.
    pending: Option<(Vec<u8>, u8)>,
    due: Instant,
    restless: bool,
    clear: bool,
    /// Clear is announced and sent as zeros, as by a master without fail-safe.
    announces: bool,
    /// After a start-up it says nothing of its state until then, unless that changes.
    secret_until: Instant,
    frenzy_until: Instant,
    /// The inputs of the latest reply.
    pub(crate) inputs: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Find,
    Parameters,
    Configuration,
    Verdict,
    Exchange,
}

fn framer() -> Framer {
    Framer::new(Rate::of(DP_LINE.baud).unwrap())
}

impl<'a> Plc<'a> {
    pub(crate) fn new(now: Instant, scenario: &'a Scenario, mut rng: Rng) -> Self {
        Self {
            scenario,
            program: Program::new(scenario),
            announces: rng.bool(),
            rng,
            framer: framer(),
            epoch: now,
            step: Step::Find,
            pending: None,
            due: now,
            restless: true,
            clear: false,
            secret_until: now,
            frenzy_until: now,
            inputs: Vec::new(),
        }
    }

    pub(crate) fn due(&self) -> Instant {
        let silence = self.framer.poll_timeout();
        silence.map_or(self.due, |at| {
            self.due.min(self.epoch + Duration::from_nanos(at.0))
        })
    }

    fn time(&self, now: Instant) -> Time {
        Time((now - self.epoch).as_nanos() as u64)
    }

    /// Stops making trouble, and gives each output a last value.
    pub(crate) fn calm_down(&mut self, now: Instant) {
        self.restless = false;
        self.clear = false;
        self.secret_until = now;
        for output in 0..self.scenario.kinds.len() {
            self.program.change(self.scenario, output);
        }
    }

    pub(crate) fn is_exchanging(&self) -> bool {
        self.step == Step::Exchange
    }

    pub(crate) fn act(&mut self, now: Instant, [out, back]: &mut [Wire; 2]) {
        while let Some(input) = back.receive(now) {
            match input {
                Some(bytes) => _ = self.framer.push(self.time(now), &bytes),
                None => self.framer.push_damaged(self.time(now)),
            }
            self.take_replies(now);
        }
        self.take_replies(now);
        if now < self.due {
            return;
        }
        let gave_up = self
            .pending
            .as_ref()
            .is_some_and(|(_, attempts)| *attempts == ATTEMPTS);
        if gave_up || (self.restless && self.rng.u16(..2500) == 0) {
            return self.restart(now);
        }
        let (frame, attempts) = self
            .pending
            .take()
            .unwrap_or_else(|| (self.next_request(now), 0));
        // It has no acknowledgement, so no slave could be right if it were lost.
        if self.announces && attempts == 0 && now >= self.secret_until {
            out.send_intact(now, &announcement(self.clear));
        }
        out.send(now + DP_LINE.characters(frame.len()) + ms(1), &frame);
        self.pending = Some((frame, attempts + 1));
        self.framer = framer();
        self.due = now + SLOT_TIME;
    }

    /// Starts over, in either state, and now and then with new parameters.
    fn restart(&mut self, now: Instant) {
        self.step = Step::Find;
        self.pending = None;
        self.inputs.clear();
        self.due = now + ms(self.rng.u64(100..2000));
        if self.restless {
            self.clear = self.rng.bool();
            self.program.variant ^= usize::from(self.rng.u8(..4) == 0);
            self.secret_until = self.due + ms(self.rng.u64(..LONGEST_SECRECY_MS));
        }
    }

    fn next_request(&mut self, now: Instant) -> Vec<u8> {
        match self.step {
            Step::Find => self.program.first_request(),
            Step::Parameters => self.program.parameters(self.scenario, WATCHDOG),
            Step::Configuration => self.program.configuration(self.scenario),
            Step::Verdict => self.program.request(Some(sap::SLAVE_DIAG), &[]),
            Step::Exchange => {
                if self.restless {
                    self.run_program(now);
                }
                let outputs = match (self.clear, self.announces) {
                    (false, _) => self.program.outputs(self.scenario),
                    (true, true) => self.program.zeros(self.scenario),
                    (true, false) => Vec::new(),
                };
                self.program.request(None, &outputs)
            }
        }
    }

    fn run_program(&mut self, now: Instant) {
        if self.rng.u16(..if self.clear { 60 } else { 900 }) == 0 {
            self.clear ^= true;
            self.secret_until = now;
        }
        if self.rng.u16(..6000) == 0 {
            self.frenzy_until = now + FRENZY;
        }
        let is_frantic = now < self.frenzy_until;
        for (output, &kind) in self.scenario.kinds.iter().enumerate() {
            if is_frantic || self.rng.u8(..30) == 0 {
                self.program.change(self.scenario, output);
            }
            let is_acknowledged = |status: &u8| (status & 0x40 != 0) == self.program.bit(output);
            let inverts = match kind {
                Kind::Pulse => {
                    self.rng
                        .u8(..if self.program.bit(output) { 10 } else { 40 })
                        == 0
                }
                // Only the first output inverts WD, which all share.
                Kind::Handshake if output > 0 => false,
                Kind::Handshake if is_frantic => self.rng.bool(),
                Kind::Handshake => {
                    self.inputs.first().is_some_and(is_acknowledged) && self.rng.u8(..40) == 0
                }
                _ => false,
            };
            if inverts {
                self.program.change(self.scenario, output);
                self.program.invert(self.scenario, output);
            }
        }
    }

    fn take_replies(&mut self, now: Instant) {
        while let Some(piece) = self.framer.next(self.time(now)) {
            let Piece::Frame { frame, .. } = piece else {
                continue;
            };
            let reply = match frame {
                Frame::Telegram(telegram) => Some((telegram.control, telegram.data.to_vec())),
                Frame::ShortAck if matches!(self.step, Step::Parameters | Step::Configuration) => {
                    None
                }
                _ => continue,
            };
            if self.pending.take().is_none() {
                continue;
            }
            self.due = now + CYCLE;
            self.step = match (self.step, reply) {
                (Step::Find, _) => Step::Parameters,
                (Step::Parameters, _) => Step::Configuration,
                (Step::Configuration, _) => Step::Verdict,
                // Without Prm_Req, the station is ready or about to be.
                (Step::Verdict, Some((_, diagnosis)))
                    if diagnosis.get(1).is_some_and(|flags| flags & 1 == 0) =>
                {
                    if diagnosis[0] & 2 == 0 {
                        Step::Exchange
                    } else {
                        Step::Verdict
                    }
                }
                (Step::Exchange, Some((0x08 | 0x0A, inputs))) => {
                    self.inputs = inputs;
                    Step::Exchange
                }
                _ => return self.restart(now),
            };
        }
    }
}
