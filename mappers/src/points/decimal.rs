//! Numbers as spreadsheets save them, with a decimal point or a decimal comma.

/// One that may have a thousands separator is refused. Without `has_decimal_point`, a point may be
/// such a separator too.
pub(crate) fn parse(text: &str, has_decimal_point: bool) -> Result<f64, String> {
    let text = text.replace('\u{2212}', "-");
    if let Some((whole, fraction)) = text.trim_start_matches(['-', '+']).split_once(['.', ','])
        && (1..=3).contains(&whole.len())
        && !whole.starts_with('0')
        && fraction.len() == 3
        && fraction.chars().all(|c| c.is_ascii_digit())
        && (text.contains(',') || !has_decimal_point)
    {
        return Err(format!(
            "it is ambiguous: write {whole}{fraction} for thousands, or {whole}{fraction}e-3 for a fraction"
        ));
    }
    let number = text.replace(',', ".").parse().ok();
    number
        .filter(|number: &f64| number.is_finite())
        .ok_or("expected a number".to_owned())
}
