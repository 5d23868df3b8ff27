use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes a text file as editors and spreadsheets save it: UTF-8 or UTF-16, with or without a
/// byte-order mark, or else Windows-1252. Every line end becomes `\n`.
pub fn decode(bytes: &[u8]) -> String {
    let text = match (
        Encoding::for_bom(bytes),
        unmarked_utf16(bytes),
        str::from_utf8(bytes),
    ) {
        (Some((encoding, mark)), ..) => encoding.decode_without_bom_handling(&bytes[mark..]).0,
        (None, Some(encoding), _) => encoding.decode_without_bom_handling(bytes).0,
        (None, None, Ok(text)) => Cow::Borrowed(text),
        (None, None, Err(_)) => WINDOWS_1252.decode_without_bom_handling(bytes).0,
    };
    // Ctrl-Z is the end-of-file mark of DOS editors.
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// Mostly Latin text in UTF-16 has a zero in every other byte.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = &bytes[..bytes.len().min(256)];
    let zeros = |from: usize| {
        head.iter()
            .skip(from)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    match (zeros(0) * 4 > head.len(), zeros(1) * 4 > head.len()) {
        (false, true) => Some(UTF_16LE),
        (true, false) => Some(UTF_16BE),
        _ => None,
    }
}

/// Escapes the characters with which a user's text could steer a terminal or forge a log line.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.chars().any(steers) {
        return Cow::Borrowed(text);
    }
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\t' => safe.push(' '),
            c if steers(c) => safe.extend(c.escape_default()),
            c => safe.push(c),
        }
    }
    Cow::Owned(safe)
}

/// What to call a character that looks like a space, or like nothing, and is none to a parser.
pub(super) fn name_of_odd_space(c: char) -> Option<&'static str> {
    match c {
        '\u{a0}' | '\u{202f}' => Some("a no-break space"),
        '\u{2000}'..='\u{200a}' | '\u{3000}' => Some("a special space"),
        '\u{200b}' | '\u{2060}' | '\u{feff}' => Some("an invisible character"),
        _ => None,
    }
}

/// Spells those characters as `\u{a0}`, so that a reader can find them.
pub(super) fn with_visible_spaces(text: &str) -> String {
    let spell = |c: char| match name_of_odd_space(c) {
        Some(_) => c.escape_unicode().to_string(),
        None => c.to_string(),
    };
    text.chars().map(spell).collect()
}

/// Reads a file of at most `limit` bytes; a larger one is refused unread.
pub fn read_limited(path: &Path, limit: usize) -> Result<Vec<u8>, String> {
    let too_large = || format!("the file is too large: the limit is {} MB", limit >> 20);
    let unreadable = |error: std::io::Error| format!("cannot read the file: {error}");
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.len() > limit as u64 {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    file.take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    if bytes.len() > limit {
        Err(too_large())
    } else {
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_reads_the_same() {
        let text = "unit = \"°C\"\r\nb = 1\r\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [
            text.as_bytes().to_vec(),
            [b"\xEF\xBB\xBF", text.as_bytes()].concat(),
            [b"\xFF\xFE", &little[..]].concat(),
            [b"\xFE\xFF", &big[..]].concat(),
            little,
            big,
            b"unit = \"\xB0C\"\rb = 1\r\x1a".to_vec(),
        ] {
            assert_eq!(decode(&bytes), "unit = \"°C\"\nb = 1\n", "{bytes:02X?}");
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        let refusal = read_limited(Path::new("/dev/zero"), 1 << 20).unwrap_err();
        assert_eq!(refusal, "the file is too large: the limit is 1 MB");
    }
}
