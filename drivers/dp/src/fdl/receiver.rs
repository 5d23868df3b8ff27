//! Finds frames where the hardware sees every pause on the wire, as an ASIC does.
//!
//! After anything that is no frame, it waits for the next pause. So it never looks for a frame
//! inside another.

use super::frame::{EXTENDED, Format, Frame, MAX_FRAME, SD2_HEADER, Telegram};

/// What the hardware saw on the line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Symbol {
    /// A sound character.
    Byte(u8),
    /// A character with a wrong parity or stop bit, or a loss of characters.
    Damaged,
    /// The line has been idle for the 33 bits that come before a request.
    Pause,
}

/// What the symbols came to.
#[derive(Debug, PartialEq, Eq)]
pub enum Heard<'a> {
    /// A valid frame.
    Frame {
        /// What it says.
        frame: Frame<'a>,
        /// As on the wire.
        bytes: &'a [u8],
        /// Only such a frame can be a request.
        after_pause: bool,
    },
    /// Characters that are no frame. A damaged one is shown as 0.
    Noise(&'a [u8]),
}

/// A symbol in the form that some hardware stores it in.
pub trait StoredSymbol {
    /// What it means.
    fn symbol(&self) -> Symbol;
}

/// Collects symbols. Whenever [`scan`](Self::scan) finds an end, call [`take`](Self::take).
#[repr(C)] // The small fields come first, where a small CPU reaches them in one step.
pub struct Receiver {
    length: u8,
    /// Until it has this many bytes, there is nothing to decide.
    wanted: u8,
    /// Of the bytes past the header.
    sum: u8,
    state: State,
    format: Format,
    buffer: Storage,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    AfterPause,
    /// A reply may follow its request without a pause.
    AfterFrame,
    Spoiled,
    /// Spoiled, and the pause has come that ends this.
    Ended,
}

/// The frame starts at the second byte, so that the outputs in a Data_Exchange request start on a word.
#[repr(C, align(4))]
struct Storage([u8; 1 + MAX_FRAME]);

impl StoredSymbol for Symbol {
    fn symbol(&self) -> Symbol {
        *self
    }
}

impl Receiver {
    /// One that has heard no pause yet.
    pub const NEW: Self = Self {
        length: 0,
        wanted: MAX_FRAME as u8,
        sum: 0,
        state: State::Spoiled,
        format: Format::Invalid,
        buffer: Storage([0; 1 + MAX_FRAME]),
    };

    /// Takes symbols up to the end of a frame or of noise. If it finds one, it returns how many
    /// it took; otherwise it took all.
    #[inline(never)] // At 12 Mbit/s, this loop needs every register.
    pub fn scan(&mut self, symbols: &[impl StoredSymbol]) -> Option<usize> {
        let mut rest = symbols.iter();
        loop {
            let mut length = self.length;
            let mut sum = self.sum;
            let wanted = self.wanted;
            let stop = loop {
                match rest.next().map(StoredSymbol::symbol) {
                    Some(Symbol::Byte(byte)) => {
                        length = length.wrapping_add(1);
                        sum = sum.wrapping_add(byte);
                        self.buffer.0[usize::from(length)] = byte;
                        if length == wanted {
                            break Some(Symbol::Byte(byte));
                        }
                    }
                    other => break other,
                }
            };
            self.length = length;
            self.sum = sum;
            let has_ended = match stop? {
                Symbol::Byte(_) => self.examine(),
                Symbol::Damaged => self.push_damaged(),
                Symbol::Pause => self.push_pause(),
            };
            if has_ended {
                return Some(symbols.len() - rest.len());
            }
        }
    }

    /// What was collected. The next symbol starts anew.
    #[inline(always)]
    pub fn take(&mut self) -> Heard<'_> {
        let bytes = &self.buffer.0[1..][..self.length.into()];
        let after_pause = self.state == State::AfterPause;
        let frame = match self.format {
            Format::ShortAck => Some(Frame::ShortAck),
            Format::Token { to, from } => Some(Frame::Token { to, from }),
            Format::Telegram { header, .. } => {
                Telegram::read(&bytes[header.into()..], self.sum).map(Frame::Telegram)
            }
            Format::Undecided(_) | Format::Invalid => None,
        };
        self.length = 0;
        self.wanted = 1;
        self.format = Format::Undecided(1);
        let Some(frame) = frame else {
            if self.state == State::Ended {
                self.state = State::AfterPause;
            } else {
                self.state = State::Spoiled;
                self.format = Format::Invalid;
                self.wanted = MAX_FRAME as u8;
            }
            return Heard::Noise(bytes);
        };
        self.state = State::AfterFrame;
        Heard::Frame {
            frame,
            bytes,
            after_pause,
        }
    }

    /// Whether a telegram ends within `characters`, and other work had better wait for that: it is
    /// to an address for which `is_ours` holds, or it is long and has left time enough already.
    #[inline(always)]
    pub fn is_near_end(&self, characters: u8, is_ours: impl Fn(u8) -> bool) -> bool {
        let Format::Telegram { header, length } = self.format else {
            // Until its header is whole, it may be a short one.
            return self.format == Format::Undecided(SD2_HEADER);
        };
        if length - self.length > characters {
            return false;
        }
        let destination = self.buffer.0[1 + usize::from(header)] & !EXTENDED;
        self.length == header || length / 4 > characters || is_ours(destination)
    }

    /// Looks at the bytes that were wanted. Returns whether they are all.
    #[inline(always)]
    fn examine(&mut self) -> bool {
        if !matches!(self.format, Format::Undecided(_)) {
            return true;
        }
        self.format = Format::of(&self.buffer.0[1..][..self.length.into()]);
        match self.format {
            Format::ShortAck | Format::Token { .. } => return true,
            Format::Undecided(wanted) => self.wanted = wanted,
            Format::Telegram { length, .. } => {
                self.wanted = length;
                self.sum = 0;
            }
            Format::Invalid => self.spoil(),
        }
        false
    }

    fn push_damaged(&mut self) -> bool {
        self.spoil();
        self.length += 1;
        self.buffer.0[usize::from(self.length)] = 0;
        self.length == self.wanted
    }

    #[inline(always)]
    fn push_pause(&mut self) -> bool {
        if self.length > 0 {
            self.spoil();
            self.state = State::Ended;
            return true;
        }
        self.state = State::AfterPause;
        self.format = Format::Undecided(1);
        self.wanted = 1;
        false
    }

    fn spoil(&mut self) {
        self.state = State::Spoiled;
        self.format = Format::Invalid;
        self.wanted = MAX_FRAME as u8;
    }
}
