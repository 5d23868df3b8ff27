//! CSV as spreadsheets save it and open it.

use csv::StringRecord;

/// How far down a header is looked for.
pub(crate) const TITLE_ROWS: usize = 50;
pub(crate) const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];

/// Each row that is not empty, with its line and its trimmed cells.
pub(crate) fn rows(text: &str, separator: u8) -> impl Iterator<Item = (usize, StringRecord)> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes());
    // The text is valid UTF-8 in memory, and rows may have any length, so reading cannot fail.
    let rows = reader.into_records().flatten();
    rows.filter(|row| row.iter().any(|cell| !cell.is_empty()))
        .map(|row| {
            // A row's position is where the one before it ended, ahead of any blank lines.
            let (line, byte) = row.position().map_or((1, 0), |position| {
                (position.line() as usize, position.byte() as usize)
            });
            let blank_lines = text.as_bytes()[byte..]
                .iter()
                .take_while(|&&byte| byte == b'\n');
            (line + blank_lines.count(), row)
        })
}

/// A cell that a spreadsheet does not run as a formula.
pub(crate) fn as_text(cell: &str) -> String {
    if cell.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        format!("'{cell}")
    } else {
        cell.to_owned()
    }
}

pub(crate) fn to_csv(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        writer
            .write_record(row)
            .expect("rows of one length are written to memory");
    }
    String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into_owned()
}
