//! Finds frames in what a UART or a USB adapter delivers.
//!
//! On the wire, 33 idle bits come before every request, and none inside a frame. Behind an adapter,
//! pauses appear and vanish. So frames are found by their length and checksum, and pauses only
//! help to get back in step, where a frame must fill the space between two of them.

use arrayvec::ArrayVec;

use super::frame::{Frame, MAX_FRAME, Parsed, is_glitch, parse};
use super::rate::Rate;
use crate::time::{Span, Time};

/// The idle time before a request (Tsyn).
const IDLE_BITS: u32 = 33;
/// The longest pause that an adapter puts inside a frame, beyond the time to fill its FIFO.
const ADAPTER_PAUSE: Span = Span::millis(50);
const FIFO: usize = 16;
const CAPACITY: usize = 4 * MAX_FRAME;

/// Splits a stream into frames and noise. It never allocates.
///
/// After [`push`](Self::push), and at [`poll_timeout`](Self::poll_timeout), call
/// [`next`](Self::next) until it returns `None`.
pub struct Framer {
    bytes: ArrayVec<u8, CAPACITY>,
    pauses: ArrayVec<Pause, CAPACITY>,
    /// How much of the front was handed out by the last call.
    handed: usize,
    /// Nothing before this offset can be completed by later bytes.
    sealed: usize,
    in_step: bool,
    last_byte: Option<Time>,
    wake: Option<Time>,
    /// Since when the front has waited for the rest of its frame.
    waiting_since: Option<Time>,
    character: Span,
    idle: Span,
    patience: Span,
}

/// A stretch of the stream.
#[derive(Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    /// A frame to act on.
    Frame {
        /// What it says.
        frame: Frame<'a>,
        /// As on the wire.
        bytes: &'a [u8],
        /// Whether someone has spoken since.
        overtaken: bool,
    },
    /// Bytes that are no frame, or lie inside a broken one.
    Noise(&'a [u8]),
}

/// A silence between two reads, long enough to be the idle time before a request.
#[derive(Clone, Copy)]
struct Pause {
    /// The offset of the byte that came after it.
    at: usize,
    /// It is longer than the bytes after it took on the wire, so an adapter that collects bytes
    /// does not explain it.
    is_long: bool,
}

enum Step {
    Frame(usize),
    Noise(usize),
    Wait(Span),
}

impl Framer {
    /// A framer for a line at `rate`.
    pub fn new(rate: Rate) -> Self {
        let mut framer = Self {
            bytes: ArrayVec::new(),
            pauses: ArrayVec::new(),
            handed: 0,
            sealed: 0,
            in_step: true,
            last_byte: None,
            wake: None,
            waiting_since: None,
            character: Span(0),
            idle: Span(0),
            patience: Span(0),
        };
        framer.set_rate(rate);
        framer
    }

    pub(crate) fn set_rate(&mut self, rate: Rate) {
        self.character = rate.characters(1);
        self.idle = rate.bits(IDLE_BITS);
        self.patience = ADAPTER_PAUSE + rate.characters(FIFO);
    }

    /// Takes as much of `bytes` as there is room for, and returns the rest.
    pub fn push<'b>(&mut self, now: Time, bytes: &'b [u8]) -> &'b [u8] {
        self.forget_handed();
        let silence = self.silence(now);
        if silence >= self.patience {
            self.sealed = self.bytes.len();
            self.in_step |= self.bytes.is_empty();
        }
        let (taken, rest) = bytes.split_at(bytes.len().min(self.bytes.remaining_capacity()));
        if !taken.is_empty() {
            if silence >= self.idle {
                self.pauses.push(Pause {
                    at: self.bytes.len(),
                    is_long: silence >= self.idle + self.character * taken.len() as u32,
                });
            }
            self.bytes.extend(taken.iter().copied());
            self.last_byte = Some(now);
        }
        rest
    }

    /// Takes a character with a parity error. It spoils the frame that it is in.
    pub fn push_damaged(&mut self, now: Time) {
        self.forget_handed();
        self.sealed = self.bytes.len();
        // Between frames it may be a glitch, or the first character of one.
        self.in_step = false;
        self.last_byte = Some(now);
    }

    /// When silence will decide about the bytes that are held.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.wake
    }

    /// When the latest byte came.
    pub(crate) fn last_byte(&self) -> Option<Time> {
        self.last_byte
    }

    /// The next piece that is certain.
    pub fn next(&mut self, now: Time) -> Option<Piece<'_>> {
        self.forget_handed();
        self.wake = None;
        if self.bytes.is_empty() {
            return None;
        }
        let step = match self.end_of_cut_frame(now) {
            Some(end) => Step::Noise(end),
            None => self.step(self.silence(now)),
        };
        match step {
            Step::Wait(silence) => {
                self.waiting_since.get_or_insert(now);
                self.wake = self.last_byte.map(|last| last + silence);
                None
            }
            Step::Noise(length) => {
                self.handed = length;
                self.in_step &= self.bytes[..length].iter().copied().all(is_glitch);
                Some(Piece::Noise(&self.bytes[..length]))
            }
            Step::Frame(length) => {
                self.handed = length;
                self.in_step = true;
                let (bytes, rest) = self.bytes.split_at(length);
                let Parsed::Whole(frame, _) = parse(bytes) else {
                    return Some(Piece::Noise(bytes));
                };
                Some(Piece::Frame {
                    frame,
                    bytes,
                    overtaken: !rest.iter().copied().all(is_glitch),
                })
            }
        }
    }

    /// Where the latest telegram starts, if that is no part of the unfinished frame at the front.
    fn end_of_cut_frame(&self, now: Time) -> Option<usize> {
        if self.sealed > 0 || parse(&self.bytes) != Parsed::Partial {
            return None;
        }
        let end = self.bytes.len();
        let latest = self
            .inner_pauses(end)
            .find(|pause| self.end_of_request_at(pause.at, end) == Some(end))?;

        // On a busy line, the silence after a cut frame comes in instalments. They may add up to
        // more than an adapter can explain.
        let explained = self.patience + self.character * self.bytes.len() as u32;
        let is_overdue = self
            .waiting_since
            .is_some_and(|since| now > since + explained);

        // One telegram after a long pause may be a neighbour's data that an adapter has cut there.
        // A second one, after another long pause, is a master that goes on, or tries again.
        let follows_another = self
            .inner_pauses(latest.at)
            .any(|pause| pause.is_long && self.end_of_request_at(pause.at, latest.at).is_some());
        let is_second = latest.is_long && follows_another;

        (is_overdue || is_second).then_some(latest.at)
    }

    /// The end of the telegram at `start`, if it is whole by `limit`. A master's tokens may come
    /// first, since an adapter can hand them over in the same read.
    fn end_of_request_at(&self, mut start: usize, limit: usize) -> Option<usize> {
        loop {
            match parse(&self.bytes[start..limit]) {
                Parsed::Whole(Frame::Token { .. }, length) => start += length,
                Parsed::Whole(Frame::Telegram(_), length) => return Some(start + length),
                _ => return None,
            }
        }
    }

    fn step(&self, silence: Span) -> Step {
        let end = if self.sealed > 0 {
            self.sealed
        } else {
            self.bytes.len()
        };
        let (frame, length) = match parse(&self.bytes[..end]) {
            Parsed::Whole(frame, length) => (frame, length),
            Parsed::Partial if self.sealed == 0 && silence < self.patience => {
                return Step::Wait(self.patience);
            }
            // What follows a sound header without a pause is data, whatever it looks like.
            Parsed::Partial => {
                return Step::Noise(self.inner_pauses(end).next().map_or(end, |pause| pause.at));
            }
            Parsed::Invalid => return Step::Noise(self.noise_length(end)),
        };
        // A frame that lost bytes can be filled up by the next one, and then ends on that one's end
        // delimiter; its 8-bit checksum would let one in 256 of those through.
        if self.telegram_ending_at(length).is_some() {
            return Step::Noise(1);
        }
        if self.in_step {
            return Step::Frame(length);
        }
        let after_pause = self.pauses.first().is_some_and(|pause| pause.at == 0);
        let tail = self.bytes[length..]
            .iter()
            .take_while(|&&byte| is_glitch(byte))
            .count();
        let at_end = length + tail == self.bytes.len();
        let before_pause = self
            .pauses
            .iter()
            .any(|pause| (length..=length + tail).contains(&pause.at));
        match frame {
            Frame::Telegram(_)
                if before_pause || (at_end && (after_pause || silence >= self.idle)) =>
            {
                Step::Frame(length)
            }
            Frame::Telegram(_) if at_end => Step::Wait(self.idle),
            // More follows at once, so it may be the data of a frame whose start was lost.
            Frame::Telegram(_) => Step::Noise(length),
            // Without a checksum, any noise looks like these.
            Frame::Token { .. } | Frame::ShortAck if after_pause && (at_end || before_pause) => {
                Step::Frame(length)
            }
            Frame::Token { .. } | Frame::ShortAck => Step::Noise(1),
        }
    }

    /// Up to the next byte that could start a frame.
    fn noise_length(&self, end: usize) -> usize {
        (1..end)
            .find(|&at| parse(&self.bytes[at..=at]) != Parsed::Invalid)
            .unwrap_or(end)
    }

    /// The pauses between the front and `end`.
    fn inner_pauses(&self, end: usize) -> impl Iterator<Item = Pause> {
        let pauses = self.pauses.iter().copied();
        pauses.filter(move |pause| (1..end).contains(&pause.at))
    }

    /// The pause, past the front, from which one whole telegram reaches to `end`.
    fn telegram_ending_at(&self, end: usize) -> Option<Pause> {
        self.inner_pauses(end)
            .find(|pause| match parse(&self.bytes[pause.at..end]) {
                Parsed::Whole(Frame::Telegram(_), length) => pause.at + length == end,
                _ => false,
            })
    }

    fn silence(&self, now: Time) -> Span {
        self.last_byte
            .map_or(Span(u64::MAX), |last| now.since(last))
    }

    fn forget_handed(&mut self) {
        let handed = core::mem::take(&mut self.handed);
        if handed > 0 {
            self.waiting_since = None;
            self.bytes.drain(..handed);
            self.sealed = self.sealed.saturating_sub(handed);
            self.pauses.retain(|pause| pause.at >= handed);
            for pause in &mut self.pauses {
                pause.at -= handed;
            }
        }
    }
}
