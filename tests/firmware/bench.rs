//! A scripted master and a scripted host around the board, all in its simulated time.

use std::time::{Duration, Instant};

use busway_coprocessor::internal::{FromBoard, SelfTest, StationSnapshot, ToBoard};
use busway_dp::internal::{Description, Rate, Report, Verdict};
use busway_profibus::internal::{Connection, Terms};
use rig::master::frame;

use crate::pico::{HZ, MILLISECOND, Pico, Reply, levels};

/// An ASIC's MaxTsdr at each rate.
pub(crate) const MAX_TSDR: [u16; 10] = [60, 60, 60, 60, 60, 100, 150, 250, 450, 800];
/// The idle time before a request, in bits.
pub(crate) const SYNC_PAUSE: u64 = 33;
/// The address of the station in slot 0.
const FIRST_ADDRESS: u8 = 10;
pub(crate) const NEIGHBOUR: u8 = 99;
const IDENT: [u8; 2] = [0x12, 0x34];
pub(crate) const SLAVE_DIAG: Option<u8> = Some(60);
pub(crate) const SET_PRM: Option<u8> = Some(61);
pub(crate) const CHK_CFG: Option<u8> = Some(62);

pub(crate) struct Bench {
    pub(crate) pico: Pico,
    pub(crate) host: Host,
    pub(crate) max_tsdr: u64,
    /// When the line last became idle.
    pub(crate) idle_since: u64,
    /// The idle time before the next frame, in cycles.
    pub(crate) pause: u64,
    /// The length of the master's bits, which may be off.
    pub(crate) bit: f64,
    /// The time from the last request's end to its reply's start, in bits.
    pub(crate) delay: f64,
}

pub(crate) struct Host {
    connection: Connection,
    epoch: Instant,
    pub(crate) gateways: Vec<Gateway>,
    /// It keeps the link full of snapshots, each with other inputs.
    pub(crate) is_busy: bool,
    pub(crate) is_silent: bool,
    pub(crate) baud: u32,
    pub(crate) self_test: Option<SelfTest>,
}

#[derive(Default)]
pub(crate) struct Gateway {
    input_len: usize,
    pub(crate) output_len: usize,
    /// Every input byte and every diagnosis byte has this value.
    value: u8,
    generation: u8,
    /// The board is to get this station anew.
    pub(crate) is_new: bool,
    asked: u32,
    answered: Option<u32>,
    count_bit: bool,
    pub(crate) outputs: Vec<Vec<u8>>,
    pub(crate) overloads: usize,
}

pub(crate) fn address(slot: usize) -> u8 {
    FIRST_ADDRESS + slot as u8
}

/// The data of a reply; `None` if the service is not active.
pub(crate) fn data(reply: &[u8]) -> Option<&[u8]> {
    match reply {
        [0x10, _, _, 0x03, ..] => None,
        [0x68, _, _, _, 0x80..=0xFF, _, _, _, _, data @ .., _, _]
        | [0x68, _, _, _, _, _, _, data @ .., _, _] => Some(data),
        _ => Some(&[]),
    }
}

impl Bench {
    /// A board at a fixed rate, with a station for each pair of input and output lengths.
    pub(crate) fn new(baud: u32, lengths: &[(usize, usize)]) -> Self {
        let terms = Terms {
            timeout: Duration::from_millis(500),
            rate: Rate::of(baud),
            traffic: false,
        };
        Self::with(baud, terms, lengths)
    }

    pub(crate) fn with(baud: u32, terms: Terms, lengths: &[(usize, usize)]) -> Self {
        let pico = Pico::start(baud);
        let epoch = Instant::now();
        let gateways = lengths.iter().map(|&(input_len, output_len)| Gateway {
            input_len,
            output_len,
            is_new: true,
            ..Gateway::default()
        });
        let mut bench = Self {
            host: Host {
                connection: Connection::new(epoch, terms),
                epoch,
                gateways: gateways.collect(),
                is_busy: false,
                is_silent: false,
                baud: 0,
                self_test: None,
            },
            max_tsdr: MAX_TSDR[Rate::of(baud).unwrap().index()].into(),
            idle_since: 0,
            pause: pico.bits(SYNC_PAUSE),
            bit: pico.bit,
            delay: 0.0,
            pico,
        };
        while !bench.host.connection.is_running() {
            bench.wait(MILLISECOND);
        }
        bench.wait(15 * MILLISECOND);
        bench
    }

    pub(crate) fn tell_board(&mut self, message: &ToBoard<'_>) {
        self.host.connection.send(message);
    }

    /// Lets time pass, in which the board must stay silent.
    pub(crate) fn wait(&mut self, cycles: u64) {
        let end = self.pico.now + cycles;
        let reply = self.run(end);
        assert!(reply.is_none(), "a reply out of turn: {reply:02X?}");
    }

    /// Runs until `end`, or to the end of a reply that has begun by then.
    fn run(&mut self, end: u64) -> Option<Reply> {
        while self.pico.replies.is_empty() && (self.pico.now < end || self.pico.is_driving()) {
            let slice = self.pico.now + MILLISECOND / 2;
            let is_driving = self.pico.is_driving();
            self.pico
                .run(if is_driving { slice } else { slice.min(end) });
            self.host.serve(&mut self.pico);
        }
        self.pico.replies.pop()
    }

    /// Puts `levels` on the line after the pause. The board must not speak into them.
    pub(crate) fn put(&mut self, levels: &[bool]) {
        let start = self.pico.now.max(self.idle_since + self.pause);
        self.idle_since = self.pico.put(start, levels, self.bit);
        self.wait(self.idle_since - self.pico.now);
    }

    /// Sends a frame that is not for the board to answer.
    pub(crate) fn send(&mut self, frame: &[u8]) {
        self.put(&levels(frame));
    }

    /// The reply that begins within MaxTsdr of what was last sent.
    pub(crate) fn reply(&mut self) -> Option<Vec<u8>> {
        let reply = self.run(self.idle_since + self.pico.bits(self.max_tsdr))?;
        let silence = (reply.turned - self.idle_since) as f64 / self.pico.bit;
        assert!(silence >= 11.0, "it replied after {silence} bits");
        self.delay = (reply.start - self.idle_since) as f64 / self.pico.bit;
        self.idle_since = reply.end;
        Some(reply.bytes)
    }

    /// A request with the station's next frame count bit.
    pub(crate) fn request(&mut self, slot: usize, sap: Option<u8>, data: &[u8]) -> Vec<u8> {
        let bit = &mut self.host.gateways[slot].count_bit;
        *bit = !*bit;
        frame(address(slot), 0x5D | u8::from(*bit) << 5, sap, data)
    }

    #[track_caller]
    pub(crate) fn ask(&mut self, slot: usize, sap: Option<u8>, data: &[u8]) -> Vec<u8> {
        let request = self.request(slot, sap, data);
        self.send(&request);
        self.reply().expect("no reply within MaxTsdr")
    }

    /// Set_Prm's data: with Sync and Freeze, and with a watchdog of ten minutes.
    pub(crate) fn parameters(min_tsdr: u8, user: &[u8]) -> Vec<u8> {
        [&[0xB8, 250, 250, min_tsdr, IDENT[0], IDENT[1], 0], user].concat()
    }

    /// Brings a station into data exchange.
    pub(crate) fn start_up(&mut self, slot: usize) {
        self.ask(slot, SET_PRM, &Self::parameters(0, &[]));
        self.ask(slot, CHK_CFG, &[0x31]);
        for _ in 0..1000 {
            if data(&self.ask(slot, SLAVE_DIAG, &[])).unwrap()[0] & 0x02 == 0 {
                return;
            }
            self.wait(MILLISECOND);
        }
        panic!("the station is not ready");
    }
}

impl Host {
    fn now(&self, pico: &Pico) -> Instant {
        self.epoch + Duration::from_secs_f64(pico.now as f64 / HZ as f64)
    }

    fn serve(&mut self, pico: &mut Pico) {
        let bytes = std::mem::take(&mut pico.from_usb);
        if self.is_silent {
            return;
        }
        let now = self.now(pico);
        let take = |message: FromBoard<'_>| match message {
            FromBoard::Report {
                slot,
                generation,
                report,
            } => {
                let gateway = &mut self.gateways[usize::from(slot)];
                if generation == gateway.generation {
                    gateway.asked += u32::from(report.asks_for_verdict());
                    if let Report::Outputs(outputs) = report {
                        gateway.outputs.push(outputs.to_vec());
                    }
                }
            }
            FromBoard::Overloaded { slot, .. } => {
                let gateway = &mut self.gateways[usize::from(slot)];
                gateway.overloads += 1;
                gateway.is_new = true;
            }
            FromBoard::Rate(baud) => self.baud = baud,
            FromBoard::SelfTest(result) => self.self_test = Some(result),
            _ => {}
        };
        if !bytes.is_empty() {
            self.connection.handle_bytes(now, &bytes, take).unwrap();
        }
        self.connection.handle_timeout(now).unwrap();
        if self.connection.can_send() && self.send_changes() {
            self.connection.ping(now);
        }
        pico.to_usb.append(self.connection.outgoing());
    }

    fn send_changes(&mut self) -> bool {
        let mut has_sent = false;
        for (slot, gateway) in (0..).zip(&mut self.gateways) {
            if std::mem::take(&mut gateway.is_new) {
                gateway.generation = gateway.generation.wrapping_add(1);
                gateway.asked = 0;
                gateway.answered = None;
                self.connection.send(&ToBoard::Station {
                    slot,
                    generation: gateway.generation,
                    description: Description {
                        address: address(slot.into()),
                        ident: u16::from_be_bytes(IDENT),
                        fail_safe: true,
                        sync: true,
                        freeze: true,
                        watchdog_base_1ms: false,
                        max_tsdr: MAX_TSDR,
                        configuration: &[0x31; 244],
                    },
                });
            }
            if gateway.answered.replace(gateway.asked) == Some(gateway.asked) && !self.is_busy {
                continue;
            }
            gateway.value = gateway.value.wrapping_add(1);
            self.connection.send(&ToBoard::Snapshot(StationSnapshot {
                slot,
                answered: gateway.asked,
                verdict: Verdict::Accepted,
                alarm: false,
                output_len: gateway.output_len as u8,
                inputs: &vec![gateway.value; gateway.input_len],
                diagnosis: &[gateway.value; 62],
            }));
            has_sent = true;
        }
        has_sent
    }
}
