//! Finds replies in what the line brings. RTU frames are found by their length and checksum, since
//! adapters put pauses inside them; silence only ends the wait for the rest of one.

use std::collections::VecDeque;

use busway_core::role::{Access, Failure, Request};

use super::guard::is_echoed_whole;
use crate::framing::rtu::{MAX_FRAME, OVERHEAD, Window};
use crate::framing::{Framing, Piece, ascii, mbap};
use crate::pdu::{
    EXCEPTION, Length, decode_reply, function_code, other_reply_length, reply_length,
    success_length,
};

pub(super) enum Receiver {
    Rtu(Rtu),
    Ascii(ascii::Reader, Echoes),
    /// With whether a wrong length field is tolerated.
    Mbap(mbap::Reader, bool),
}

pub(super) enum Heard {
    Piece(Piece),
    /// Our own request.
    Echo(Vec<u8>),
    /// The noise that follows began like the reply; and whether it had the reply's whole length.
    Suspect(Failure, bool),
}

#[derive(Default)]
pub(super) struct Rtu {
    window: Window,
    echoes: Echoes,
    heard: VecDeque<Heard>,
}

/// What is known of whether the adapter hears itself. A read of 17 to 24 bits can have the very
/// bytes of its own reply, and is believed only from an adapter that is known not to.
#[derive(Default)]
pub(super) struct Echoes {
    this_time: bool,
    /// Replies in a row that no echo came before.
    clean_replies: u8,
}

/// One damaged echo must not pass for an adapter that has none.
const KNOWN_DEAF: u8 = 3;

/// The request in progress, and its frame.
type Sent<'a> = Option<(&'a Request, &'a [u8])>;

impl Receiver {
    pub(super) fn new(framing: Framing, mends_length: bool) -> Self {
        match framing {
            Framing::Rtu => Self::Rtu(Rtu::default()),
            Framing::Ascii => Self::Ascii(ascii::Reader::default(), Echoes::default()),
            Framing::Mbap => Self::Mbap(mbap::Reader::default(), mends_length),
        }
    }

    pub(super) fn push(&mut self, bytes: Option<&[u8]>) {
        match self {
            Self::Rtu(rtu) => rtu.window.push(bytes, false),
            Self::Ascii(reader, _) => reader.push(bytes),
            Self::Mbap(reader, _) => reader.push(bytes.unwrap_or_default()),
        }
    }

    /// How many bytes wait for the rest of their frame.
    pub(super) fn held(&self) -> usize {
        match self {
            Self::Rtu(rtu) => rtu.window.bytes().len(),
            Self::Ascii(reader, _) => reader.held(),
            Self::Mbap(reader, _) => reader.held(),
        }
    }

    pub(super) fn is_lost(&self) -> bool {
        matches!(self, Self::Mbap(reader, _) if reader.is_lost())
    }

    /// Drops what is held, before a new request: none of it can be that one's reply.
    pub(super) fn discard(&mut self) -> Option<Vec<u8>> {
        let held = self.held();
        let (dropped, echoes) = match self {
            Self::Rtu(rtu) => (Some(rtu.window.take(held)), &mut rtu.echoes),
            Self::Ascii(reader, echoes) => {
                reader.expire();
                (reader.pop().map(|piece| piece.bytes().to_vec()), echoes)
            }
            // Such a device may pad its reply to the length that it says.
            Self::Mbap(reader, true) => {
                return Some(reader.take_all()).filter(|bytes| !bytes.is_empty());
            }
            Self::Mbap(_, false) => return None,
        };
        echoes.this_time = false;
        dropped.filter(|bytes| !bytes.is_empty())
    }

    /// The next thing that is certain. With `silent`, no frame in progress will be finished.
    pub(super) fn pop(&mut self, sent: Sent<'_>, silent: bool) -> Option<Heard> {
        match self {
            Self::Rtu(rtu) => {
                if rtu.heard.is_empty() {
                    rtu.step(sent, silent);
                }
                rtu.heard.pop_front()
            }
            Self::Ascii(reader, echoes) => {
                if silent {
                    reader.expire();
                }
                reader.pop().map(|piece| echoes.classify(piece, sent))
            }
            Self::Mbap(reader, mends_length) => reader.pop_reply(*mends_length).map(Heard::Piece),
        }
    }
}

impl Echoes {
    /// The frame that would be an echo. The reply to a single write is its request, so it has none.
    fn expected<'a>(&self, sent: Sent<'a>) -> Option<&'a [u8]> {
        let (request, frame) = sent?;
        (!is_echoed_whole(request) && !self.this_time && self.clean_replies < KNOWN_DEAF)
            .then_some(frame)
    }

    fn classify(&mut self, piece: Piece, sent: Sent<'_>) -> Heard {
        match (piece, self.expected(sent), sent) {
            (Piece::Frame(_, bytes), Some(echo), _) if bytes == echo => {
                (self.this_time, self.clean_replies) = (true, 0);
                Heard::Echo(bytes)
            }
            (piece, expected, sent) => {
                if let (Piece::Frame(frame, _), Some(_), Some((request, _))) =
                    (&piece, expected, sent)
                {
                    self.clean_replies +=
                        u8::from(decode_reply(request.access, &request.data, &frame.pdu).is_some());
                }
                Heard::Piece(piece)
            }
        }
    }
}

impl Rtu {
    fn step(&mut self, sent: Sent<'_>, silent: bool) {
        let mut noise = Vec::new();
        let piece = loop {
            let bytes = self.window.bytes();
            let Some((&address, pdu)) = bytes.split_first() else {
                break None;
            };
            match self.echoes.expected(sent) {
                Some(echo) if bytes.starts_with(echo) => {
                    break Some(self.window.take_frame(echo.len()));
                }
                Some(echo) if echo.starts_with(bytes) && !silent => break None,
                _ => {}
            }
            let asked = sent
                .map(|(request, _)| request)
                .filter(|request| request.slave == address);
            let answered = asked.filter(|request| {
                let code = function_code(request.access, &request.data);
                pdu.first().is_some_and(|first| first & !EXCEPTION == code)
            });
            let length = match (answered, reply_length(pdu)) {
                (Some(request), _) if request.access == Access::OTHER => {
                    self.other_length(request, silent)
                }
                _ if asked.is_none() && !(1..=247).contains(&address) => Length::Unknown,
                (_, Length::Known(length)) => Length::Known(length + OVERHEAD),
                (_, other) => other,
            };
            let failure = match length {
                Length::Known(length) if self.window.is_frame(length) => {
                    break Some(self.window.take_frame(length));
                }
                Length::Known(length) if length <= bytes.len() => Failure::Checksum,
                Length::Known(_) | Length::NotYet if !silent => break None,
                _ => Failure::Incomplete,
            };
            if let Some(request) = answered {
                let full = success_length(request.access) + OVERHEAD;
                let failure = if self.window.is_damaged(full) {
                    Failure::Parity
                } else {
                    failure
                };
                self.heard.push_back(Heard::Suspect(
                    failure,
                    length == Length::Known(full) && bytes.len() >= full,
                ));
            }
            noise.extend(self.window.take(1));
        };
        self.heard
            .extend((!noise.is_empty()).then_some(Heard::Piece(Piece::Noise(noise))));
        self.heard
            .extend(piece.map(|piece| self.echoes.classify(piece, sent)));
    }

    /// The length of the frame that answers another function. Where the standard does not give it,
    /// or the device departs from that, only silence tells: a part of a frame can have a sound
    /// checksum too.
    fn other_length(&self, request: &Request, silent: bool) -> Length {
        let bytes = self.window.bytes();
        let standard = other_reply_length(&request.data, &bytes[1..]).map(|pdu| pdu + OVERHEAD);
        if let Some(length) = standard.filter(|&length| self.window.is_frame(length)) {
            return Length::Known(length);
        }
        if !silent && bytes.len() <= MAX_FRAME {
            return Length::NotYet;
        }
        let longest = (0..=bytes.len()).rfind(|&length| self.window.is_frame(length));
        longest.map_or(Length::Unknown, Length::Known)
    }
}
