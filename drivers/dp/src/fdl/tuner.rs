//! Keeps the rate of the bus: a fixed one, or one that it finds by listening.

use super::frame::{Frame, MAX_FRAME};
use super::rate::{RATES, Rate};
use crate::time::{Span, Time};

/// The time on each rate in the first round, beyond that of two longest frames.
const DWELL: Span = Span::millis(100);
/// Each round listens longer, up to this many times, for a master that speaks seldom.
const SLOWEST_ROUND: u32 = 8;
/// The search starts again after this long without a valid frame.
const SILENCE_LIMIT: Span = Span::millis(10_000);
/// Or after this long with nothing but noise, which is what another rate sounds like.
const NOISE_LIMIT: Span = Span::millis(1000);
/// Tokens have no checksum, so it takes this many in a row.
const TOKENS: u8 = 3;

/// Says which rate the line must have. Tell it of all that is heard.
pub struct Tuner {
    rate: Rate,
    mode: Mode,
    /// The rates that the port cannot do.
    refused: [bool; RATES.len()],
    /// How often it has moved on since the rate was last found.
    steps: u32,
    /// How many tokens have come in a row.
    tokens: u8,
    /// When it gives up on `rate`, unless that is fixed.
    deadline: Time,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Fixed,
    Searching,
    Found,
}

impl Tuner {
    /// One that stays at `fixed`, or else searches.
    pub fn new(now: Time, fixed: Option<Rate>) -> Self {
        let mut tuner = Self {
            rate: fixed.unwrap_or(Rate::SLOWEST),
            mode: fixed.map_or(Mode::Searching, |_| Mode::Fixed),
            refused: [false; RATES.len()],
            steps: 0,
            tokens: 0,
            deadline: now,
        };
        tuner.listen(now);
        tuner
    }

    /// The rate that the line must have.
    pub fn rate(&self) -> Rate {
        self.rate
    }

    /// The rate, if it is never searched for.
    pub fn fixed(&self) -> Option<Rate> {
        (self.mode == Mode::Fixed).then_some(self.rate)
    }

    /// Whether the rate is only being tried.
    pub fn is_searching(&self) -> bool {
        self.mode == Mode::Searching
    }

    /// Takes a valid frame, to whomever.
    #[inline(always)]
    pub fn handle_frame(&mut self, now: Time, frame: &Frame<'_>) {
        let proves_rate = match frame {
            Frame::Telegram(_) => true,
            Frame::Token { .. } => {
                self.tokens = self.tokens.saturating_add(1);
                self.tokens >= TOKENS
            }
            Frame::ShortAck => false,
        };
        if proves_rate && self.mode != Mode::Fixed {
            self.mode = Mode::Found;
            self.steps = 0;
            self.deadline = now + SILENCE_LIMIT;
        }
    }

    /// Takes characters that are no frame.
    pub fn handle_noise(&mut self, now: Time) {
        self.tokens = 0;
        if self.mode == Mode::Found {
            self.deadline = self.deadline.min(now + NOISE_LIMIT);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is due.
    pub fn poll_timeout(&self) -> Option<Time> {
        (self.mode != Mode::Fixed).then_some(self.deadline)
    }

    /// Lets time pass.
    pub fn handle_timeout(&mut self, now: Time) {
        match self.mode {
            _ if now < self.deadline => return,
            Mode::Fixed => return,
            // A master that comes back most likely does so at the rate that it had.
            Mode::Found => self.mode = Mode::Searching,
            Mode::Searching => {
                self.move_on();
                self.steps = self.steps.saturating_add(1);
            }
        }
        self.listen(now);
    }

    /// Notes that the port cannot do the rate. Returns whether there is another to try.
    pub fn refuse(&mut self, now: Time) -> bool {
        if self.mode == Mode::Fixed || self.candidates() == 1 {
            return false;
        }
        self.refused[self.rate.index()] = true;
        self.move_on();
        self.listen(now);
        true
    }

    fn candidates(&self) -> u32 {
        self.refused.iter().filter(|&&refused| !refused).count() as u32
    }

    fn move_on(&mut self) {
        self.rate = self.rate.next();
        while self.refused[self.rate.index()] {
            self.rate = self.rate.next();
        }
    }

    fn listen(&mut self, now: Time) {
        let round = (1 + self.steps / self.candidates()).min(SLOWEST_ROUND);
        self.tokens = 0;
        self.deadline = now + DWELL * round + self.rate.characters(2 * MAX_FRAME);
    }
}
