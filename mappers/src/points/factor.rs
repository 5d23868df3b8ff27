//! Scales as tables write them: `0,1`, `1/10`, `x0.1`, `scale(0.1)`, or inside a unit or a remark.

use super::decimal;

/// A unit that is longer is a remark.
const LONGEST_UNIT: usize = 24;

/// SMA's formats that leave a number as it is.
const PLAIN_FORMATS: &str = "raw enum taglist dt tm duration dauer fw hw rev ip4 utf8 function_sec";

/// What a cell of a factor column says.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Factor {
    Nothing,
    /// Only its column can say whether it multiplies or divides.
    Bare(f64),
    /// The cell itself says that the raw value is multiplied by this.
    Multiplies(f64),
}

pub(crate) fn number(text: &str, has_decimal_point: bool) -> Result<f64, String> {
    decimal::parse(text.trim(), has_decimal_point)
}

/// Whether a cell says that there is nothing to say.
pub(crate) fn is_blank(cell: &str) -> bool {
    let dashes = cell
        .chars()
        .all(|c| matches!(c, '-' | '–' | '—' | '/' | '\\'));
    dashes || ["n/a", "na", "none", "null", "nan"].contains(&cell.to_lowercase().as_str())
}

pub(crate) fn read(cell: &str, has_decimal_point: bool) -> Result<Factor, String> {
    if is_blank(cell) {
        return Ok(Factor::Nothing);
    }
    let number = |text: &str| number(text, has_decimal_point);
    let text = cell.to_lowercase();
    if let Some(places) = fixed_places(&text) {
        return Ok(Factor::Multiplies(power_of_ten(-places)));
    }
    if PLAIN_FORMATS.split(' ').any(|format| format == text) {
        return Ok(Factor::Nothing);
    }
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
        return Ok(Factor::Bare(power_of_ten(power)));
    }
    let bare = text.trim_matches(['x', '×', '*']);
    let value = match (number(bare), in_unit(cell, has_decimal_point)) {
        (Ok(value), _) => value,
        // With a unit, such as "0.1 V", it is the worth of one step.
        (Err(_), Ok((step, unit))) if step < 1.0 && !unit.is_empty() && !unit.contains(' ') => {
            return Ok(Factor::Multiplies(step));
        }
        (Err(cause), _) => return Err(cause),
    };
    // "x10" often tells what the device has done to the value, and so divides.
    Ok(if bare != text && value.abs() < 1.0 {
        Factor::Multiplies(value)
    } else {
        Factor::Bare(value)
    })
}

/// The decimal places of SMA's formats `FIX0` to `FIX4`, and `TEMP`.
pub(crate) fn fixed_places(cell: &str) -> Option<i32> {
    match cell.to_lowercase().as_str() {
        "temp" => Some(1),
        format => format
            .strip_prefix("fix")?
            .parse()
            .ok()
            .filter(|places| (0..10).contains(places)),
    }
}

/// By way of its text, which gives the very number that `0.001` does.
pub(crate) fn power_of_ten(power: i32) -> f64 {
    format!("1e{power}").parse().unwrap_or(f64::NAN)
}

/// The factor in a text such as "Grid voltage x0.1", "Temperature (×10)" or "Current (0.01 A)".
pub(crate) fn in_remark(cell: &str) -> Option<Factor> {
    let text = cell
        .to_lowercase()
        .replace(['×', '*'], " x")
        .replace("x ", "x");
    let mut words = text
        .split([' ', '(', ')', '[', ']', ';', ':'])
        .filter(|word| !word.is_empty())
        .peekable();
    while let Some(word) = words.next() {
        let rest = word.strip_prefix('x').unwrap_or(word);
        let (digits, after) = rest.split_at(
            rest.find(|c: char| !c.is_ascii_digit() && c != '.' && c != ',')
                .unwrap_or(rest.len()),
        );
        let value = number(digits.trim_end_matches(['.', ',']), true).unwrap_or(1.0);
        if value == 1.0 || !is_power_of_ten(value) {
            continue;
        }
        if rest != word {
            return Some(Factor::Bare(value));
        }
        let unit = if after.is_empty() {
            words.peek().copied().unwrap_or_default()
        } else {
            after
        };
        let is_unit =
            unit.starts_with(|c: char| c.is_alphabetic() || "°%℃".contains(c)) && unit != "to";
        if value < 1.0 && is_unit {
            return Some(Factor::Multiplies(value));
        }
    }
    None
}

/// The scale and the rest of `1E-3 kWh` or `10^-2 Hz`.
fn leading_power(cell: &str) -> Option<(f64, &str)> {
    let rest = ["10^", "1e", "1E"]
        .iter()
        .find_map(|mark| cell.strip_prefix(mark))?;
    let unit = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == '-' || c == '+');
    let power = rest[..rest.len() - unit.len()].parse().ok()?;
    Some((power_of_ten(power), unit.trim_start()))
}

pub(crate) fn is_power_of_ten(value: f64) -> bool {
    let power = value.abs().log10();
    (power - power.round()).abs() < 1e-9
}

/// The scale and the unit in a unit cell such as `0.1V`, `V/10` or `°C`.
pub(crate) fn in_unit(cell: &str, has_decimal_point: bool) -> Result<(f64, String), String> {
    let in_brackets = cell
        .strip_prefix(['(', '['])
        .and_then(|rest| rest.strip_suffix([')', ']']));
    let cell = in_brackets.unwrap_or(cell);
    if let Some((scale, unit)) = leading_power(cell) {
        return Ok((scale, unit.to_owned()));
    }
    let lower = cell.to_lowercase();
    if ["tenth", "hundredth", "thousandth", "zehntel"]
        .iter()
        .any(|word| lower.contains(word))
    {
        return Err("it gives a scale in words; write it as in 0.1 V".to_owned());
    }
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
