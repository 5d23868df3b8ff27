//! The rules that engineering tools enforce when they import a GSD.

mod file;
mod parameters;
mod station;

use std::collections::HashMap;
use std::hash::Hash;

use crate::read::{self, excerpt};
use crate::{MAX_FILE_SIZE, ReadError};

/// The longest name or text: the GSD specification's Visible-String(32).
const MAX_NAME: usize = 32;

/// One broken rule.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The line, counted from 1. `None` for the file as a whole.
    pub line: Option<usize>,
    /// True where a tool may refuse the file, false for a warning.
    pub is_error: bool,
    /// What was expected, and what was found.
    pub message: String,
}

/// Checks a GSD by the rules that engineering tools enforce. `file_name` is without its folder.
///
/// Findings come in line order, those for the whole file first. Of the contents of a file that
/// [`Gsd::parse`](crate::Gsd::parse) refuses, only that error is reported.
pub fn lint(file_name: &str, bytes: &[u8]) -> Vec<Finding> {
    let mut report = Report::default();
    file::check_name(file_name, &mut report);
    if bytes.len() <= MAX_FILE_SIZE {
        file::check_bytes(bytes, &mut report);
    }
    match read::with_document(bytes) {
        Ok((gsd, document)) => {
            for blemish in &document.blemishes {
                report.read_error(blemish);
            }
            for assumption in &document.assumptions {
                report.warning(assumption.line(), &assumption.cause);
            }
            if gsd.is_master {
                report.warning(
                    None,
                    "it describes a master, and only a slave's rules are known here",
                );
            } else {
                station::check(&gsd, &document, &mut report);
                parameters::check(&gsd, &document, &mut report);
            }
        }
        Err(error) => report.read_error(&error),
    }
    report.0.sort_by_key(|finding| finding.line);
    report.0
}

#[derive(Default)]
struct Report(Vec<Finding>);

impl Report {
    fn error(&mut self, line: impl Into<Option<usize>>, message: impl Into<String>) {
        self.0.push(Finding {
            line: line.into(),
            is_error: true,
            message: message.into(),
        });
    }

    fn warning(&mut self, line: impl Into<Option<usize>>, message: impl Into<String>) {
        self.0.push(Finding {
            line: line.into(),
            is_error: false,
            message: message.into(),
        });
    }

    fn read_error(&mut self, error: &ReadError) {
        self.error(error.line(), &error.cause);
    }

    fn text_length(&mut self, line: usize, text: &str, most: usize) {
        let len = text.chars().count();
        if len > most {
            let text = excerpt(text);
            self.error(
                line,
                format!("expected at most {most} characters, found {len} in {text}"),
            );
        }
    }

    /// Reports each key that an earlier line already has.
    fn unique<K: Hash + Eq>(&mut self, what: &str, keys: impl Iterator<Item = (usize, K)>) {
        let mut first_lines = HashMap::new();
        for (line, key) in keys {
            let first = *first_lines.entry(key).or_insert(line);
            if first != line {
                self.error(
                    line,
                    format!("expected a new {what}, found that of line {first} again"),
                );
            }
        }
    }
}
