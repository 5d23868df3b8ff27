//! What passes between the stations and the gateways behind them.
//!
//! These are the cyclic device's types of `busway-core`, which the firmware cannot link. Those
//! with `Serialize` cross the co-processor's link, whose format the order of their fields fixes.

use serde::{Deserialize, Serialize};

use crate::buffer::{Buffer, MAX_DIAGNOSIS};
use crate::fdl::rate::{RATES, Rate};
use crate::time::Span;

/// What stands behind the stations, each of which is known by its slot. No method may wait.
pub trait Gateways {
    /// A station's latest state.
    fn snapshot(&mut self, slot: usize) -> &Snapshot;
    /// Takes what a station's master did.
    fn report(&mut self, slot: usize, report: Report<'_>);
    /// Takes what is worth counting.
    fn note(&mut self, note: Note<'_>);
}

/// Where a station answers, and what its GSD promises.
///
/// In this order, a long configuration arrives in a co-processor on a word, where it is copied fast.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description<'a> {
    /// 0 to 126.
    pub address: u8,
    /// Its MaxTsdr in bit times at each of [`RATES`]; 0 at a rate that the GSD does not list.
    #[serde(with = "as_byte_pairs")]
    pub max_tsdr: [u16; RATES.len()],
    /// The configuration that it reports until a master has given one.
    #[serde(with = "serde_bytes")]
    pub configuration: &'a [u8],
    /// The ident number.
    pub ident: u16,
    /// A telegram without outputs means Clear.
    pub fail_safe: bool,
    /// It supports Sync.
    pub sync: bool,
    /// It supports Freeze.
    pub freeze: bool,
    /// Its first user parameter byte can choose a watchdog base of 1 ms.
    pub watchdog_base_1ms: bool,
}

/// MaxTsdr as one run of bytes. Reading ten numbers one by one would hold up a reply by 6 µs.
mod as_byte_pairs {
    use serde::{Deserializer, Serializer, de::Error};

    use super::RATES;

    type Times = [u16; RATES.len()];

    pub(super) fn serialize<S: Serializer>(times: &Times, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(times.map(u16::to_le_bytes).as_flattened())
    }

    pub(super) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Times, D::Error> {
        let bytes: &[u8] = serde_bytes::deserialize(from)?;
        if bytes.len() != size_of::<Times>() {
            return Err(Error::custom("expected two bytes for each rate"));
        }
        let mut times = [0; RATES.len()];
        for (index, time) in times.iter_mut().enumerate() {
            *time = u16::from_le_bytes([bytes[2 * index], bytes[2 * index + 1]]);
        }
        Ok(times)
    }
}

/// All that a station needs to answer its master, as of one instant.
pub struct Snapshot {
    /// The answer to the latest parameters or configuration.
    pub verdict: Verdict,
    /// The bytes for the master.
    pub inputs: Buffer,
    /// How many bytes the master sends under the accepted configuration.
    pub output_len: u8,
    /// The device's diagnosis bytes, without any header.
    pub diagnosis: Buffer<MAX_DIAGNOSIS>,
    /// The diagnosis tells of a fault.
    pub alarm: bool,
}

/// The gateway's answer to the latest parameters or configuration.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// Nothing is in force: the station must be parameterised, even if it was in data exchange.
    Unconfigured,
    /// The gateway has not decided yet.
    Pending,
    /// All that was reported is accepted.
    Accepted,
    /// The parameters are refused.
    BadParameters,
    /// The configuration is refused.
    BadConfiguration,
}

/// What a station tells its gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Report<'a> {
    /// The master sent parameters.
    Parameters {
        /// The user parameter bytes.
        #[serde(with = "serde_bytes")]
        data: &'a [u8],
        /// The ident number that the master expects.
        ident: u16,
    },
    /// The master sent its configuration.
    Configuration(#[serde(with = "serde_bytes")] &'a [u8]),
    /// The station entered data exchange.
    Entered,
    /// The master's real outputs have changed.
    Outputs(#[serde(with = "serde_bytes")] &'a [u8]),
    /// The master went into Clear.
    Clear,
    /// The station let go of its master, and waits for parameters.
    Left(Departure),
    /// Whether the master has a watchdog. From `Entered` on, it is taken to have one.
    Watchdog(bool),
}

/// Why a station let go of its master.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Departure {
    /// The master fell silent for its watchdog time.
    Watchdog,
    /// The master released the station.
    Released,
    /// The master sent another number of output bytes than it configured.
    WrongLength,
    /// The part of the parameters that belongs to the bus was malformed.
    Malformed,
    /// The master asked for a mode that the GSD does not offer.
    Unsupported,
    /// The port is down.
    LinkDown,
}

/// Something worth counting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Note<'a> {
    /// A valid frame came, to whomever.
    Frame(&'a [u8]),
    /// Bytes were dropped.
    Noise(&'a [u8]),
    /// A master repeated its request to the station in this slot.
    Retry(usize),
    /// This long passed between two Data_Exchange requests to the station in this slot.
    Cycle(usize, Span),
    /// A reply was not sent, since it would have collided.
    ReplyDropped,
}

impl Description<'_> {
    /// The highest rate that the GSD lists.
    pub fn fastest(&self) -> Option<Rate> {
        let index = self.max_tsdr.iter().rposition(|&bits| bits != 0)?;
        Rate::at(index)
    }
}

impl Snapshot {
    /// That of a gateway which has had no parameters.
    pub const UNCONFIGURED: Self = Self {
        verdict: Verdict::Unconfigured,
        inputs: Buffer::EMPTY,
        output_len: 0,
        diagnosis: Buffer::EMPTY,
        alarm: false,
    };
}

impl Report<'_> {
    /// Whether the verdict is [`Verdict::Pending`] until the gateway has seen this.
    pub fn asks_for_verdict(&self) -> bool {
        matches!(self, Self::Parameters { .. } | Self::Configuration(_))
    }
}
