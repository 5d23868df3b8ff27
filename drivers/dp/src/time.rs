//! Time as one integer. `Duration` splits off the seconds, which costs a Cortex-M0+ a division.

use core::ops::{Add, Mul};

/// A moment, in nanoseconds since a start that the shell chooses.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

/// A length of time, in nanoseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub u64);

impl Time {
    /// The time from `earlier` to this; zero if that is later.
    pub fn since(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }
}

impl Span {
    /// This many microseconds.
    pub const fn micros(count: u64) -> Self {
        Self(count * 1000)
    }

    /// This many milliseconds.
    pub const fn millis(count: u64) -> Self {
        Self(count * 1_000_000)
    }
}

impl Add<Span> for Time {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        Self(self.0 + span.0)
    }
}

impl Add for Span {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Mul<u32> for Span {
    type Output = Self;

    fn mul(self, factor: u32) -> Self {
        Self(self.0 * u64::from(factor))
    }
}
