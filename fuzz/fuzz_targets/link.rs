//! Neither end of the co-processor's link panics, whatever the other sends, and the board sends
//! only whole frames on its line.

#![no_main]

use std::collections::VecDeque;
use std::io::Read;
use std::time::{Duration, Instant};

use busway_coprocessor::internal::*;
use busway_dp::internal::{Parsed, Rate, Symbol, Telegram, Time, parse};
use busway_profibus::internal::{Connection, Terms};

#[derive(Default)]
struct Wires {
    time: Time,
    symbols: Vec<Symbol>,
    to_board: VecDeque<u8>,
    to_host: Vec<u8>,
}

impl Hardware for Wires {
    type Symbol = Symbol;

    fn now(&mut self) -> Time {
        self.time.0 += 100_000;
        self.time
    }
    fn set_rate(&mut self, _: Rate) {}
    fn symbols(&mut self) -> &[Symbol] {
        &self.symbols
    }
    fn drop_symbols(&mut self, count: usize) {
        self.symbols.drain(..count);
    }
    fn has_characters(&mut self) -> bool {
        !self.symbols.is_empty()
    }
    fn is_receiving(&mut self) -> bool {
        false
    }
    fn is_sending(&mut self) -> bool {
        false
    }
    fn send(&mut self, frame: &[u8]) {
        assert!(matches!(parse(frame), Parsed::Whole(_, length) if length == frame.len()));
    }
    fn poll_link(&mut self) -> bool {
        false
    }
    fn read_link(&mut self, packet: &mut [u8; PACKET]) -> usize {
        self.to_board.read(packet).unwrap()
    }
    fn write_link(&mut self, packet: &[u8]) -> usize {
        self.to_host.extend(packet);
        packet.len()
    }
    fn set_lamp(&mut self, _: bool) {}
    fn self_test(&mut self) -> SelfTest {
        SelfTest::Simulated
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut wires = Wires::default();
    let mut stations = StationMemory::EMPTY;
    let mut queues = [0; 4096];
    let mut board = Board::new(&mut wires, Ending::PowerOn, &mut stations, &mut queues);
    let now = Instant::now();
    let terms = Terms {
        timeout: Duration::from_secs(60),
        rate: None,
        traffic: true,
    };
    let mut host = Connection::new(now, terms);
    let mut exchange = |host: &mut Connection, wires: &mut Wires| {
        wires.to_board.extend(host.outgoing().drain(..));
        for _ in 0..300 {
            board.poll(wires);
        }
        if host
            .handle_bytes(now, &std::mem::take(&mut wires.to_host), |_| {})
            .is_err()
        {
            *host = Connection::new(now, terms);
        }
    };
    exchange(&mut host, &mut wires);
    exchange(&mut host, &mut wires);

    for step in busway_fuzz::script(input) {
        // No fuzzer finds a CRC, so most steps get a sound frame around their bytes.
        let _ = read::<FromBoard<'_>>(step.bytes);
        match (step.framed, step.damaged, step.bytes) {
            (true, false, bytes) => {
                if let Some(message) = read::<ToBoard<'_>>(bytes) {
                    host.send(&message);
                }
            }
            (true, true, &[to, control, sap, ref data @ ..]) => {
                let dsap = (sap < 64).then_some(sap);
                let request = Telegram {
                    to: to & 127,
                    from: 2,
                    control,
                    dsap,
                    ssap: dsap.map(|_| 62),
                    data,
                };
                wires.symbols.push(Symbol::Pause);
                wires
                    .symbols
                    .extend(request.encode().iter().copied().map(Symbol::Byte));
            }
            (_, false, bytes) => wires.to_board.extend(bytes),
            (_, true, bytes) => wires.to_host.extend(bytes),
        }
        exchange(&mut host, &mut wires);
    }
});
