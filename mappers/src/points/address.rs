//! Addresses, as device manuals print them or as on the wire.

use busway_core::role::{Area, Function};

/// The first digit of each area in a manual.
const DIGITS: [(char, Area); 4] = [
    ('0', Area::Coils),
    ('1', Area::DiscreteInputs),
    ('3', Area::InputRegisters),
    ('4', Area::HoldingRegisters),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) area: Area,
    /// Counted from 0.
    pub(crate) start: u16,
    pub(crate) bit: Option<u8>,
}

pub(crate) fn read_function(area: Area) -> Function {
    match area {
        Area::Coils => Function::ReadCoils,
        Area::DiscreteInputs => Function::ReadDiscreteInputs,
        Area::InputRegisters => Function::ReadInputRegisters,
        Area::HoldingRegisters => Function::ReadHoldingRegisters,
    }
}

/// A number in decimal, or in hexadecimal after `0x`.
pub(crate) fn number(text: &str) -> Option<u32> {
    let (digits, radix) = text
        .strip_prefix("0x")
        .or(text.strip_prefix("0X"))
        .map_or((text, 10), |digits| (digits, 16));
    digits
        .chars()
        .all(|c| c.is_ascii_hexdigit())
        .then(|| u32::from_str_radix(digits, radix).ok())
        .flatten()
}

/// Reads an address for a point that is a `bool` or not. The error says what is wrong.
pub(crate) fn parse(text: &str, is_bool: bool) -> Result<Address, String> {
    parse_in(text, is_bool, None)
}

/// The same for a row that is `said` to be in an area. That only shapes the advice.
pub(super) fn parse_in(text: &str, is_bool: bool, said: Option<Area>) -> Result<Address, String> {
    let lower = text.to_lowercase().replace(' ', "");
    let (main, bit) = lower
        .split_once(['.', ','])
        .map_or((lower.as_str(), None), |(main, bit)| (main, Some(bit)));
    // A spreadsheet takes a manual's address for a number, and drops zeros from its end.
    if bit == Some("1") && !main.contains(':') {
        return Err(format!(
            "address {text} could be bit 1 or, saved by a spreadsheet, bit 10; give the bit in a `bit` column"
        ));
    }
    let bit = bit.map(|bit| {
        bit.parse()
            .ok()
            .filter(|&number| number < 16 && bit.len() <= 2)
            .ok_or(format!(
                "address {text}: expected a bit from 0 to 15 after the point"
            ))
    });
    let bit = bit.transpose()?;
    if let Some((name, start)) = main.split_once(':') {
        let area = DIGITS
            .iter()
            .map(|&(_, area)| area)
            .find(|area| area.to_string() == name.trim_end_matches('s'));
        let area = area.ok_or(format!(
            "address {text}: expected `holding:`, `input:`, `coil:` or `discrete:`"
        ))?;
        let start = number(start)
            .and_then(|start| start.try_into().ok())
            .ok_or(format!(
                "address {text}: expected 0 to 65535 after the colon"
            ))?;
        return Ok(Address { area, start, bit });
    }
    let value = number(main).ok_or(format!(
        "address \"{text}\": expected a number as in the manual, such as 40001, or as on the wire, such as holding:0"
    ))?;
    let in_manual = || {
        let area = DIGITS
            .iter()
            .find(|(digit, _)| main.starts_with(*digit) && matches!(main.len(), 5 | 6))?
            .1;
        let start = main[1..]
            .parse::<u32>()
            .ok()?
            .checked_sub(1)?
            .try_into()
            .ok()?;
        // 10001 for a number is more likely a register of that number than a slip in the type.
        (is_bool || !area.holds_bits()).then_some(Address { area, start, bit })
    };
    in_manual().ok_or_else(|| {
        let usual = if is_bool && bit.is_none() { DIGITS[0] } else { DIGITS[3] };
        let (digit, area) = DIGITS.into_iter().find(|&(_, area)| Some(area) == said).unwrap_or(usual);
        match value {
            0 => format!("address {text} is ambiguous: write {area}:0 as on the wire, or {digit}0001 as a manual has the same place"),
            1..=9999 => format!("address {text} is ambiguous: write {area}:{value} if it counts from 0 as on the wire, or {digit}{value:04} if it counts from 1"),
            10_000..=65_535 => format!("address {text} is ambiguous: write {area}:{value} if it counts from 0 as on the wire, or {digit}{value:05} if it counts from 1"),
            _ => format!("address {text} is in no area: expected 40001 to 465536, 30001 to 365536, or for bits 00001 to 065536 or 10001 to 165536"),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_notations_name_the_same_place() {
        for (texts, area, start, bit) in [
            (
                &["40001", "400001", "holding:0", "Holding: 0x0"][..],
                Area::HoldingRegisters,
                0,
                None,
            ),
            (
                &["465536", "holding:0xFFFF"],
                Area::HoldingRegisters,
                65_535,
                None,
            ),
            (
                &["30017.15", "input:0x10.15", "30017,15"],
                Area::InputRegisters,
                16,
                Some(15),
            ),
            (&["00002", "000002", "coils:1"], Area::Coils, 1, None),
            (&["10010", "discrete:9"], Area::DiscreteInputs, 9, None),
        ] {
            texts.iter().for_each(|text| {
                assert_eq!(
                    parse(text, true),
                    Ok(Address { area, start, bit }),
                    "{text}"
                )
            });
        }
    }

    #[test]
    fn a_number_that_could_be_either_is_refused_with_both_spellings() {
        for (text, is_bool, wire, manual) in [
            ("100", false, "holding:100", "40100"),
            ("0x64", false, "holding:100", "40100"),
            ("0", false, "holding:0", "40001"),
            ("1", true, "coil:1", "00001"),
            ("40000", false, "holding:40000", "440000"),
            ("12345", false, "holding:12345", "412345"),
        ] {
            let error = parse(text, is_bool).unwrap_err();
            assert!(error.contains(wire) && error.contains(manual), "{error}");
        }
    }

    #[test]
    fn nonsense_and_a_bit_that_a_spreadsheet_may_have_changed_are_refused() {
        for text in [
            "",
            "40001.1",
            "40001.16",
            "40.001",
            "465537",
            "holding:65536",
            "reg:1",
            "holding:-1",
            "+40001",
            "4é001",
        ] {
            assert!(parse(text, true).is_err(), "{text}");
        }
    }
}
