//! The emulator as a child process, and a UART on its pins that shares no code with the firmware.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use rig::build::repository;
use serde::Deserialize;
use serde_json::json;

/// All times here are in the CPU's cycles.
pub(crate) const HZ: u64 = 120_000_000;
pub(crate) const MILLISECOND: u64 = HZ / 1000;
const SEND_PIN: u8 = 0;
const ENABLE_PIN: u8 = 2;

pub(crate) struct Pico {
    child: Child,
    responses: BufReader<ChildStdout>,
    pub(crate) now: u64,
    /// The length of one bit on the line.
    pub(crate) bit: f64,
    pub(crate) to_usb: Vec<u8>,
    pub(crate) from_usb: Vec<u8>,
    /// Each time that the board drove the line, oldest first.
    pub(crate) replies: Vec<Reply>,
    pub(crate) lamp: bool,
    pub(crate) watchdog_ran_out: bool,
    /// For the emulator: "hang" or "close".
    pub(crate) event: Option<&'static str>,
    input_edges: Vec<u64>,
    /// When the transceiver turned to sending, and the send pin's edges since.
    driving: Option<(u64, Vec<u64>)>,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) bytes: Vec<u8>,
    /// When the transceiver turned to sending.
    pub(crate) turned: u64,
    /// When the first start bit began.
    pub(crate) start: u64,
    /// When the transceiver turned back.
    pub(crate) end: u64,
}

#[derive(Deserialize)]
struct Response {
    now: u64,
    edges: Vec<(u64, u8, bool)>,
    usb: Vec<u8>,
    watchdog: bool,
}

/// The levels of `bytes` on the line: for each a start bit, its bits, even parity and a stop bit.
pub(crate) fn levels(bytes: &[u8]) -> Vec<bool> {
    let mut levels = Vec::new();
    for byte in bytes {
        levels.push(false);
        levels.extend((0..8).map(|bit| byte >> bit & 1 == 1));
        levels.extend([byte.count_ones() % 2 == 1, true]);
    }
    levels
}

impl Pico {
    pub(crate) fn start(baud: u32) -> Self {
        let uf2 = std::env::var("BUSWAY_UF2").expect("run this with tests/firmware/run");
        let mut child = Command::new("node")
            .arg(repository("tests/firmware/emulator/pico.js"))
            .arg(uf2)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            responses: BufReader::new(child.stdout.take().unwrap()),
            child,
            now: 0,
            bit: HZ as f64 / f64::from(baud),
            to_usb: vec![],
            from_usb: vec![],
            replies: vec![],
            lamp: false,
            watchdog_ran_out: false,
            event: None,
            input_edges: vec![],
            driving: None,
        }
    }

    pub(crate) fn bits(&self, count: u64) -> u64 {
        (count as f64 * self.bit).ceil() as u64
    }

    pub(crate) fn is_driving(&self) -> bool {
        self.driving.is_some()
    }

    /// Puts `levels` on the receive pin from `start` on, each for `bit` cycles. Returns their end.
    pub(crate) fn put(&mut self, start: u64, levels: &[bool], bit: f64) -> u64 {
        assert!(start >= self.now);
        let at = |index: usize| start + (index as f64 * bit).round() as u64;
        let mut level = true;
        for (index, &next) in levels.iter().chain(&[true]).enumerate() {
            if next != level {
                self.input_edges.push(at(index));
                level = next;
            }
        }
        at(levels.len())
    }

    /// Runs until then, or until a reply ends.
    pub(crate) fn run(&mut self, until: u64) {
        let request = json!({
            "until": until,
            "edges": std::mem::take(&mut self.input_edges),
            "usb": std::mem::take(&mut self.to_usb),
            "event": self.event.take(),
        });
        let input = self.child.stdin.as_mut().unwrap();
        input.write_all(format!("{request}\n").as_bytes()).unwrap();
        let mut line = String::new();
        self.responses.read_line(&mut line).unwrap();
        let response: Response = serde_json::from_str(&line).expect("the emulator has stopped");
        self.now = response.now;
        self.from_usb.extend(response.usb);
        self.watchdog_ran_out = response.watchdog;
        for (cycle, pin, is_high) in response.edges {
            match (pin, &mut self.driving) {
                (SEND_PIN, Some((_, edges))) => edges.push(cycle),
                (SEND_PIN, None) => assert!(is_high, "it sent with its transceiver receiving"),
                (ENABLE_PIN, None) => self.driving = Some((cycle, vec![])),
                (ENABLE_PIN, Some(_)) => self.decode(cycle),
                _ => self.lamp = is_high,
            }
        }
    }

    /// Reads a reply, and holds each of its edges to a tenth of a bit.
    fn decode(&mut self, end: u64) {
        let (turned, edges) = self.driving.take().unwrap();
        let start = *edges
            .first()
            .expect("it turned the transceiver for nothing");
        let position = |cycle: u64| (cycle - start) as f64 / self.bit;
        let mut seen = Vec::new();
        for (index, &edge) in edges.iter().chain([&end]).enumerate() {
            let bits = position(edge);
            let tolerance = 0.1 + bits * 0.0002; // 45450 baud are really 45454.5.
            assert!(
                (bits - bits.round()).abs() <= tolerance,
                "an edge at bit {bits}"
            );
            seen.resize(bits.round() as usize, index % 2 == 0);
        }
        let byte = |character: &[bool]| (0..8).map(|bit| u8::from(character[1 + bit]) << bit).sum();
        let bytes: Vec<u8> = seen.chunks_exact(11).map(byte).collect();
        assert!(
            seen == levels(&bytes),
            "wrong framing or parity in {bytes:02X?}"
        );
        self.replies.push(Reply {
            bytes,
            turned,
            start,
            end,
        });
    }
}

impl Drop for Pico {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
