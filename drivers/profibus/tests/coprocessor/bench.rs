//! A board between a master and a host that the test plays.

use std::collections::VecDeque;
use std::io::Read;
use std::time::{Duration, Instant};

use busway_coprocessor::internal::*;
use busway_dp::internal::{Description, Rate, Symbol, Time, Verdict};
use busway_profibus::internal::{Connection, LinkError, Terms};

pub(crate) use crate::frames::{ACK, MASTER, PARAMETERS, SLAVE, frame, inputs, ms};

pub(crate) const TERMS: Terms = Terms {
    timeout: Duration::from_millis(50),
    rate: Some(Rate::SLOWEST),
    traffic: false,
};
/// What each look at the clock takes.
const TICK_NS: u64 = 2000;

#[derive(Default)]
pub(crate) struct Wires {
    nanoseconds: u64,
    pub(crate) symbols: Vec<Symbol>,
    pub(crate) sent: Vec<u8>,
    pub(crate) to_board: VecDeque<u8>,
    pub(crate) to_host: Vec<u8>,
    /// The host takes nothing from the link.
    pub(crate) is_blocked: bool,
}

pub(crate) struct Bench {
    pub(crate) board: Board<'static>,
    pub(crate) wires: Wires,
    pub(crate) host: Connection,
    /// The host neither reads nor writes.
    pub(crate) is_stalled: bool,
    pub(crate) error: Option<LinkError>,
    /// What the host has heard, but for the counters, which are added up.
    heard: Vec<String>,
    pub(crate) dropped_replies: u32,
    epoch: Instant,
    count_bit: bool,
}

impl Hardware for Wires {
    type Symbol = Symbol;

    fn now(&mut self) -> Time {
        self.nanoseconds += TICK_NS;
        Time(self.nanoseconds)
    }
    fn set_rate(&mut self, _: Rate) {}
    fn symbols(&mut self) -> &[Symbol] {
        &self.symbols
    }
    fn drop_symbols(&mut self, count: usize) {
        self.symbols.drain(..count);
    }
    fn has_characters(&mut self) -> bool {
        self.symbols.iter().any(|&symbol| symbol != Symbol::Pause)
    }
    fn is_receiving(&mut self) -> bool {
        false
    }
    fn is_sending(&mut self) -> bool {
        false
    }
    fn send(&mut self, frame: &[u8]) {
        self.sent.extend(frame);
    }
    fn poll_link(&mut self) -> bool {
        false
    }
    fn read_link(&mut self, packet: &mut [u8; PACKET]) -> usize {
        self.to_board.read(packet).unwrap()
    }
    fn write_link(&mut self, packet: &[u8]) -> usize {
        if self.is_blocked {
            return 0;
        }
        self.to_host.extend(packet);
        packet.len()
    }
    fn set_lamp(&mut self, _: bool) {}
    fn self_test(&mut self) -> SelfTest {
        SelfTest::Simulated
    }
}

pub(crate) fn new_board(wires: &mut Wires, reset: Ending) -> Board<'static> {
    let stations = Box::leak(Box::new(StationMemory::EMPTY));
    Board::new(wires, reset, stations, vec![0; 16_384].leak())
}

pub(crate) fn station(slot: u8, address: u8) -> ToBoard<'static> {
    ToBoard::Station {
        slot,
        generation: 0,
        description: Description {
            address,
            ident: 0x1234,
            fail_safe: true,
            sync: true,
            freeze: true,
            watchdog_base_1ms: false,
            max_tsdr: [60; 10],
            configuration: &[0x31],
        },
    }
}

pub(crate) fn snapshot(answered: u32, inputs: &[u8]) -> ToBoard<'_> {
    ToBoard::Snapshot(StationSnapshot {
        slot: 0,
        answered,
        verdict: Verdict::Accepted,
        alarm: false,
        output_len: 2,
        inputs,
        diagnosis: &[],
    })
}

pub(crate) fn symbols(bytes: &[u8]) -> Vec<Symbol> {
    bytes.iter().copied().map(Symbol::Byte).collect()
}

impl Bench {
    /// A session with one station, which has no master yet.
    pub(crate) fn new(terms: Terms) -> Self {
        let mut wires = Wires::default();
        let epoch = Instant::now();
        let mut bench = Self {
            board: new_board(&mut wires, Ending::PowerOn),
            wires,
            host: Connection::new(epoch, terms),
            is_stalled: false,
            error: None,
            heard: vec![],
            dropped_replies: 0,
            epoch,
            count_bit: false,
        };
        bench.connect(terms);
        bench
    }

    pub(crate) fn exchanging(terms: Terms) -> Self {
        let mut bench = Self::new(terms);
        // With no watchdog.
        let parameters = [&[0xB0], &PARAMETERS[1..]].concat();
        assert_eq!(bench.ask(Some(61), &parameters), ACK);
        assert_eq!(bench.ask(Some(62), &[0x31]), ACK);
        bench.tell(&snapshot(2, &[0xAA, 0xBB]));
        assert_eq!(bench.ask(None, &[1, 1]), inputs(0x08, &[0xAA, 0xBB]));
        bench.heard();
        bench
    }

    pub(crate) fn connect(&mut self, terms: Terms) {
        self.host = Connection::new(self.now(), terms);
        self.error = None;
        self.is_stalled = false;
        self.wait(ms(30));
        assert!(self.host.is_running(), "{:?}", self.error);
        self.tell(&station(0, SLAVE));
        self.heard();
    }

    pub(crate) fn now(&self) -> Instant {
        self.epoch + Duration::from_nanos(self.wires.nanoseconds)
    }

    pub(crate) fn wait(&mut self, time: Duration) {
        let end = self.now() + time;
        while self.now() < end {
            for _ in 0..20 {
                self.board.poll(&mut self.wires);
            }
            if !self.is_stalled && self.error.is_none() {
                self.error = self.serve().err();
            }
        }
    }

    fn serve(&mut self) -> Result<(), LinkError> {
        let now = self.now();
        let bytes = std::mem::take(&mut self.wires.to_host);
        let take = |message: FromBoard<'_>| match message {
            FromBoard::Report { report, .. } => self.heard.push(format!("{report:?}")),
            FromBoard::Counters(counters) => self.dropped_replies += counters.dropped_replies,
            FromBoard::StationCounters { .. } => {}
            other => self.heard.push(format!("{other:?}")),
        };
        if !bytes.is_empty() {
            self.host.handle_bytes(now, &bytes, take)?;
        }
        self.host.handle_timeout(now)?;
        self.wires.to_board.extend(self.host.outgoing().drain(..));
        Ok(())
    }

    pub(crate) fn tell(&mut self, message: &ToBoard<'_>) {
        self.host.send(message);
        self.wait(ms(1));
    }

    /// Puts a pause and then `symbols` on the line, and returns the reply.
    pub(crate) fn put(&mut self, symbols: &[Symbol]) -> Vec<u8> {
        self.wires.symbols.push(Symbol::Pause);
        self.wires.symbols.extend(symbols);
        self.wait(ms(2));
        std::mem::take(&mut self.wires.sent)
    }

    pub(crate) fn request(&mut self, sap: Option<u8>, data: &[u8]) -> Vec<u8> {
        self.count_bit = !self.count_bit;
        let control = 0x5D | u8::from(self.count_bit) << 5;
        frame(SLAVE, MASTER, control, sap.map(|sap| [sap, 62]), data)
    }

    pub(crate) fn ask(&mut self, sap: Option<u8>, data: &[u8]) -> Vec<u8> {
        let request = self.request(sap, data);
        self.put(&symbols(&request))
    }

    pub(crate) fn heard(&mut self) -> Vec<String> {
        std::mem::take(&mut self.heard)
    }
}
