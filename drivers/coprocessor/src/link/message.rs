//! The messages, in postcard's format. The order of variants and fields is that on the wire.

use busway_dp::internal::{Description, Report, Span, Verdict};
use serde::{Deserialize, Serialize};

/// Goes up with any change to a message.
pub const LINK_VERSION: u8 = 1;
/// No message is longer. The longest is a snapshot with all its inputs and diagnosis.
pub(crate) const MAX_MESSAGE: usize = 320;

/// What the host says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToBoard<'a> {
    /// Ends any session, and begins one without stations.
    Start(Session),
    /// Ends the session.
    Stop,
    /// Asks for a [`FromBoard::Pong`].
    Ping {
        /// Also asks for all that was counted since it was last asked for.
        statistics: bool,
    },
    /// Puts a new station in a slot.
    Station {
        /// Counted from 0.
        slot: u8,
        /// Comes back in its messages, to tell them from those of the station before.
        generation: u8,
        /// Where it answers, and what it promises.
        #[serde(borrow)]
        description: Description<'a>,
    },
    /// Empties a slot.
    Remove {
        /// Counted from 0.
        slot: u8,
    },
    /// A gateway's latest state.
    Snapshot(#[serde(borrow)] StationSnapshot<'a>),
    /// Asks for a [`FromBoard::SelfTest`]. Only a session without stations may.
    SelfTest,
}

/// What the board says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum FromBoard<'a> {
    /// Who it is. It says so unasked, so that the host never writes to a port that is no board.
    Hello(#[serde(borrow)] Hello<'a>),
    /// It has obeyed all up to the oldest ping that had no answer yet.
    Pong,
    /// The rate that it has found, or 0 while it searches.
    Rate(u32),
    /// What a station's master did.
    Report {
        /// The station's.
        slot: u8,
        /// The station's.
        generation: u8,
        /// What happened.
        #[serde(borrow)]
        report: Report<'a>,
    },
    /// A report found no room. The station has let go of its master, until it is put in anew.
    Overloaded {
        /// The station's.
        slot: u8,
        /// The station's.
        generation: u8,
    },
    /// What was counted on the line.
    Counters(Counters),
    /// What was counted for one station.
    StationCounters {
        /// The station's.
        slot: u8,
        /// The station's.
        generation: u8,
        /// Requests that its master repeated.
        retries: u32,
        /// The times between its Data_Exchange requests.
        cycles: Summary,
    },
    /// Bytes that were on the line, if the session asked for them.
    Traffic(TrafficKind, #[serde(with = "serde_bytes")] &'a [u8]),
    /// How the self-test went.
    SelfTest(SelfTest),
}

/// What a session is to be like.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    /// Not 0, and not that of the session before.
    pub id: u32,
    /// The host's silence that ends it.
    pub timeout_ms: u16,
    /// The rate of the bus, or 0 to search for it.
    pub baud: u32,
    /// The host wants [`FromBoard::Traffic`].
    pub traffic: bool,
}

/// All that a station needs to answer its master, as of one instant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct StationSnapshot<'a> {
    /// The station's.
    pub slot: u8,
    /// How many reports of parameters or a configuration `verdict` answers, modulo 2³².
    #[serde(with = "postcard::fixint::le")]
    pub answered: u32,
    /// The answer to the latest of them.
    pub verdict: Verdict,
    /// The diagnosis tells of a fault.
    pub alarm: bool,
    /// How many bytes the master sends.
    pub output_len: u8,
    /// The bytes for the master.
    #[serde(with = "serde_bytes")]
    pub inputs: &'a [u8],
    /// The device's diagnosis bytes.
    #[serde(with = "serde_bytes")]
    pub diagnosis: &'a [u8],
}

/// Who a board is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello<'a> {
    /// Comes first in every version of the link.
    pub link_version: u8,
    /// The session that is running, or 0.
    pub session: u32,
    /// Why the last one ended.
    pub ending: Ending,
    /// How many slots it has.
    pub capacity: u8,
    /// The version of its firmware, for people.
    pub firmware: &'a str,
}

/// Why a board has no session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// It was switched on or reset.
    PowerOn,
    /// Its hardware watchdog has reset it.
    Watchdog,
    /// The host stopped the session, or closed the port.
    Stopped,
    /// The host was silent for too long.
    HostSilent,
    /// A frame was damaged or missing, or a message was not allowed.
    Garbage,
}

/// What was counted on the line.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Characters from others.
    pub received_bytes: u32,
    /// Characters of replies.
    pub sent_bytes: u32,
    /// Characters that were no valid frame.
    pub dropped_bytes: u32,
    /// Replies that were not sent, since they would have collided.
    pub dropped_replies: u32,
    /// Replies that began after the GSD's MaxTsdr.
    pub late_replies: u32,
    /// [`FromBoard::Traffic`] that found no room.
    pub lost_traffic: u32,
    /// The times from a request's end to its reply's start.
    pub turnarounds: Summary,
}

/// Some lengths of time, in nanoseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// How many.
    pub count: u32,
    /// All together.
    pub sum: u64,
    /// The shortest.
    pub least: u64,
    /// The longest.
    pub most: u64,
}

/// What some bytes on the line were.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum TrafficKind {
    /// Another station's valid frame.
    Received,
    /// The board's reply.
    Sent,
    /// No valid frame.
    Noise,
}

/// What a board found out about itself, without sending on the line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum SelfTest {
    /// All is well.
    Passed,
    /// It has no hardware to test.
    Simulated,
    /// Its UART did not receive what it sent to itself.
    UartFailed,
    /// Its receive pin is never high, as an idle line is.
    LineLow,
}

/// The message in `bytes`, unless anything is missing, unknown or left over. It never panics.
pub fn read<'a, Message: Deserialize<'a>>(bytes: &'a [u8]) -> Option<Message> {
    let (message, rest) = postcard::take_from_bytes(bytes).ok()?;
    rest.is_empty().then_some(message)
}

/// The version that a board's message states, if it is the `Hello` of any version of the link.
pub fn link_version(bytes: &[u8]) -> Option<u8> {
    match *bytes {
        [0, version, ..] => Some(version),
        _ => None,
    }
}

impl Summary {
    pub(crate) const EMPTY: Self = Self {
        count: 0,
        sum: 0,
        least: 0,
        most: 0,
    };

    pub(crate) fn add(&mut self, Span(nanoseconds): Span) {
        if self.count == 0 || nanoseconds < self.least {
            self.least = nanoseconds;
        }
        self.most = self.most.max(nanoseconds);
        self.sum = self.sum.wrapping_add(nanoseconds);
        self.count = self.count.wrapping_add(1);
    }
}
