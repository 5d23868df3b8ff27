//! The board's work on the DP line: from symbols to requests, and from those to replies in time.

use busway_dp::internal::{
    Delays, Frame, Heard, Rate, Receiver, Span, Station, Stations, Telegram, Time, Tuner,
};

use super::gateways::{CAPACITY, RemoteGateways, count};
use super::hardware::Hardware;
use crate::link::message::TrafficKind;

/// A reply may have to wait this long for the clock's next tick.
const CLOCK_TICK: Span = Span::micros(1);
/// About the longest that a step of other work takes.
const STEP_NS: u32 = 12_000;
const CHARACTER_BITS: u32 = 11;
/// This many symbols can come while the ones before are taken, even if the board is not behind.
const NO_BACKLOG: usize = 3;
/// The characters of a Data_Exchange request with one byte.
const SHORT_REQUEST: u8 = 10;

type Slots<'a> = &'a mut [Station; CAPACITY];

#[repr(C)] // The small fields come first, where a small CPU reaches them in one step.
pub(super) struct Line<'a> {
    timing: Timing,
    pub(super) tuner: Tuner,
    receiver: Receiver,
    pub(super) stations: Stations<Slots<'a>>,
}

/// The times of the line. They are kept, since a Cortex-M0+ cannot divide.
struct Timing {
    rate: Rate,
    /// Rounded up.
    bit_ns: u32,
    /// How many characters can come during a step of other work.
    step_characters: u8,
    /// When the line was last looked at and no frame had ended. The next one ends after that.
    quiet_at: Time,
    /// A transceiver that listens while it sends may bring the latest reply back.
    expects_echo: bool,
}

impl<'a> Line<'a> {
    pub(super) fn new(hardware: &mut impl Hardware, slots: Slots<'a>) -> Self {
        let tuner = Tuner::new(hardware.now(), None);
        Self {
            receiver: Receiver::NEW,
            timing: Timing::start(tuner.rate(), hardware),
            tuner,
            stations: Stations::new(slots),
        }
    }

    /// Sets the hardware to the tuner's rate.
    pub(super) fn follow_tuner(&mut self, hardware: &mut impl Hardware) {
        if self.timing.rate != self.tuner.rate() {
            self.timing = Timing::start(self.tuner.rate(), hardware);
        }
    }

    /// Takes what the line has brought, up to the end of a frame. Returns whether there is time for
    /// a step of other work.
    #[inline(always)]
    pub(super) fn poll(
        &mut self,
        hardware: &mut impl Hardware,
        gateways: &mut RemoteGateways<'_>,
    ) -> bool {
        let now = hardware.now();
        let symbols = hardware.symbols();
        let count = symbols.len();
        if count > 0 {
            if let Some(taken) = self.receiver.scan(symbols) {
                hardware.drop_symbols(taken);
                self.take_heard(hardware, gateways);
                return false;
            }
            hardware.drop_symbols(count);
        }
        self.timing.quiet_at = now;
        if count > 0 && hardware.symbols().len() > NO_BACKLOG {
            return false;
        }
        let is_ours = |address: u8| self.stations.listens_to(address);
        !self
            .receiver
            .is_near_end(self.timing.step_characters, is_ours)
    }

    /// When the line last had no new frame: the present, for all other work.
    pub(super) fn quiet_at(&self) -> Time {
        self.timing.quiet_at
    }

    #[inline(always)]
    fn take_heard(&mut self, hardware: &mut impl Hardware, gateways: &mut RemoteGateways<'_>) {
        let expects_echo = core::mem::take(&mut self.timing.expects_echo);
        let (frame, bytes, after_pause) = match self.receiver.take() {
            Heard::Frame {
                frame,
                bytes,
                after_pause,
            } => (frame, bytes, after_pause),
            Heard::Noise(bytes) => {
                self.tuner.handle_noise(self.timing.quiet_at);
                count(&mut gateways.counters.dropped_bytes, bytes.len());
                return gateways.hear(TrafficKind::Noise, bytes, false, &self.tuner);
            }
        };
        self.tuner.handle_frame(self.timing.quiet_at, &frame);
        match frame {
            Frame::Token { .. } => self
                .timing
                .hear(bytes, true, &self.tuner, hardware, gateways),
            Frame::Telegram(request) if request.is_request() && after_pause => {
                let mut server = Server {
                    timing: &mut self.timing,
                    tuner: &self.tuner,
                    stations: &mut self.stations,
                };
                server.serve(&request, bytes, hardware, gateways);
            }
            _ if expects_echo => {}
            _ => self
                .timing
                .hear(bytes, false, &self.tuner, hardware, gateways),
        }
    }
}

/// All of the line but its receiver, which holds the request.
struct Server<'a, 'm> {
    timing: &'a mut Timing,
    tuner: &'a Tuner,
    stations: &'a mut Stations<Slots<'m>>,
}

impl Server<'_, '_> {
    /// The reply goes first, and everything else after it.
    #[inline(never)]
    fn serve(
        &mut self,
        request: &Telegram<'_>,
        bytes: &[u8],
        hardware: &mut impl Hardware,
        gateways: &mut RemoteGateways<'_>,
    ) {
        let now = hardware.now();
        let mut is_sent = false;
        if !hardware.is_sending()
            && let Some(delays) = self.stations.answer(now, request, self.tuner, gateways)
        {
            let reply = self.stations.reply();
            is_sent = self.timing.send(now, reply, delays, hardware, gateways);
            self.stations.act(now, request, gateways);
        }
        self.timing
            .hear(bytes, false, self.tuner, hardware, gateways);
        if is_sent {
            gateways.show(TrafficKind::Sent, self.stations.reply(), false);
        }
    }
}

impl Timing {
    fn start(rate: Rate, hardware: &mut impl Hardware) -> Self {
        hardware.set_rate(rate);
        let bit_ns = 1_000_000_000_u32.div_ceil(rate.baud());
        Self {
            rate,
            bit_ns,
            step_characters: STEP_NS.div_ceil(CHARACTER_BITS * bit_ns) as u8,
            quiet_at: hardware.now(),
            expects_echo: false,
        }
    }

    /// Counts a frame, and shows it if there is time.
    #[inline(always)]
    fn hear(
        &self,
        bytes: &[u8],
        is_token: bool,
        tuner: &Tuner,
        hardware: &mut impl Hardware,
        gateways: &mut RemoteGateways<'_>,
    ) {
        // At the highest rate, what waits may be a whole request. Its reply comes before a capture.
        if gateways.wants_traffic
            && self.step_characters >= SHORT_REQUEST
            && hardware.symbols().len() > NO_BACKLOG
        {
            gateways.overhear(bytes);
        } else {
            gateways.hear(TrafficKind::Received, bytes, is_token, tuner);
        }
    }

    /// No count is above 16,383, the longest slot time, so this does not run over.
    fn bits(&self, count: u16) -> Span {
        Span((self.bit_ns * u32::from(count)).into())
    }

    /// Sends the reply to a request that was seen at `asked`, unless someone else speaks first.
    /// Returns whether it was sent.
    fn send(
        &mut self,
        asked: Time,
        reply: &[u8],
        delays: Delays,
        hardware: &mut impl Hardware,
        gateways: &mut RemoteGateways<'_>,
    ) -> bool {
        // A character is seen in the middle of its stop bit.
        let earliest = asked + self.bits(u16::from(delays.min_tsdr) + 1) + CLOCK_TICK;
        let now = loop {
            let now = hardware.now();
            // In this order, a character that ends meanwhile is seen by one of the two.
            let is_receiving = hardware.is_receiving();
            if hardware.has_characters() {
                count(&mut gateways.counters.dropped_replies, 1);
                return false;
            }
            if now >= earliest && !is_receiving {
                break now;
            }
        };
        hardware.send(reply);
        self.expects_echo = true;

        let turnaround = now.since(self.quiet_at);
        let counters = &mut gateways.counters;
        count(&mut counters.sent_bytes, reply.len());
        counters.turnarounds.add(turnaround);
        count(
            &mut counters.late_replies,
            usize::from(turnaround > self.bits(delays.max_tsdr.min(16_383))),
        );
        true
    }
}
