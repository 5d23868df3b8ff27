//! Rules for the file's name, encoding and line ends.

use encoding_rs::{Encoding, mem::decode_latin1};

use super::Report;
use crate::read::{excerpt, lines};

pub(super) fn check_name(name: &str, report: &mut Report) {
    let (stem, extension) = name.split_once('.').unwrap_or((name, ""));
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    // The last letter is the language, or "d" for the default.
    let is_gsd = matches!(
        extension.to_ascii_lowercase().as_bytes(),
        [b'g', b's', b'a'..=b'z']
    );
    if !(is_gsd && !stem.is_empty() && stem.bytes().all(plain)) {
        report.error(
            None,
            format!(
                "expected a file name of letters or digits, then .gsd or a language's .gs?, found {}",
                excerpt(name)
            ),
        );
    } else if stem.len() > 8 {
        let found = excerpt(name);
        report.warning(
            None,
            format!(
                "old tools expect a file name of at most 8 characters before the dot, found {found}"
            ),
        );
    }
}

/// Reports only the first line of each kind of fault, since one change of format mends them all.
pub(super) fn check_bytes(bytes: &[u8], report: &mut Report) {
    const EXPECTED: &str = "expected ASCII or Latin-1 text";
    if let Some((encoding, _)) = Encoding::for_bom(bytes) {
        report.error(
            1,
            format!(
                "{EXPECTED}, found {} with a byte-order mark",
                encoding.name()
            ),
        );
        return;
    }
    let bytes = bytes.strip_suffix(b"\x1A").unwrap_or(bytes);
    let line_of = |at: usize| lines(&decode_latin1(&bytes[..at])).count();
    let is_control = |byte: &u8| byte.is_ascii_control() && !b"\t\r\n\x0C".contains(byte);
    if let Some(at) = bytes.iter().position(is_control) {
        report.error(
            line_of(at),
            format!("{EXPECTED}, found the byte {:02X}", bytes[at]),
        );
        return;
    }
    if let Some(at) = bytes.iter().position(|byte| !byte.is_ascii())
        && str::from_utf8(bytes).is_ok()
    {
        report.error(line_of(at), format!("{EXPECTED}, found UTF-8"));
    }
    let is_lone_cr = |&at: &usize| bytes[at] == b'\r' && bytes.get(at + 1) != Some(&b'\n');
    let is_lone_lf = |&at: &usize| bytes[at] == b'\n' && !bytes[..at].ends_with(b"\r");
    if let Some(at) = (0..bytes.len()).find(is_lone_cr) {
        report.error(
            line_of(at),
            "expected lines that end in CRLF, found CR alone",
        );
    } else if let Some(at) = (0..bytes.len()).find(is_lone_lf) {
        report.warning(
            line_of(at),
            "some tools expect lines that end in CRLF, found LF alone",
        );
    }
}
