//! An address as makers print it: `100`, `0x64`, `64h`, `100-103`, `100.4` or `holding:100`.

use busway_core::role::Area;

use super::options::Base;
use crate::points::address;

/// An address cell, before its base is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) number: u32,
    /// How many decimal digits it has, with leading zeros; 0 in hexadecimal.
    digits: usize,
    /// How many addresses a range has.
    pub(super) count: Option<usize>,
    pub(super) bit: Option<u8>,
    /// The cell is spelled as on the wire, and needs no base.
    pub(super) wire_area: Option<Area>,
}

pub(super) fn is_address(cell: &str) -> bool {
    Place::read(cell, false).is_some()
}

/// Whether a cell is a number only in hexadecimal, and does not say so: `001A`.
pub(super) fn is_bare_hex(cell: &str) -> bool {
    cell.len() <= 4
        && cell.starts_with(|c: char| c.is_ascii_digit())
        && !is_address(cell)
        && Place::read(cell, true).is_some()
}

/// Whether a cell is a number such as `1Ah`. Makers often leave that letter out in some rows.
pub(super) fn has_hex_suffix(cell: &str) -> bool {
    cell.ends_with(['h', 'H'])
        && Place::read(cell, false)
            .is_some_and(|place| place.digits == 0 && place.wire_area.is_none())
}

/// Whether a cell is one address in decimal, and another in hexadecimal.
pub(super) fn has_two_readings(cell: &str) -> bool {
    let readings = Place::read(cell, false).zip(Place::read(cell, true));
    readings.is_some_and(|(decimal, hex)| decimal.number != hex.number)
}

/// `40.001` is one number, since no bit has three digits.
fn without_thousands_mark(text: &str) -> String {
    let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    match text.split_once(['.', ',', '\'']) {
        Some((high, low))
            if (1..=3).contains(&high.len())
                && low.len() == 3
                && is_digits(high)
                && is_digits(low) =>
        {
            format!("{high}{low}")
        }
        _ => text.to_owned(),
    }
}

/// A number, and whether it is hexadecimal.
fn number(text: &str, is_hex: bool) -> Option<(u32, bool)> {
    let marked = ["0x", "$", "16#", "&h"]
        .iter()
        .find_map(|mark| text.strip_prefix(mark));
    let marked = marked.or(text.strip_suffix('h'));
    let is_hex = is_hex || marked.is_some();
    let digits = marked.unwrap_or(text);
    let value = u32::from_str_radix(digits, if is_hex { 16 } else { 10 }).ok()?;
    // "each" is a word, though `each` is a number too.
    let is_word = text.starts_with(['+', 'a', 'b', 'c', 'd', 'e', 'f'])
        && text.ends_with('h')
        && !text.contains(|c: char| c.is_ascii_digit());
    (!is_word && !digits.starts_with('+')).then_some((value, is_hex))
}

/// The two ends of `1-3`, `1~3`, `1..3` or `1 to 3`, without spaces.
pub(super) fn split_range(text: &str) -> Option<(&str, &str)> {
    let marks = ["...", "..", "…", "~", "～", "-", "–", "—", "to"];
    marks.iter().find_map(|mark| text.split_once(mark))
}

impl Place {
    /// `is_hex` says that the whole column is hexadecimal.
    pub(super) fn read(cell: &str, is_hex: bool) -> Option<Self> {
        // "100 102" is two addresses, and not one.
        let is_digit = |text: Option<char>| text.is_some_and(|c| c.is_ascii_digit());
        let words: Vec<&str> = cell.split(' ').collect();
        if words
            .windows(2)
            .any(|pair| is_digit(pair[0].chars().last()) && is_digit(pair[1].chars().next()))
        {
            return None;
        }
        let text = without_thousands_mark(&words.concat().to_lowercase());
        if let Ok(wire) = address::parse(&text, true)
            && text.contains(':')
        {
            return Some(Self {
                number: wire.start.into(),
                digits: 0,
                count: None,
                bit: wire.bit,
                wire_area: Some(wire.area),
            });
        }
        let (first, last) = split_range(&text).map_or((text.as_str(), None), |(a, b)| (a, Some(b)));
        let (first, bit) = match first.split_once(['.', ',']) {
            // A spreadsheet may have saved bit 10 like this.
            Some((_, "1")) => return None,
            Some((first, bit)) => {
                let bit = bit.trim_start_matches("bit").trim_start_matches('b');
                (
                    first,
                    Some(
                        bit.parse()
                            .ok()
                            .filter(|&number| number < 16 && bit.len() <= 2)?,
                    ),
                )
            }
            None => (first, None),
        };
        let (start, is_hex) = number(first, is_hex)?;
        let count = match last {
            Some(last) => Some(number(last, is_hex)?.0.checked_sub(start)? as usize + 1),
            None => None,
        };
        Some(Self {
            number: start,
            digits: if is_hex { 0 } else { first.len() },
            count,
            bit,
            wire_area: None,
        })
    }

    /// Its address on the wire, and the Modbus table if the number names one.
    pub(super) fn on_the_wire(self, base: Base) -> Result<(Option<Area>, u16), String> {
        let too_high = |_| "the address is above 65535".to_owned();
        let (area, counted_from_one) = match (base, self.digits) {
            (Base::Zero, _) => return Ok((None, self.number.try_into().map_err(too_high)?)),
            (Base::One, _) => (None, self.number),
            (Base::Modicon, 0) => {
                return Err("a hexadecimal address is not in Modicon notation".into());
            }
            (Base::Modicon, digits) => {
                let step = if digits > 5 { 100_000 } else { 10_000 };
                let area = match self.number / step {
                    0 => Area::Coils,
                    1 => Area::DiscreteInputs,
                    3 => Area::InputRegisters,
                    4 => Area::HoldingRegisters,
                    _ => {
                        return Err(
                            "in Modicon notation, an address begins with 0, 1, 3 or 4".into()
                        );
                    }
                };
                (Some(area), self.number % step)
            }
        };
        let start = counted_from_one
            .checked_sub(1)
            .ok_or("a table that counts from 1 has no 0")?;
        Ok((area, start.try_into().map_err(too_high)?))
    }
}

/// The lowest bit and the width that a cell such as `3`, `Bit 3` or `4-7` gives.
pub(super) fn bits(cell: &str) -> Option<(u8, u8)> {
    let text = cell.to_lowercase().replace([' ', 'b', 'i', 't', 's'], "");
    let text = text.trim_end_matches(".0");
    let (first, last) = split_range(text)
        .or(text.split_once(':'))
        .unwrap_or((text, text));
    let [first, last] = [first, last].map(|end| end.parse::<u8>().ok().filter(|&bit| bit < 16));
    Some((first?.min(last?), first?.abs_diff(last?) + 1))
}
