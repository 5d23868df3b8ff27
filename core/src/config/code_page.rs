//! Files that were saved in a code page other than the one that they are read in.

use std::path::Path;

use super::{ConfigError, decode};

/// Windows-1252 has these where Shift-JIS and GBK start a character. Western text hardly has them.
const RARE: &str = "ƒ‚†‡ˆ‰‹˜›";
/// The letters outside ASCII that stand alone in Western text.
const WORDS: &str = "µàéèåøØºª";
/// The letters outside ASCII that follow each other in Western text.
const PAIRS: [&str; 7] = ["öß", "üß", "ää", "öö", "éé", "çã", "çõ"];

/// A warning, if `text` suggests that `bytes` were not in the code page that they were read in.
pub fn code_page_warning(bytes: &[u8], text: &str) -> Option<String> {
    garbled_word(bytes, text).map(|sample| {
        format!("the file is read as Windows-1252; save it as UTF-8 if this is garbled: {sample}")
    })
}

/// The start of the first word that looks garbled.
fn garbled_word(bytes: &[u8], text: &str) -> Option<String> {
    if !is_guessed(bytes) {
        return None;
    }
    let mut words = text.split(|c: char| c.is_ascii_whitespace() || "\"',;=/".contains(c));
    words
        .find(|word| is_garbled(word))
        .map(|word| format!("{word:.20}"))
}

/// Decodes and parses a TOML file. An error, or else a warning, names a code page that seems wrong.
pub(crate) fn parse_file<T>(
    path: &Path,
    bytes: &[u8],
    parse: impl FnOnce(&str) -> Result<T, ConfigError>,
) -> Result<(T, Option<String>), ConfigError> {
    let text = decode(bytes);
    match parse(&text) {
        Ok(parsed) => {
            let warning =
                code_page_warning(bytes, &text).map(|words| format!("{}: {words}", path.display()));
            Ok((parsed, warning))
        }
        Err(error) => {
            // The second byte of a Chinese or Japanese character may be a backslash.
            let is_suspect = |line: &str| {
                let mut pairs = line.chars().zip(line.chars().skip(1));
                garbled_word(bytes, line).is_some()
                    || pairs.any(|(first, second)| !first.is_ascii() && second == '\\')
            };
            if is_guessed(bytes) && error.quoted_line_of(path).is_some_and(is_suspect) {
                return Err(error.help(
                    "the file is not UTF-8, so it is read as Windows-1252; save it as UTF-8 if this line is garbled",
                ));
            }
            Err(error)
        }
    }
}

/// Whether they are neither UTF-8 nor UTF-16.
fn is_guessed(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_err() && !bytes.contains(&0)
}

fn is_garbled(word: &str) -> bool {
    let letters: Vec<char> = word.chars().collect();
    let is_rare = |&c: &char| !c.is_ascii() && (c.is_control() || RARE.contains(c));
    let is_odd_pair = |pair: &[char]| {
        !pair.iter().any(char::is_ascii) && !PAIRS.contains(&String::from_iter(pair).as_str())
    };
    match letters[..] {
        // Such as the Cyrillic sign for volts.
        [only] => !only.is_ascii() && only.is_alphabetic() && !WORDS.contains(only),
        // Western text seldom has two such letters in a row; text in another code page has little else.
        _ => letters.iter().any(is_rare) || letters.windows(2).any(is_odd_pair),
    }
}

#[cfg(test)]
mod tests {
    use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

    use super::*;
    use crate::config::Table;

    /// The warning or the error for a file with this name in it.
    fn remark(encoding: &'static encoding_rs::Encoding, line: &str) -> Option<String> {
        let path = Path::new("site.toml");
        let bytes = encoding.encode(line).0;
        match parse_file(path, &bytes, |text| Table::parse(path, text)) {
            Ok((_, warning)) => warning,
            Err(error) => Some(error.to_string()),
        }
    }

    #[test]
    fn another_code_page_is_named_whether_or_not_the_file_parses() {
        for (encoding, name) in [
            (GBK, "温度"),
            (WINDOWS_1251, "Насос"),
            (WINDOWS_1251, "В"),
            (SHIFT_JIS, "ポンプ"),
            (SHIFT_JIS, "表"),
            (SHIFT_JIS, "表示"),
        ] {
            let remark = remark(encoding, &format!("name = \"{name}\""));
            assert!(
                remark.is_some_and(|words| words.contains("save it as UTF-8")),
                "{name}"
            );
        }
    }

    #[test]
    fn western_text_gets_no_remark() {
        assert_eq!(
            remark(
                WINDOWS_1252,
                "a = \"°C, m³/h, µS\" # Kühlung à côté, Größe, medição"
            ),
            None
        );
    }
}
