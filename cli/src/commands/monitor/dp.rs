use std::collections::BTreeMap;
use std::time::Instant;

use busway_core::driver::Protocol;
use busway_core::role::{Line, Parity, Report, Snapshot, StationAddress};
use busway_gsd::{DataLengths, Gsd};
use busway_mappers::internal::spell_out;
use busway_profibus::internal::{
    Frame, Gateways, Note, Parsed, RATES, Rate, Responder, Telegram, parse, sap,
};
use busway_serial::internal::Input;

use super::{Decoder, Seen};
use crate::output::{hex, row};

/// The bits of a diagnosis that are worth a word: byte, bit and name.
const DIAGNOSIS: [(usize, u8, &str); 8] = [
    (0, 1, "Station_Not_Ready"),
    (0, 2, "Cfg_Fault"),
    (0, 3, "Ext_Diag"),
    (0, 4, "Not_Supported"),
    (0, 6, "Prm_Fault"),
    (1, 0, "Prm_Req"),
    (1, 4, "Freeze_Mode"),
    (1, 5, "Sync_Mode"),
];
const COMMANDS: [(usize, u8, &str); 5] = [
    (0, 1, "Clear"),
    (0, 2, "Unfreeze"),
    (0, 3, "Freeze"),
    (0, 4, "Unsync"),
    (0, 5, "Sync"),
];
const MODES: [(usize, u8, &str); 4] = [
    (0, 7, "Lock"),
    (0, 6, "Unlock"),
    (0, 5, "Sync_Req"),
    (0, 4, "Freeze_Req"),
];

/// A responder without stations finds the rate and the frames, and has nothing to answer.
pub(super) struct DpDecoder {
    responder: Responder,
    /// The rate that the user gave. It need not be one of DP.
    baud: Option<u32>,
    words: Words,
}

struct Words {
    gsd: Option<Gsd>,
    stations: BTreeMap<u8, HeardStation>,
    /// Who the last request was to.
    asked: u8,
    seen: Vec<Seen>,
}

#[derive(Default)]
struct HeardStation {
    master: bool,
    frames: u64,
    ident: Option<u16>,
    /// The user parameters of its last Set_Prm, if the GSD is its own.
    parameters: Option<Vec<u8>>,
    inputs: Option<usize>,
    outputs: Option<usize>,
}

fn flags(bytes: &[u8], names: &[(usize, u8, &str)], none: &str) -> String {
    let set: Vec<&str> = names
        .iter()
        .filter(|&&(byte, bit, _)| bytes[byte] >> bit & 1 == 1)
        .map(|&(.., name)| name)
        .collect();
    if set.is_empty() {
        none.to_owned()
    } else {
        set.join(", ")
    }
}

impl DpDecoder {
    pub(super) fn new(baud: Option<u32>, gsd: Option<Gsd>) -> Self {
        // The responder needs the rate only to judge pauses, so the next lower one of DP will do.
        let rate = baud.map(|baud| {
            let lower = RATES.into_iter().rfind(|&rate| rate <= baud);
            lower.and_then(Rate::of).unwrap_or(Rate::SLOWEST)
        });
        Self {
            responder: Responder::new(Instant::now(), rate, None),
            baud,
            words: Words {
                gsd,
                stations: BTreeMap::new(),
                asked: 0,
                seen: Vec::new(),
            },
        }
    }

    /// The words for a frame or noise that a co-processor has found.
    pub(super) fn describe(&mut self, note: Note<'_>) -> Vec<Seen> {
        self.words.note(note);
        std::mem::take(&mut self.words.seen)
    }
}

impl Words {
    fn heard_from(&mut self, address: u8, master: bool) -> &mut HeardStation {
        let station = self.stations.entry(address).or_default();
        (station.master, station.frames) = (station.master || master, station.frames + 1);
        station
    }

    /// The name of the service, and then each line about it.
    fn request(&mut self, telegram: &Telegram<'_>) -> (String, Vec<String>) {
        self.heard_from(telegram.from, true);
        self.asked = telegram.to;
        let station = self.stations.entry(telegram.to).or_default();
        let (service, lines) = match (telegram.function(), telegram.dsap, telegram.data) {
            (0x9, ..) => ("FDL status", vec![]),
            (_, None, outputs) => {
                station.outputs = Some(outputs.len());
                ("Data_Exchange", vec![hex(outputs)])
            }
            (
                _,
                Some(sap::SET_PRM),
                data @ &[
                    mode,
                    first,
                    second,
                    min_tsdr,
                    high,
                    low,
                    groups,
                    ref user @ ..,
                ],
            ) => {
                let ident = *station.ident.insert(u16::from_be_bytes([high, low]));
                let watchdog = if mode & 0x08 == 0 {
                    "off".to_owned()
                } else {
                    format!("{} ms", 10 * u32::from(first) * u32::from(second))
                };
                let head = format!(
                    "ident {ident:04X}, {}, watchdog {watchdog}, min Tsdr {min_tsdr}, groups {groups:02X}; user bytes {}",
                    flags(data, &MODES, "no lock"),
                    hex(user)
                );
                let gsd = self.gsd.as_ref().filter(|gsd| gsd.ident_number == ident);
                station.parameters = gsd.map(|_| user.to_vec());
                (
                    "Set_Prm",
                    [
                        vec![head],
                        gsd.map(|gsd| spell_out(gsd, user, None))
                            .unwrap_or_default(),
                    ]
                    .concat(),
                )
            }
            (_, Some(sap::CHK_CFG), identifiers) => {
                let lengths = DataLengths::of(identifiers).unwrap_or_default();
                let head = format!(
                    "{} bytes in, {} out; identifiers {}",
                    lengths.inputs,
                    lengths.outputs,
                    hex(identifiers)
                );
                let known = self.gsd.as_ref().zip(station.parameters.as_ref());
                let modules = known.map(|(gsd, parameters)| {
                    spell_out(gsd, parameters, Some(identifiers))
                        .split_off(gsd.parameters.fields.len())
                });
                (
                    "Chk_Cfg",
                    [vec![head], modules.unwrap_or_default()].concat(),
                )
            }
            (_, Some(sap::GLOBAL_CONTROL), data @ &[_, groups]) => (
                "Global_Control",
                vec![format!(
                    "{}, groups {groups:02X}",
                    flags(data, &COMMANDS, "Operate")
                )],
            ),
            (_, Some(sap::SLAVE_DIAG), _) => ("Slave_Diag", vec![]),
            (_, Some(sap::GET_CFG), _) => ("Get_Cfg", vec![]),
            (_, Some(sap::RD_INP), _) => ("Rd_Inp", vec![]),
            (_, Some(sap::RD_OUTP), _) => ("Rd_Outp", vec![]),
            (_, Some(other), data) => return (format!("SAP {other}"), vec![hex(data)]),
        };
        (service.to_owned(), lines)
    }

    fn reply(&mut self, telegram: &Telegram<'_>) -> (String, Vec<String>) {
        let station = self.heard_from(telegram.from, false);
        let (service, words) = match (telegram.function(), telegram.ssap, telegram.data) {
            (0x0, _, []) => ("OK", String::new()),
            (0x3, ..) => ("service not active", String::new()),
            (status @ (0x8 | 0xA), None, inputs) => {
                station.inputs = Some(inputs.len());
                (
                    "inputs",
                    hex(inputs)
                        + if status == 0xA {
                            " (new diagnosis waiting)"
                        } else {
                            ""
                        },
                )
            }
            (_, Some(sap::SLAVE_DIAG), data @ &[_, _, _, owner, high, low, ref blocks @ ..]) => {
                let ident = *station.ident.insert(u16::from_be_bytes([high, low]));
                let owner = if owner == 0xFF {
                    "none".to_owned()
                } else {
                    owner.to_string()
                };
                (
                    "diagnosis",
                    format!(
                        "{}; master {owner}, ident {ident:04X} {}",
                        flags(data, &DIAGNOSIS, "ready"),
                        hex(blocks)
                    ),
                )
            }
            (status, _, data) => return (format!("reply {status:X}"), vec![hex(data)]),
        };
        (service.to_owned(), vec![words])
    }
}

impl Gateways for Words {
    fn snapshot(&mut self, _: StationAddress) -> Snapshot {
        Snapshot::default()
    }

    fn report(&mut self, _: StationAddress, _: Report<'_>) {}

    fn note(&mut self, note: Note<'_>) {
        let (bytes, frame) = match note {
            Note::Frame(bytes) => (bytes, parse(bytes)),
            Note::Noise(bytes) => return self.seen.push(Seen::noise(bytes, "no valid frame")),
            _ => return,
        };
        let (route, (service, mut lines)) = match frame {
            Parsed::Whole(Frame::Telegram(telegram), _) => (
                format!("{} -> {}", telegram.from, telegram.to),
                if telegram.is_request() {
                    self.request(&telegram)
                } else {
                    self.reply(&telegram)
                },
            ),
            Parsed::Whole(Frame::Token { to, from }, _) => {
                self.heard_from(from, true);
                (format!("{from} -> {to}"), ("token".to_owned(), vec![]))
            }
            _ => {
                self.heard_from(self.asked, false);
                (
                    self.asked.to_string(),
                    ("short acknowledgement".to_owned(), vec![]),
                )
            }
        };
        let kind = format!("{route:10} {service}");
        let first = if lines.is_empty() {
            String::new()
        } else {
            lines.remove(0)
        };
        let lines = [format!("{kind} {first}")]
            .into_iter()
            .chain(lines.iter().map(|line| format!("    {line}")))
            .collect();
        self.seen.push(Seen {
            bytes: bytes.to_vec(),
            protocol: Protocol::Profibus,
            request: false,
            kind: Some(kind),
            lines,
        });
    }
}

impl Decoder for DpDecoder {
    fn line(&self) -> Line {
        let baud = self.baud.unwrap_or(self.responder.rate().baud());
        Line::new(baud, Parity::Even)
    }

    fn refuse_line(&mut self, now: Instant) -> bool {
        self.responder.refuse_rate(now)
    }

    fn handle(&mut self, now: Instant, input: Option<&Input>) -> Vec<Seen> {
        let searched = self.responder.is_searching();
        match input {
            Some(Input::Bytes(bytes)) => self.responder.handle_bytes(now, bytes, &mut self.words),
            Some(Input::Damaged) => self.responder.handle_damage(now, &mut self.words),
            None => {}
        }
        self.responder.handle_timeout(now, &mut self.words);
        let mut seen = std::mem::take(&mut self.words.seen);
        if self.responder.is_searching() {
            // At a wrong rate, noise looks like tokens and acknowledgements.
            self.words
                .stations
                .retain(|_, station| station.ident.is_some() || station.inputs.is_some());
            seen.clear();
        } else if searched {
            let found = format!("found the bus at {} baud", self.line().baud);
            seen.insert(0, Seen::remark(found));
        }
        seen
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.responder.poll_timeout()
    }

    fn stations(&self) -> Vec<Vec<String>> {
        let cell =
            |number: Option<usize>| number.map(|number| number.to_string()).unwrap_or_default();
        // A master polls every address for newcomers, so one that never spoke counts only if it was set up.
        let known = self.words.stations.iter().filter(|(_, station)| {
            station.frames > 0 || station.ident.is_some() || station.outputs.is_some()
        });
        let rows = known.map(|(address, station)| {
            let role = if station.master {
                "master"
            } else if station.frames > 0 {
                "slave"
            } else {
                "silent"
            };
            let ident = station
                .ident
                .map(|ident| format!("{ident:04X}"))
                .unwrap_or_default();
            row([
                &address.to_string(),
                role,
                &ident,
                &cell(station.inputs),
                &cell(station.outputs),
                &station.frames.to_string(),
            ])
        });
        [row([
            "Address",
            "Role",
            "Ident",
            "Input bytes",
            "Output bytes",
            "Frames",
        ])]
        .into_iter()
        .chain(rows)
        .collect()
    }
}
