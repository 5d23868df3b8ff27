//! The board's end of a session: takes the host's frames in, and obeys them.

use busway_dp::internal::{Departure, MAX_DATA, MAX_DIAGNOSIS, Rate, Span, Time, Tuner, Verdict};

use super::gateways::{CAPACITY, RemoteGateways};
use super::hardware::{Hardware, PACKET};
use super::line::Line;
use crate::link::frame::{Decoder, Garbled};
use crate::link::message::{
    Counters, Ending, FromBoard, Hello, LINK_VERSION, Session, ToBoard, read,
};

/// How many bytes one step decodes.
const INSTALMENT: usize = 16;
const HELLO_INTERVAL: Span = Span::millis(20);
const HIGHEST_ADDRESS: u8 = 126;

/// The bytes from the host.
pub(super) struct Inbox {
    /// `packet[taken..filled]` is yet to be decoded.
    taken: usize,
    filled: usize,
    /// The decoder has a whole frame, which waits for a step of its own.
    has_frame: bool,
    packet: [u8; PACKET],
    decoder: Decoder,
}

/// What the board knows of its host.
pub(super) struct Host {
    session: Option<Running>,
    ending: Ending,
    hello_at: Time,
    /// Whose counters are due: a bit for each slot, and then one for the line.
    pub(super) counters_due: u32,
}

struct Running {
    id: u32,
    timeout: Span,
    heard_at: Time,
    next_sequence: u8,
    /// The rate that the host was last told.
    baud: Option<u32>,
}

impl Inbox {
    pub(super) fn new() -> Self {
        Self {
            taken: 0,
            filled: 0,
            has_frame: false,
            packet: [0; PACKET],
            decoder: Decoder::default(),
        }
    }

    /// Fetches a packet, decodes an instalment, or has `host` obey a frame.
    #[inline(never)]
    pub(super) fn step(
        &mut self,
        host: &mut Host,
        line: &mut Line<'_>,
        gateways: &mut RemoteGateways<'_>,
        hardware: &mut impl Hardware,
    ) {
        if self.has_frame {
            self.has_frame = false;
            let obeyed = host.obey(self.decoder.frame(), line, gateways, hardware);
            if obeyed.is_err() {
                host.end(Ending::Garbage, line, gateways);
            }
        } else if self.taken < self.filled {
            let end = self.filled.min(self.taken + INSTALMENT);
            let mut instalment = &self.packet[self.taken..end];
            let decoded = self.decoder.pull(&mut instalment);
            self.taken = end - instalment.len();
            match decoded {
                Some(Ok(_)) => self.has_frame = true,
                Some(Err(Garbled)) => host.end(Ending::Garbage, line, gateways),
                None => {}
            }
        } else {
            self.taken = 0;
            self.filled = hardware.read_link(&mut self.packet);
        }
    }
}

impl Host {
    pub(super) fn new(ending: Ending) -> Self {
        Self {
            session: None,
            ending,
            hello_at: Time(0),
            counters_due: 0,
        }
    }

    pub(super) fn is_there(&self) -> bool {
        self.session.is_some()
    }

    /// Ends the session, if there is one. Without a host the inputs would freeze, so every station goes.
    #[inline(never)]
    pub(super) fn end(
        &mut self,
        why: Ending,
        line: &mut Line<'_>,
        gateways: &mut RemoteGateways<'_>,
    ) {
        if self.session.take().is_none() {
            return;
        }
        for slot in 0..CAPACITY {
            line.stations.remove(slot);
        }
        line.stations.leave_all(Departure::LinkDown, gateways);
        gateways.outbox.clear();
        gateways.wants_traffic = false;
        self.ending = why;
        self.hello_at = Time(0);
        self.counters_due = 0;
    }

    /// Lets time pass: gives up on a silent host, and tells it of the rate and of the board.
    #[inline(never)]
    pub(super) fn tend(&mut self, line: &mut Line<'_>, gateways: &mut RemoteGateways<'_>) {
        let now = line.quiet_at();
        if let Some(session) = &mut self.session {
            if now.since(session.heard_at) > session.timeout {
                return self.end(Ending::HostSilent, line, gateways);
            }
            let tuner = &line.tuner;
            let baud = if tuner.is_searching() {
                0
            } else {
                tuner.rate().baud()
            };
            if session.baud != Some(baud) && gateways.outbox.push(&FromBoard::Rate(baud)) {
                session.baud = Some(baud);
                return;
            }
        }
        if now >= self.hello_at && gateways.outbox.is_idle() {
            self.say_hello(now, gateways);
        }
    }

    fn say_hello(&mut self, now: Time, gateways: &mut RemoteGateways<'_>) {
        self.hello_at = now + HELLO_INTERVAL;
        gateways.outbox.push_urgent(&FromBoard::Hello(Hello {
            link_version: LINK_VERSION,
            session: self.session.as_ref().map_or(0, |session| session.id),
            ending: self.ending,
            capacity: CAPACITY as u8,
            firmware: env!("CARGO_PKG_VERSION"),
        }));
    }

    #[inline(never)]
    fn obey(
        &mut self,
        (sequence, message): (u8, &[u8]),
        line: &mut Line<'_>,
        gateways: &mut RemoteGateways<'_>,
        hardware: &mut impl Hardware,
    ) -> Result<(), Garbled> {
        let message = read::<ToBoard<'_>>(message).ok_or(Garbled)?;
        if let ToBoard::Start(session) = message {
            self.start(&session, line, gateways, hardware)?;
        } else if self.session.as_ref().ok_or(Garbled)?.next_sequence != sequence {
            return Err(Garbled);
        }
        if let Some(session) = &mut self.session {
            session.next_sequence = sequence.wrapping_add(1);
            session.heard_at = line.quiet_at();
        }

        match message {
            ToBoard::Start(_) => {}
            ToBoard::Stop => self.end(Ending::Stopped, line, gateways),
            ToBoard::Ping { statistics } => {
                require(gateways.outbox.push_urgent(&FromBoard::Pong))?;
                if statistics {
                    self.counters_due = (2 << CAPACITY) - 1;
                }
            }
            ToBoard::Station {
                slot,
                generation,
                description,
            } => {
                let slot = checked(slot)?;
                require(description.address <= HIGHEST_ADDRESS)?;
                require(description.configuration.len() <= MAX_DATA)?;
                line.stations.insert(slot, &description);
                gateways.reset(slot, generation);
            }
            ToBoard::Remove { slot } => line.stations.remove(checked(slot)?),
            ToBoard::Snapshot(snapshot) => {
                let slot = checked(snapshot.slot)?;
                require(snapshot.inputs.len().max(snapshot.output_len.into()) <= MAX_DATA)?;
                require(snapshot.diagnosis.len() <= MAX_DIAGNOSIS)?;
                line.stations.keep_frozen(slot, gateways);
                if gateways.adopt(&snapshot) == Verdict::Unconfigured {
                    // The host learns from this report that no more outputs are on their way.
                    line.stations.release(slot, gateways);
                }
            }
            ToBoard::SelfTest => {
                // The test takes milliseconds, during which no request is answered.
                require((0..CAPACITY).all(|slot| line.stations.is_exchanging(slot).is_none()))?;
                let result = FromBoard::SelfTest(hardware.self_test());
                require(gateways.outbox.push_urgent(&result))?;
            }
        }
        Ok(())
    }

    fn start(
        &mut self,
        session: &Session,
        line: &mut Line<'_>,
        gateways: &mut RemoteGateways<'_>,
        hardware: &mut impl Hardware,
    ) -> Result<(), Garbled> {
        let fixed = Rate::of(session.baud);
        require(session.id != 0 && (fixed.is_some() || session.baud == 0))?;
        self.end(Ending::Stopped, line, gateways);

        let now = line.quiet_at();
        // A search goes on without a host, and need not start over for one.
        if fixed != line.tuner.fixed() {
            line.tuner = Tuner::new(now, fixed);
            line.follow_tuner(hardware);
        }
        gateways.counters = Counters::default();
        gateways.wants_traffic = session.traffic;
        self.session = Some(Running {
            id: session.id,
            timeout: Span::millis(session.timeout_ms.into()),
            heard_at: now,
            next_sequence: 0,
            baud: None,
        });
        self.say_hello(now, gateways);
        Ok(())
    }
}

fn require(condition: bool) -> Result<(), Garbled> {
    if condition { Ok(()) } else { Err(Garbled) }
}

fn checked(slot: u8) -> Result<usize, Garbled> {
    require(usize::from(slot) < CAPACITY)?;
    Ok(slot.into())
}
