//! The host's end of a session with a board, as a state machine without I/O.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use busway_coprocessor::internal::{
    Decoder, Ending, FromBoard, Garbled, Hello, LINK_VERSION, MAX_WIRE, Session, ToBoard, encode,
    link_version, read,
};
use busway_dp::internal::Rate;

/// A board says hello every 20 ms. A port that says other things for this long is no board.
const GARBAGE_LIMIT: Duration = Duration::from_secs(3);
/// Nothing more is sent while this many pings have no answer, so no snapshot grows old in a queue.
const WINDOW: usize = 2;
const LONGEST_PING_INTERVAL: Duration = Duration::from_millis(100);

/// What the host wants of a board.
#[derive(Debug, Clone, Copy)]
pub struct Terms {
    /// The silence after which either end gives up on the other; at most 65 s.
    pub timeout: Duration,
    /// The rate of the bus; `None` to search for it.
    pub rate: Option<Rate>,
    /// The board is to pass on the line's bytes.
    pub traffic: bool,
}

/// One session. It sends nothing until it has heard a board, and ends at its first error.
///
/// Give it what the port brings with [`handle_bytes`](Self::handle_bytes), call
/// [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout), and write its
/// [`outgoing`](Self::outgoing) bytes to the port.
pub struct Connection {
    decoder: Decoder,
    peer: Peer,
}

struct Peer {
    terms: Terms,
    id: u32,
    state: State,
    /// When it gives up on the board.
    deadline: Instant,
    /// When the deadline was last looked at.
    checked_at: Instant,
    /// How many slots the board has.
    capacity: u8,
    outgoing: Vec<u8>,
    sequence: u8,
    /// When each ping that has no answer yet was sent.
    pings: VecDeque<Instant>,
    has_answered: bool,
    /// When the next ping that asks for statistics is due.
    ping_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// No board has been heard. Since then, something else has.
    Listening {
        noisy_since: Option<Instant>,
    },
    /// What comes is still from before this session.
    Starting,
    Running {
        next_sequence: u8,
    },
}

/// Why a session ended, in words for the user, without the port's name.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    /// The port cannot be opened, or was lost.
    #[error("{0}")]
    Port(String),
    /// No board has spoken.
    #[error(
        "expected a busway co-processor, and heard nothing; check that this is the board's USB \
         port, and that the board has busway's firmware"
    )]
    NoBoard,
    /// Something else has.
    #[error(
        "expected a busway co-processor, and heard something else; check that this is the board's \
         USB port; an RS-485 adapter needs the driver `profibus-dp-slave`"
    )]
    NotABoard,
    /// The board's firmware has this version of the link.
    #[error(
        "the co-processor's firmware speaks link version {0}, and this busway speaks version \
         {LINK_VERSION}; flash the firmware that came with this busway"
    )]
    Version(u8),
    /// No ping was answered in this time.
    #[error(
        "the co-processor did not answer within {} ms; check its USB cable and its lamp, or raise \
         `link_timeout_ms` on a busy host", .0.as_millis()
    )]
    Silent(Duration),
    /// This process did not run for so long that the session ran out.
    #[error(
        "busway itself was held up for {} ms, and has dropped the outputs that the PLC sent \
         meanwhile, triggers too; raise `link_timeout_ms`, or give the bus a `priority`", .0.as_millis()
    )]
    HeldUp(Duration),
    /// A frame from the board was damaged or missing.
    #[error(
        "garbage came from the co-processor; check its USB cable, and that no other program uses the port"
    )]
    Garbage,
    /// The board has ended the session.
    #[error("{}", explain(*.0))]
    Ended(Ending),
}

fn explain(ending: Ending) -> &'static str {
    match ending {
        Ending::PowerOn => "the co-processor was reset; check its supply",
        Ending::Watchdog => "the co-processor was reset by its watchdog",
        Ending::Stopped => "another program has stopped the co-processor, or taken it over",
        Ending::HostSilent => {
            "the co-processor heard nothing from busway for too long; raise `link_timeout_ms`, or \
             give the bus a `priority`"
        }
        Ending::Garbage => {
            "garbage came to the co-processor; check its USB cable, and that no other program uses \
             the port"
        }
    }
}

impl Connection {
    /// One that waits for a board.
    pub fn new(now: Instant, terms: Terms) -> Self {
        let peer = Peer {
            terms,
            id: (RandomState::new().hash_one(now) as u32).max(1),
            state: State::Listening { noisy_since: None },
            deadline: now + terms.timeout,
            checked_at: now,
            capacity: 0,
            // Room for a turn's snapshots, so that data exchange never allocates.
            outgoing: Vec::with_capacity(64 * MAX_WIRE),
            sequence: 0,
            pings: VecDeque::with_capacity(WINDOW + 1),
            has_answered: false,
            ping_at: now,
        };
        Self {
            decoder: Decoder::default(),
            peer,
        }
    }

    /// Takes bytes from the port, and gives `take` each message of this session. The first is a
    /// `Hello`, and there is no other.
    pub fn handle_bytes(
        &mut self,
        now: Instant,
        mut bytes: &[u8],
        mut take: impl FnMut(FromBoard<'_>),
    ) -> Result<(), LinkError> {
        // After this process was held up, what waits in the kernel is too old to act on.
        self.peer.check_deadline(now)?;
        if let State::Listening { noisy_since } = &mut self.peer.state {
            noisy_since.get_or_insert(now);
        }
        while let Some(frame) = self.decoder.pull(&mut bytes) {
            if let Some(message) = self.peer.handle_frame(now, frame)? {
                take(message);
            }
        }
        Ok(())
    }

    /// Lets time pass.
    pub fn handle_timeout(&mut self, now: Instant) -> Result<(), LinkError> {
        self.peer.check_deadline(now)?;
        if self.can_send() && now >= self.peer.ping_at {
            self.peer.ping_at = now + self.peer.ping_interval();
            self.peer.ping(now, true);
        }
        Ok(())
    }

    /// When [`handle_timeout`](Self::handle_timeout) is due.
    pub fn poll_timeout(&self) -> Instant {
        let deadline = self.peer.deadline();
        if self.can_send() {
            deadline.min(self.peer.ping_at)
        } else if self.is_running() {
            // Only to tell a silent board from a host that was held up.
            deadline.min(self.peer.checked_at + self.peer.ping_interval())
        } else {
            deadline
        }
    }

    /// Whether the session has begun.
    pub fn is_running(&self) -> bool {
        matches!(self.peer.state, State::Running { .. })
    }

    /// Whether the board has obeyed all that was sent ahead of the first ping.
    pub(super) fn has_answered(&self) -> bool {
        self.peer.has_answered
    }

    /// Whether the board is keeping up with what it is sent.
    pub fn can_send(&self) -> bool {
        self.is_running() && self.peer.pings.len() < WINDOW
    }

    /// Sends a message of a running session.
    pub fn send(&mut self, message: &ToBoard<'_>) {
        self.peer.send(message);
    }

    /// Asks the board to say when it has obeyed all that was sent.
    pub fn ping(&mut self, now: Instant) {
        self.peer.ping(now, false);
    }

    /// The bytes to write. Take out those that were written.
    pub fn outgoing(&mut self) -> &mut Vec<u8> {
        &mut self.peer.outgoing
    }

    /// Whether `bytes` end a `Hello` in which the board says that it has no session.
    pub(super) fn hears_ending(&mut self, mut bytes: &[u8]) -> bool {
        while let Some(frame) = self.decoder.pull(&mut bytes) {
            if let Ok((_, message)) = frame
                && let Some(FromBoard::Hello(Hello { session: 0, .. })) = read(message)
            {
                return true;
            }
        }
        false
    }
}

impl Peer {
    fn ping_interval(&self) -> Duration {
        LONGEST_PING_INTERVAL.min(self.terms.timeout / 10)
    }

    fn deadline(&self) -> Instant {
        match self.state {
            State::Listening {
                noisy_since: Some(since),
            } => self.deadline.min(since + GARBAGE_LIMIT),
            _ => self.deadline,
        }
    }

    fn check_deadline(&mut self, now: Instant) -> Result<(), LinkError> {
        let absence = now.saturating_duration_since(self.checked_at);
        self.checked_at = now;
        if now < self.deadline() {
            return Ok(());
        }
        Err(match self.state {
            State::Listening { noisy_since: None } => LinkError::NoBoard,
            State::Listening { .. } => LinkError::NotABoard,
            // While this process runs, it looks at least once in each ping interval.
            State::Running { .. } if absence > self.terms.timeout / 2 => LinkError::HeldUp(absence),
            State::Starting | State::Running { .. } => LinkError::Silent(self.terms.timeout),
        })
    }

    fn handle_frame<'a>(
        &mut self,
        now: Instant,
        frame: Result<(u8, &'a [u8]), Garbled>,
    ) -> Result<Option<FromBoard<'a>>, LinkError> {
        if let Ok((_, bytes)) = frame
            && let Some(version) = link_version(bytes).filter(|&version| version != LINK_VERSION)
        {
            return Err(LinkError::Version(version));
        }
        let message = frame
            .ok()
            .and_then(|(sequence, bytes)| Some((sequence, read::<FromBoard<'_>>(bytes)?)));
        match (self.state, message) {
            (State::Listening { .. }, Some(_)) => self.start(now),
            (State::Starting, Some((sequence, FromBoard::Hello(hello))))
                if hello.session == self.id =>
            {
                let next_sequence = sequence.wrapping_add(1);
                self.state = State::Running { next_sequence };
                self.capacity = hello.capacity;
                return Ok(Some(FromBoard::Hello(hello)));
            }
            // The port may have been opened in the middle of a frame, or of another host's session.
            (State::Listening { .. } | State::Starting, _) => {}

            (State::Running { .. }, Some((_, FromBoard::Hello(hello))))
                if hello.session != self.id =>
            {
                return Err(LinkError::Ended(hello.ending));
            }
            (State::Running { next_sequence }, Some((sequence, message)))
                if sequence == next_sequence =>
            {
                let next_sequence = sequence.wrapping_add(1);
                self.state = State::Running { next_sequence };
                return self.handle_message(message);
            }
            (State::Running { .. }, _) => return Err(LinkError::Garbage),
        }
        Ok(None)
    }

    fn handle_message<'a>(
        &mut self,
        message: FromBoard<'a>,
    ) -> Result<Option<FromBoard<'a>>, LinkError> {
        match message {
            FromBoard::Hello(_) => Ok(None),
            FromBoard::Pong => {
                // Counted from the ping, so the host never trusts a board that has given up on it.
                let sent = self.pings.pop_front().ok_or(LinkError::Garbage)?;
                self.deadline = sent + self.terms.timeout;
                self.has_answered = true;
                Ok(None)
            }
            FromBoard::Rate(baud) if baud != 0 && Rate::of(baud).is_none() => {
                Err(LinkError::Garbage)
            }
            FromBoard::Report { slot, .. }
            | FromBoard::Overloaded { slot, .. }
            | FromBoard::StationCounters { slot, .. }
                if slot >= self.capacity =>
            {
                Err(LinkError::Garbage)
            }
            other => Ok(Some(other)),
        }
    }

    fn start(&mut self, now: Instant) {
        self.state = State::Starting;
        self.deadline = now + self.terms.timeout;
        // This ends whatever half frame the board may hold.
        self.outgoing.push(0);
        self.send(&ToBoard::Start(Session {
            id: self.id,
            timeout_ms: self.terms.timeout.as_millis() as u16,
            baud: self.terms.rate.map_or(0, Rate::baud),
            traffic: self.terms.traffic,
        }));
    }

    fn ping(&mut self, now: Instant, statistics: bool) {
        self.pings.push_back(now);
        self.send(&ToBoard::Ping { statistics });
    }

    fn send(&mut self, message: &ToBoard<'_>) {
        let mut wire = [0; MAX_WIRE];
        // No message is too long. If one were, the board would miss its number and end the session.
        let frame = encode(self.sequence, message, &mut wire).unwrap_or_default();
        self.outgoing.extend_from_slice(frame);
        self.sequence = self.sequence.wrapping_add(1);
    }
}
