//! The firmware's logic on this host, between two pseudo-terminals.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use busway_coprocessor::internal::{
    Board, Ending, Hardware, PACKET, QUEUE_MEMORY, SelfTest, StationMemory,
};
use busway_dp::internal::{Framer, Piece, Rate, Symbol, Time};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{OFlags, fcntl_setfl};

/// After this many turns in which nothing came or went, the board has nothing left to do.
const IDLE_TURNS: u32 = 300;
const NAP: Duration = Duration::from_millis(2);

/// A co-processor without hardware. Dropping it is like cutting its supply.
pub struct SimulatedBoard {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct Wires {
    start: Instant,
    line: File,
    link: File,
    /// A pseudo-terminal has no pauses, so one is put before each frame that this finds.
    framer: Framer,
    symbols: VecDeque<Symbol>,
    from_host: VecDeque<u8>,
    idle_turns: u32,
}

impl SimulatedBoard {
    /// Starts one with a DP master at the other end of `line`, and a host at that of `link`.
    pub fn start(line: File, link: File) -> io::Result<Self> {
        fcntl_setfl(&line, OFlags::NONBLOCK)?;
        fcntl_setfl(&link, OFlags::NONBLOCK)?;
        let mut wires = Wires {
            start: Instant::now(),
            line,
            link,
            framer: Framer::new(Rate::SLOWEST),
            symbols: VecDeque::new(),
            from_host: VecDeque::new(),
            idle_turns: 0,
        };
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let run = move || {
            let mut stations = StationMemory::EMPTY;
            let mut queues = vec![0; QUEUE_MEMORY];
            let mut board = Board::new(&mut wires, Ending::PowerOn, &mut stations, &mut queues);
            while !stopped.load(Ordering::Relaxed) {
                wires.fill();
                while wires.idle_turns < IDLE_TURNS {
                    wires.idle_turns += 1;
                    board.poll(&mut wires);
                }
            }
        };
        let thread = std::thread::Builder::new()
            .name("board".into())
            .spawn(run)?;
        Ok(Self {
            stop,
            thread: Some(thread),
        })
    }
}

impl Drop for SimulatedBoard {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        if let Some(thread) = self.thread.take() {
            // A panic there has been printed already.
            let _ = thread.join();
        }
    }
}

impl Wires {
    /// Waits a little for either side, and takes what has come.
    fn fill(&mut self) {
        let mut sides = [&self.line, &self.link].map(|file| PollFd::new(file, PollFlags::IN));
        let _ = poll(&mut sides, NAP.try_into().ok().as_ref());
        // A side that has hung up is always ready.
        if sides
            .iter()
            .any(|side| side.revents().contains(PollFlags::HUP))
        {
            std::thread::sleep(NAP);
        }
        self.idle_turns = 0;

        let mut buffer = [0; 4096];
        let count = self.link.read(&mut buffer).unwrap_or(0);
        self.from_host.extend(&buffer[..count]);

        let count = self.line.read(&mut buffer).unwrap_or(0);
        let now = self.now();
        let mut bytes = &buffer[..count];
        loop {
            bytes = self.framer.push(now, bytes);
            while let Some(piece) = self.framer.next(now) {
                self.symbols.push_back(Symbol::Pause);
                match piece {
                    Piece::Frame { bytes, .. } => {
                        self.symbols.extend(bytes.iter().copied().map(Symbol::Byte));
                    }
                    Piece::Noise(bytes) => {
                        self.symbols.extend(bytes.iter().map(|_| Symbol::Damaged))
                    }
                }
            }
            if bytes.is_empty() {
                return;
            }
        }
    }

    fn moved(&mut self, count: usize) -> usize {
        if count > 0 {
            self.idle_turns = 0;
        }
        count
    }
}

impl Hardware for Wires {
    type Symbol = Symbol;

    fn now(&mut self) -> Time {
        Time(self.start.elapsed().as_nanos() as u64)
    }

    fn set_rate(&mut self, rate: Rate) {
        self.framer = Framer::new(rate);
    }

    fn symbols(&mut self) -> &[Symbol] {
        self.symbols.make_contiguous()
    }

    fn drop_symbols(&mut self, count: usize) {
        self.symbols.drain(..count);
        self.moved(count);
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
        // A frame that is lost here shows as a missing reply, as on a cut wire.
        let _ = self.line.write_all(frame);
    }

    fn poll_link(&mut self) -> bool {
        false
    }

    fn read_link(&mut self, packet: &mut [u8; PACKET]) -> usize {
        let count = self.from_host.read(packet).unwrap_or(0);
        self.moved(count)
    }

    fn write_link(&mut self, packet: &[u8]) -> usize {
        let count = self.link.write(packet).unwrap_or(0);
        self.moved(count)
    }

    fn set_lamp(&mut self, _: bool) {}

    fn self_test(&mut self) -> SelfTest {
        SelfTest::Simulated
    }
}
