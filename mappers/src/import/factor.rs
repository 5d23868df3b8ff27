//! Scales as tables write them: `0,1`, `1/10`, `x0.1`, `scale(0.1)`, or inside a unit or a remark.

use crate::points::decimal;

/// A unit that is longer is a remark.
const LONGEST_UNIT: usize = 24;

/// What a cell of a factor column says.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Factor {
    Nothing,
    /// Only its column can say whether it multiplies or divides.
    Bare(f64),
    /// The cell itself says that the raw value is multiplied by this.
    Multiplies(f64),
}

pub(super) fn number(text: &str, has_decimal_point: bool) -> Result<f64, String> {
    decimal::parse(text.trim(), has_decimal_point)
}

/// Whether a cell says that there is nothing to say.
pub(super) fn is_blank(cell: &str) -> bool {
    let dashes = cell
        .chars()
        .all(|c| matches!(c, '-' | '–' | '—' | '/' | '\\'));
    dashes || ["n/a", "na", "none", "null", "nan"].contains(&cell.to_lowercase().as_str())
}

pub(super) fn read(cell: &str, has_decimal_point: bool) -> Result<Factor, String> {
    if is_blank(cell) {
        return Ok(Factor::Nothing);
    }
    let number = |text: &str| number(text, has_decimal_point);
    let text = cell.to_lowercase();
    let called = text
        .strip_prefix("scale(")
        .and_then(|rest| rest.strip_suffix(')'));
    if let Some(argument) = called {
        return number(argument).map(Factor::Multiplies);
    }
    if let Some((above, below)) = text.split_once(['/', '÷']) {
        let above = if ["", "x", "value", "raw"].contains(&above.trim()) {
            "1"
        } else {
            above
        };
        return Ok(Factor::Multiplies(number(above)? / number(below)?));
    }
    if let Some(power) = text.strip_prefix("10^") {
        let power: i32 = power
            .trim_matches(['(', ')'])
            .parse()
            .map_err(|_| "expected a power of ten")?;
        return number(&format!("1e{power}")).map(Factor::Bare);
    }
    let bare = text.trim_matches(['x', '×', '*']);
    let value = number(bare)?;
    // "x10" often tells what the device has done to the value, and so divides.
    Ok(if bare != text && value.abs() < 1.0 {
        Factor::Multiplies(value)
    } else {
        Factor::Bare(value)
    })
}

/// The factor in a text such as "Grid voltage x0.1" or "Temperature (×10)".
pub(super) fn in_remark(cell: &str) -> Option<f64> {
    let text = cell
        .to_lowercase()
        .replace(['×', '*'], " x")
        .replace("x ", "x");
    let words = text.split([' ', '(', ')', '[', ']', ';']);
    let numbers = words.filter_map(|word| {
        let rest = word.strip_prefix('x')?;
        let end = rest.find(|c: char| !c.is_ascii_digit() && c != '.' && c != ',');
        let digits = rest[..end.unwrap_or(rest.len())].trim_end_matches(['.', ',']);
        number(digits, true).ok()
    });
    numbers
        .into_iter()
        .find(|&value| value != 1.0 && is_power_of_ten(value))
}

pub(super) fn is_power_of_ten(value: f64) -> bool {
    let power = value.abs().log10();
    (power - power.round()).abs() < 1e-9
}

/// The scale and the unit in a unit cell such as `0.1V`, `V/10` or `°C`.
pub(super) fn in_unit(cell: &str, has_decimal_point: bool) -> Result<(f64, String), String> {
    let lower = cell.to_lowercase();
    let is_digit = |c: char| c.is_ascii_digit();
    let is_bit_number = lower.starts_with("bit") && lower.contains(is_digit);
    // "0=Off;1=On", "0 - off" and "0~100" list values.
    let after_number = cell.trim_start_matches(|c: char| is_digit(c) || " .,-".contains(c));
    let starts_with_number = cell.starts_with(is_digit) || cell.starts_with(['.', ',']);
    let number_part = &cell[..cell.len() - after_number.len()];
    let is_list = cell.contains(['=', ';'])
        || (starts_with_number
            && (number_part.contains('-')
                || after_number.starts_with([':', '~', '–', '…'])
                || after_number.starts_with("to ")
                || lower.starts_with("0x")));
    if is_blank(cell) || is_bit_number || is_list || cell.chars().count() > LONGEST_UNIT {
        return Ok((1.0, String::new()));
    }

    let is_numeric = |c: char| is_digit(c) || c == '.' || c == ',';
    let marked = cell.strip_prefix(['x', 'X', '×', '*']).map(str::trim_start);
    let text = marked
        .filter(|rest| rest.starts_with(is_digit))
        .unwrap_or(cell);
    let (digits, rest) = text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()));
    let (scale, unit) = if !digits.contains(is_digit) {
        trailing_factor(cell, has_decimal_point)?
    } else if let Some(below) = rest.strip_prefix('/') {
        let (below, unit) = below.split_at(below.find(|c| !is_numeric(c)).unwrap_or(below.len()));
        match (digits, below) {
            ("1", "") => (1.0, cell), // 1/min
            (_, "") => return Ok((number(digits, has_decimal_point)?, format!("1{rest}"))),
            _ => (
                number(digits, has_decimal_point)? / number(below, has_decimal_point)?,
                unit,
            ),
        }
    } else {
        (number(digits, has_decimal_point)?, rest)
    };
    let unit = unit.trim_matches([' ', '*', '×']);
    let has_more_numbers = unit.contains("0.")
        || unit.contains("0,")
        || unit.starts_with(|c: char| c == '^' || (is_digit(c) && unit != cell))
        || unit.contains("10^")
        || (unit.starts_with(['e', 'E']) && unit.ends_with(is_digit));
    if has_more_numbers || (text != cell && scale > 1.0) {
        return Err("it does not give one certain scale".to_owned());
    }
    Ok((scale, unit.to_owned()))
}

/// `V/10`, `V*0.1` or `V (x0.1)`.
fn trailing_factor(cell: &str, has_decimal_point: bool) -> Result<(f64, &str), String> {
    let text = cell.trim_end_matches([')', ']']);
    let head = text.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.' || c == ',');
    let digits = &text[head.len()..];
    let head = head.trim_end();
    let marks = ['/', 'x', 'X', '×', '*', '('];
    if !digits.contains(|c: char| c.is_ascii_digit()) || !head.ends_with(marks) {
        return Ok((1.0, cell));
    }
    let unit = head
        .trim_end_matches(marks)
        .trim_end_matches([' ', '(', '[']);
    match (number(digits, has_decimal_point)?, head.ends_with('/')) {
        (divisor, true) => Ok((1.0 / divisor, unit)),
        (scale, false) if scale <= 1.0 => Ok((scale, unit)),
        _ => Err("its factor may multiply or divide".to_owned()),
    }
}
