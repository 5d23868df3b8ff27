//! A master and gateways around the responder. Frames are built here, not by the code under test.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use busway_core::role::{Identity, Report, Snapshot, Station, StationAddress, Verdict};
use busway_profibus::internal::{Gateways, Note, Rate, Responder};

pub(crate) const SLAVE: u8 = 23;
pub(crate) const MASTER: u8 = 2;
pub(crate) const ACK: [u8; 1] = [0xE5];
/// Lock, Sync_Req, Freeze_Req, a watchdog of 10 ms x 10 x 2, ident 1234, group 1, one user byte.
pub(crate) const PARAMETERS: [u8; 8] = [0xB8, 10, 2, 0, 0x12, 0x34, 0x01, 0x77];

pub(crate) struct Bench {
    pub(crate) responder: Responder,
    pub(crate) behind: Behind,
    pub(crate) now: Instant,
    pub(crate) slave: u8,
    count_bits: BTreeMap<(u8, u8), bool>,
}

pub(crate) struct Behind {
    pub(crate) verdict: Verdict,
    pub(crate) inputs: Vec<u8>,
    pub(crate) output_len: usize,
    pub(crate) diagnosis: Vec<u8>,
    pub(crate) reports: Vec<String>,
    pub(crate) noise: usize,
    pub(crate) retries: usize,
    pub(crate) dropped_replies: usize,
}

impl Gateways for Behind {
    fn snapshot(&mut self, _: StationAddress) -> Snapshot {
        Snapshot::new(
            self.verdict,
            &self.inputs,
            self.output_len,
            &self.diagnosis,
            self.diagnosis.iter().any(|&byte| byte != 0),
        )
    }

    fn report(&mut self, address: StationAddress, report: Report<'_>) {
        let station = if address.get() == SLAVE {
            String::new()
        } else {
            format!("{address}: ")
        };
        self.reports.push(format!("{station}{report:?}"));
    }

    fn note(&mut self, note: Note<'_>) {
        match note {
            Note::Noise(bytes) => self.noise += bytes.len(),
            Note::Retry(_) => self.retries += 1,
            Note::ReplyDropped => self.dropped_replies += 1,
            Note::Frame(_) | Note::Cycle(..) => {}
        }
    }
}

pub(crate) fn station(address: u8, change: impl Fn(&mut Identity)) -> Station {
    let mut identity = Identity::default();
    (
        identity.ident,
        identity.fail_safe,
        identity.sync,
        identity.freeze,
    ) = (0x1234, true, true, true);
    (identity.configuration, identity.rates) = (vec![0x30], vec![(19_200, 60)]);
    change(&mut identity);
    Station::new(StationAddress::new(address).unwrap(), "test", identity)
}

pub(crate) fn frame(to: u8, from: u8, control: u8, saps: Option<[u8; 2]>, data: &[u8]) -> Vec<u8> {
    let extended = if saps.is_some() { 0x80 } else { 0 };
    let body = [
        &[to | extended, from | extended, control][..],
        saps.as_ref().map_or(&[][..], |saps| saps),
        data,
    ]
    .concat();
    let head = if body.len() == 3 {
        vec![0x10]
    } else {
        vec![0x68, body.len() as u8, body.len() as u8, 0x68]
    };
    [
        head,
        body.clone(),
        vec![
            body.iter().fold(0, |sum: u8, byte| sum.wrapping_add(*byte)),
            0x16,
        ],
    ]
    .concat()
}

pub(crate) fn not_active(master: u8) -> Vec<u8> {
    frame(master, SLAVE, 0x03, None, &[])
}

pub(crate) fn inputs(control: u8, bytes: &[u8]) -> Vec<u8> {
    frame(MASTER, SLAVE, control, None, bytes)
}

pub(crate) fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl Bench {
    pub(crate) fn new() -> Self {
        Self::with(Some(19_200), None, vec![station(SLAVE, |_| {})])
    }

    pub(crate) fn with(baud: Option<u32>, slot_bits: Option<u32>, stations: Vec<Station>) -> Self {
        let now = Instant::now();
        let mut responder = Responder::new(now, baud.and_then(Rate::of), slot_bits);
        responder.set_stations(stations);
        let behind = Behind {
            verdict: Verdict::Accepted,
            inputs: vec![0xAA, 0xBB],
            output_len: 2,
            diagnosis: vec![],
            reports: vec![],
            noise: 0,
            retries: 0,
            dropped_replies: 0,
        };
        Self {
            responder,
            behind,
            now,
            slave: SLAVE,
            count_bits: BTreeMap::new(),
        }
    }

    pub(crate) fn exchanging() -> Self {
        Self::new().started(&PARAMETERS)
    }

    pub(crate) fn started(mut self, parameters: &[u8]) -> Self {
        assert_eq!(self.service(MASTER, 61, parameters), ACK);
        assert_eq!(self.service(MASTER, 62, &[0x31]), ACK);
        assert_eq!(self.diagnosis(MASTER)[0] & !0x08, 0);
        self.reports();
        self
    }

    pub(crate) fn feed(&mut self, bytes: &[u8]) {
        self.responder
            .handle_bytes(self.now, bytes, &mut self.behind);
    }

    /// Lets time pass, and returns all that was sent meanwhile.
    pub(crate) fn wait(&mut self, time: Duration) -> Vec<u8> {
        let (end, mut sent) = (self.now + time, Vec::new());
        loop {
            self.responder.handle_timeout(self.now, &mut self.behind);
            if let Some(reply) = self.responder.poll_transmit(self.now, &mut self.behind) {
                sent.extend(reply.bytes());
            }
            self.responder.flush(&mut self.behind);
            if self.now == end {
                return sent;
            }
            self.now = self.responder.poll_timeout().map_or(end, |due| {
                due.clamp(self.now + Duration::from_nanos(1), end)
            });
        }
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.feed(bytes);
        self.wait(ms(5))
    }

    /// A send-and-request frame with the master's next frame count bit.
    pub(crate) fn request(&mut self, master: u8, sap: Option<u8>, data: &[u8]) -> Vec<u8> {
        let bit = self.count_bits.entry((master, self.slave)).or_default();
        *bit = !*bit;
        frame(
            self.slave,
            master,
            0x5D | u8::from(*bit) << 5,
            sap.map(|sap| [sap, 62]),
            data,
        )
    }

    pub(crate) fn service(&mut self, master: u8, sap: u8, data: &[u8]) -> Vec<u8> {
        let request = self.request(master, Some(sap), data);
        self.send(&request)
    }

    pub(crate) fn exchange(&mut self, outputs: &[u8]) -> Vec<u8> {
        let request = self.request(MASTER, None, outputs);
        self.send(&request)
    }

    /// The data of a service's reply, whose frame is checked.
    pub(crate) fn read(&mut self, master: u8, sap: u8) -> Vec<u8> {
        let reply = self.service(master, sap, &[]);
        let data = reply[9..reply.len() - 2].to_vec();
        assert_eq!(
            reply,
            frame(master, self.slave, 0x08, Some([62, sap]), &data)
        );
        data
    }

    pub(crate) fn diagnosis(&mut self, master: u8) -> Vec<u8> {
        self.read(master, 60)
    }

    pub(crate) fn control(&mut self, master: u8, command: u8, groups: u8) {
        assert_eq!(
            self.send(&frame(
                127,
                master,
                0x46,
                Some([58, 62]),
                &[command, groups]
            )),
            []
        );
    }

    pub(crate) fn reports(&mut self) -> Vec<String> {
        std::mem::take(&mut self.behind.reports)
    }
}
