//! The slave: answers its own address on a line that others share, or relays for every address.

mod connections;
pub(crate) mod driver;
pub(crate) mod listener;

mod relay;
mod tcp;

use std::collections::VecDeque;
use std::time::Instant;

use busway_core::role::{self, Access, Failure, Reply};

use crate::framing::{Frame, Framing, GLITCH, Note, Piece, Timing};
use crate::pdu::{EXCEPTION, decode_request, encode_reply};
use listener::Listener;
use relay::Relayed;

/// Over TCP, these units mean "whichever device this is" (Modbus Messaging on TCP/IP 1.0b, 4.4.1.2).
const ANY_UNIT: [u8; 2] = [0, 255];
const NO_SUCH_UNIT: Failure = Failure::Exception(0x0B);

/// A Modbus slave, as a state machine without I/O.
///
/// After [`handle_input`](Self::handle_input), and at [`poll_timeout`](Self::poll_timeout), call
/// [`process`](Self::process); then send all that [`poll_transmit`](Self::poll_transmit) gives, and
/// drain [`poll_note`](Self::poll_note).
pub struct Slave {
    address: u8,
    /// The requests that have been passed on, if it relays.
    relayed: Option<Relayed>,
    timing: Timing,
    listener: Listener,
    replies: VecDeque<Vec<u8>>,
    /// The last frame sent, unless it could be a request too.
    sent: Vec<u8>,
    notes: VecDeque<Note>,
}

impl Slave {
    /// A slave that answers to `address`.
    pub fn new(address: u8, timing: Timing) -> Self {
        Self {
            address,
            relayed: None,
            timing,
            listener: Listener::new(timing, Some(address)),
            replies: VecDeque::new(),
            sent: Vec::new(),
            notes: VecDeque::new(),
        }
    }

    /// Listens as its gateway says from now on, without losing its place in the stream.
    pub fn listen_as(&mut self, listener: role::Listener) {
        self.address = listener.slave;
        if listener.relays {
            self.relayed.get_or_insert_default();
            self.listener.set_own(1..=247);
        } else {
            self.relayed = None;
            self.listener.set_own(listener.slave..=listener.slave);
        }
    }

    /// Takes sound bytes, or with `None` one character with a parity error.
    pub fn handle_input(&mut self, now: Instant, bytes: Option<&[u8]>) {
        self.listener.push(now, bytes);
    }

    /// Carries out the requests that are whole by now.
    pub fn process(&mut self, now: Instant, mut serve: impl FnMut(Access, &[u8]) -> Reply) {
        while let Some(piece) = self.listener.pop(now) {
            self.notes.push_back(piece.note());
            // The master has moved on, and would take a reply for that to its next request.
            if self.timing.framing != Framing::Mbap && piece.bytes().len() >= GLITCH {
                self.replies.clear();
                self.give_up_relayed(|frame| frame.slave != 0);
            }
            match piece {
                Piece::Frame(_, bytes) if std::mem::take(&mut self.sent) == bytes => {
                    self.notes.push_back(Note::Echo)
                }
                Piece::Frame(frame, _) => self.take_frame(&frame, &mut serve),
                Piece::Broken(..) | Piece::Noise(_) => {}
            }
        }
    }

    /// The next reply, once the frame gap has passed.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.reply_at().filter(|&at| at <= now)?;
        self.listener.handle_sent();
        self.replies.pop_front()
    }

    /// When to call `process` and `poll_transmit` again.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.reply_at()
            .into_iter()
            .chain(self.listener.poll_timeout())
            .min()
    }

    /// The next thing worth counting.
    pub fn poll_note(&mut self) -> Option<Note> {
        self.notes.pop_front()
    }

    /// When a reply may go: after the gap, and not into a frame that someone has begun since.
    fn reply_at(&self) -> Option<Instant> {
        self.replies
            .front()
            .filter(|_| !self.listener.is_mid_frame())?;
        Some(self.listener.last_byte()? + self.timing.gap)
    }

    fn take_frame(&mut self, frame: &Frame, serve: &mut impl FnMut(Access, &[u8]) -> Reply) {
        let networked = self.timing.framing == Framing::Mbap;
        let broadcast = frame.slave == 0 && !networked;
        if frame.pdu[0] & EXCEPTION != 0 && !networked {
            return;
        }
        if self.relayed.is_some() {
            return self.relay(frame);
        }
        let ours = frame.slave == self.address || (networked && ANY_UNIT.contains(&frame.slave));
        if !(ours || broadcast || networked) {
            return;
        }
        let reply = match decode_request(&frame.pdu) {
            _ if networked && !ours => Reply::Failed(NO_SUCH_UNIT),
            Ok((access, _)) if broadcast && !access.function().is_write() => return,
            Ok((access, data)) => serve(access, &data),
            Err(failure) => Reply::Failed(failure),
        };
        self.answer(frame, &reply);
    }

    fn answer(&mut self, frame: &Frame, reply: &Reply) {
        let networked = self.timing.framing == Framing::Mbap;
        let broadcast = frame.slave == 0 && !networked;
        let Some(pdu) = encode_reply(&frame.pdu, reply) else {
            return;
        };
        self.notes.push_back(Note::Served(
            frame.pdu[0],
            if let Reply::Failed(Failure::Exception(code)) = *reply {
                Some(code)
            } else {
                None
            },
        ));
        if !broadcast {
            let bytes = self
                .timing
                .framing
                .encode(frame.slave, frame.transaction, &pdu);
            if !networked && pdu != frame.pdu && decode_request(&pdu).is_err() {
                self.sent.clone_from(&bytes);
            }
            self.replies.push_back(bytes);
        }
    }
}
