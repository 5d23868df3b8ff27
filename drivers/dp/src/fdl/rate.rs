//! The rates of PROFIBUS DP, and times in bits.

use crate::time::Span;

/// The rates of PROFIBUS DP, ascending.
pub const RATES: [u32; 10] = [
    9600, 19_200, 45_450, 93_750, 187_500, 500_000, 1_500_000, 3_000_000, 6_000_000, 12_000_000,
];

/// A character has a start bit, 8 data bits, even parity and a stop bit.
pub(crate) const CHARACTER_BITS: u32 = 11;

/// One of [`RATES`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(u8);

impl Rate {
    /// 9600 baud.
    pub const SLOWEST: Self = Self(0);

    /// The rate of `baud`, if DP has it.
    pub fn of(baud: u32) -> Option<Self> {
        Self::at(RATES.iter().position(|&rate| rate == baud)?)
    }

    pub(crate) fn at(index: usize) -> Option<Self> {
        (index < RATES.len()).then_some(Self(index as u8))
    }

    /// Its place in [`RATES`].
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// Bits a second.
    pub fn baud(self) -> u32 {
        RATES[self.index()]
    }

    /// How long `count` bits take, rounded up.
    pub fn bits(self, count: u32) -> Span {
        Span((u64::from(count) * 1_000_000_000).div_ceil(self.baud().into()))
    }

    /// How long `count` characters take.
    pub fn characters(self, count: usize) -> Span {
        self.bits(CHARACTER_BITS * count as u32)
    }

    /// The next faster rate; after the fastest, the slowest.
    pub(super) fn next(self) -> Self {
        Self((self.0 + 1) % RATES.len() as u8)
    }
}
