//! Follows all the traffic of a line: requests, and other slaves' replies.
//!
//! An RTU frame is looked for only where one can start: after a gap, or after another frame. So a
//! neighbour's data is never taken for a request, even when its frame is split or broken.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crate::framing::rtu::{MAX_FRAME, OVERHEAD, Window};
use crate::framing::{Framing, GLITCH, Piece, Timing, ascii, is_glitch, mbap};
use crate::pdu::{Length, decode_request, reply_length, request_length, success_length};

/// Splits a line's traffic into frames and noise.
///
/// After [`push`](Self::push), and at [`poll_timeout`](Self::poll_timeout), call [`pop`](Self::pop)
/// until it returns `None`.
pub struct Listener {
    timing: Timing,
    reader: Reader,
    last_byte: Option<Instant>,
    wake: Option<Instant>,
}

enum Reader {
    Rtu(Rtu),
    Ascii(ascii::Reader),
    Mbap(mbap::Reader),
}

struct Rtu {
    /// The addresses whose frames can only be requests.
    own: Option<RangeInclusive<u8>>,
    window: Window,
    place: Place,
    /// Nothing before this offset can be completed by later bytes.
    sealed: usize,
    /// The slave that was asked last, and the length of its reply.
    asked: Option<(u8, usize)>,
}

/// Where the front of the window lies.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    BetweenFrames,
    /// After noise and a pause. The pause may be an adapter's, so a frame must end at one too.
    AfterNoise,
    InNoise,
}

enum Step {
    Frame(usize),
    Glitch,
    Noise,
    Wait(Duration),
}

impl Listener {
    /// A listener for the slave `own`, or for none.
    pub fn new(timing: Timing, own: Option<u8>) -> Self {
        let reader = match timing.framing {
            Framing::Rtu => Reader::Rtu(Rtu {
                own: own.map(|address| address..=address),
                window: Window::default(),
                place: Place::BetweenFrames,
                sealed: 0,
                asked: None,
            }),
            Framing::Ascii => Reader::Ascii(ascii::Reader::default()),
            Framing::Mbap => Reader::Mbap(mbap::Reader::default()),
        };
        Self {
            timing,
            reader,
            last_byte: None,
            wake: None,
        }
    }

    /// Takes sound bytes, or with `None` one character with a parity error.
    pub fn push(&mut self, now: Instant, bytes: Option<&[u8]>) {
        let silence = self.silence(now);
        let expired = silence >= self.timing.patience();
        self.last_byte = Some(now);
        match &mut self.reader {
            Reader::Rtu(rtu) => {
                if expired {
                    rtu.sealed = rtu.window.bytes().len();
                    rtu.place = if rtu.sealed == 0 {
                        Place::BetweenFrames
                    } else {
                        rtu.place
                    };
                }
                rtu.window.push(bytes, silence >= self.timing.standard_gap);
            }
            Reader::Ascii(reader) => {
                if expired {
                    reader.expire();
                }
                reader.push(bytes);
            }
            Reader::Mbap(reader) => reader.push(bytes.unwrap_or_default()),
        }
    }

    /// The next piece that is certain.
    pub fn pop(&mut self, now: Instant) -> Option<Piece> {
        let (silence, patience) = (self.silence(now), self.timing.patience());
        let (piece, wait) = match &mut self.reader {
            Reader::Rtu(rtu) => rtu
                .pop(silence, &self.timing)
                .map_or_else(|wait| (None, wait), |piece| (Some(piece), None)),
            Reader::Ascii(reader) => {
                if silence >= patience {
                    reader.expire();
                }
                (reader.pop(), (reader.held() > 0).then_some(patience))
            }
            Reader::Mbap(reader) => (reader.pop(), None),
        };
        self.wake = self.last_byte.zip(wait).map(|(last, wait)| last + wait);
        piece
    }

    /// When silence will decide about the bytes that are held.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.wake
    }

    pub(super) fn set_own(&mut self, addresses: RangeInclusive<u8>) {
        if let Reader::Rtu(rtu) = &mut self.reader {
            rtu.own = Some(addresses);
        }
    }

    pub(super) fn last_byte(&self) -> Option<Instant> {
        self.last_byte
    }

    /// Whether someone seems to be sending a frame.
    pub(super) fn is_mid_frame(&self) -> bool {
        match &self.reader {
            Reader::Rtu(rtu) => {
                rtu.window
                    .bytes()
                    .iter()
                    .skip_while(|&&byte| is_glitch(byte))
                    .count()
                    >= GLITCH
            }
            Reader::Ascii(reader) => reader.held() >= GLITCH,
            Reader::Mbap(_) => false,
        }
    }

    pub(super) fn is_lost(&self) -> bool {
        matches!(&self.reader, Reader::Mbap(reader) if reader.is_lost())
    }

    /// What follows a frame of ours starts a new one.
    pub(super) fn handle_sent(&mut self) {
        if let Reader::Rtu(rtu) = &mut self.reader {
            rtu.window.take(rtu.window.bytes().len());
            (rtu.place, rtu.sealed) = (Place::BetweenFrames, 0);
        }
    }

    fn silence(&self, now: Instant) -> Duration {
        self.last_byte
            .map_or(Duration::MAX, |last| now.saturating_duration_since(last))
    }
}

impl Rtu {
    /// The next piece, or how much silence it takes to know it.
    fn pop(&mut self, silence: Duration, timing: &Timing) -> Result<Piece, Option<Duration>> {
        if self.window.bytes().is_empty() {
            return Err(None);
        }
        if self.place == Place::InNoise && self.window.pauses().first() == Some(&0) {
            self.place = Place::AfterNoise;
        }
        let before = self.window.bytes().len();
        let piece = match if self.place == Place::InNoise {
            Step::Noise
        } else {
            self.step(silence, timing)
        } {
            Step::Wait(silence) => return Err(Some(silence)),
            Step::Glitch => Piece::Noise(self.window.take(1)),
            Step::Noise => {
                self.place = Place::InNoise;
                Piece::Noise(
                    self.window.take(
                        self.window
                            .pauses()
                            .iter()
                            .copied()
                            .find(|&pause| pause > 0)
                            .unwrap_or(before),
                    ),
                )
            }
            Step::Frame(length) => {
                self.place = Place::BetweenFrames;
                let bytes = &self.window.bytes()[..length];
                self.asked = decode_request(&bytes[1..length - 2])
                    .ok()
                    .map(|(access, _)| (bytes[0], success_length(access) + OVERHEAD));
                self.window.take_frame(length)
            }
        };
        self.sealed = self
            .sealed
            .saturating_sub(before - self.window.bytes().len());
        Ok(piece)
    }

    fn step(&self, silence: Duration, timing: &Timing) -> Step {
        let all = self.window.bytes();
        let bytes = if self.sealed > 0 {
            &all[..self.sealed]
        } else {
            all
        };
        let may_grow = self.sealed == 0 && silence < timing.patience() && bytes.len() <= MAX_FRAME;
        let (address, pdu) = (bytes[0], &bytes[1..]);
        let (request, reply) = match address {
            _ if self.window.is_damaged(1) => return Step::Glitch,
            0 if pdu.first().is_none_or(|code| [5, 6, 15, 16].contains(code)) => {
                (request_length(pdu), Length::Unknown)
            }
            _ if self.own.as_ref().is_some_and(|own| own.contains(&address)) => {
                (request_length(pdu), Length::Unknown)
            }
            _ if is_glitch(address) => return Step::Glitch,
            _ => (request_length(pdu), reply_length(pdu)),
        };
        // A reply's first bytes can be made to pass for a request, so an awaited reply comes first.
        let awaited = matches!(reply, Length::Known(length) if self.asked == Some((address, length + OVERHEAD)));
        let mut unfinished = false;
        for length in if awaited {
            [reply, request]
        } else {
            [request, reply]
        } {
            match length {
                Length::Known(length) if length + OVERHEAD <= bytes.len() => {
                    if self.window.is_frame(length + OVERHEAD)
                        && !(unfinished && awaited && may_grow)
                    {
                        return self.confirm(length + OVERHEAD, silence, timing);
                    }
                }
                Length::Known(_) | Length::NotYet => unfinished = true,
                Length::Unknown => {}
            }
        }
        // Another function, or a malformed request, can be told only by the gap that ends it.
        let gap_at_end = self.sealed > 0 || silence >= timing.standard_gap;
        let ends = self
            .window
            .pauses()
            .iter()
            .copied()
            .filter(|&pause| pause < bytes.len())
            .chain(gap_at_end.then_some(bytes.len()));
        match ends.into_iter().find(|&end| self.window.is_frame(end)) {
            Some(end) if !(unfinished && may_grow) => Step::Frame(end),
            _ if address == 0 && !(unfinished && may_grow) => Step::Glitch,
            _ if !may_grow => Step::Noise,
            _ if gap_at_end => Step::Wait(timing.patience()),
            _ => Step::Wait(timing.standard_gap),
        }
    }

    /// Where the front is not known to start a frame, the frame must also end where one can.
    fn confirm(&self, length: usize, silence: Duration, timing: &Timing) -> Step {
        let at_end = self.window.bytes()[length..].iter().copied().all(is_glitch);
        match self.place {
            Place::BetweenFrames => Step::Frame(length),
            _ if self.ends_at_pause(length) || (at_end && silence >= timing.standard_gap) => {
                Step::Frame(length)
            }
            _ if at_end => Step::Wait(timing.standard_gap),
            _ => Step::Noise,
        }
    }

    fn ends_at_pause(&self, length: usize) -> bool {
        let tail = self.window.bytes()[length..]
            .iter()
            .take_while(|&&byte| is_glitch(byte))
            .count();
        self.window
            .pauses()
            .iter()
            .any(|pause| (length..=length + tail).contains(pause))
    }
}
