use std::fmt;
use std::time::Duration;

use serde::Deserialize;

/// How characters and frames travel on a serial line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Line {
    /// Bits a second.
    pub baud: u32,
    /// 7 or 8.
    pub data_bits: u8,
    /// The parity bit.
    pub parity: Parity,
    /// 1 or 2.
    pub stop_bits: u8,
    /// The Modbus framing. Other protocols ignore it.
    pub mode: Mode,
}

/// A character's parity bit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Parity {
    /// There is none.
    None,
    /// It makes the number of ones even.
    Even,
    /// It makes the number of ones odd.
    Odd,
    /// It is always 1.
    Mark,
    /// It is always 0.
    Space,
}

/// The framing of Modbus on a serial line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// Binary, with a CRC.
    Rtu,
    /// Hexadecimal text, with an LRC.
    Ascii,
}

impl Line {
    /// A line with 8 data bits, 1 stop bit and RTU framing.
    pub const fn new(baud: u32, parity: Parity) -> Self {
        Self {
            baud,
            data_bits: 8,
            parity,
            stop_bits: 1,
            mode: Mode::Rtu,
        }
    }

    /// How long `count` bits take, rounded up.
    pub fn bits(&self, count: u64) -> Duration {
        Duration::from_nanos(
            count
                .saturating_mul(1_000_000_000)
                .div_ceil(self.baud.max(1).into()),
        )
    }

    /// How long `count` characters take, with their start, parity and stop bits.
    pub fn characters(&self, count: usize) -> Duration {
        let width = 1
            + u64::from(self.data_bits)
            + u64::from(self.parity != Parity::None)
            + u64::from(self.stop_bits);
        self.bits(width * count as u64)
    }

    /// The silence between Modbus RTU frames: 3.5 characters of 11 bits, and 1,750 µs above
    /// 19200 baud (Modbus over Serial Line 1.02, 2.5.1.1).
    pub fn frame_gap(&self) -> Duration {
        if self.baud > 19_200 {
            Duration::from_micros(1750)
        } else {
            self.bits(77).max(self.characters(7)) / 2
        }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
            Parity::Mark => 'M',
            Parity::Space => 'S',
        };
        let mode = if self.mode == Mode::Ascii {
            " ASCII"
        } else {
            ""
        };
        write!(
            f,
            "{} {}{parity}{}{mode}",
            self.baud, self.data_bits, self.stop_bits
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_frame_gap_is_the_standards() {
        assert_eq!(Line::new(9600, Parity::None).frame_gap().as_micros(), 4010);
        assert_eq!(
            Line::new(19_200, Parity::Even).frame_gap().as_micros(),
            2005
        );
        assert_eq!(
            Line::new(38_400, Parity::Even).frame_gap().as_micros(),
            1750
        );
    }
}
