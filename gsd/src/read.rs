//! Reads a GSD: bytes to text, text to statements, statements to a document that still knows its
//! line numbers, and the document to a [`Gsd`].

mod cursor;
pub(crate) mod document;
mod encoding;
pub(crate) mod keyword;
mod resolve;
mod statements;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::Gsd;
use document::Document;
pub(crate) use statements::lines;

/// The largest file that is read: 16 MiB.
pub const MAX_FILE_SIZE: usize = 16 * 1024 * 1024;

impl Gsd {
    /// Reads a GSD in Windows-1252, UTF-8 or UTF-16. Never panics, and takes time and memory in
    /// proportion to the input.
    ///
    /// Letter case, spacing, line ends, and unknown keywords and blocks do not matter. PROFIsafe
    /// (`F_`) and extended (`X_`) parameters are among the unknown. Where a file has any `Ext_`
    /// parameters, `User_Prm_Data` and its length do not count, as the GSD specification rules.
    ///
    /// # Errors
    ///
    /// A line that carries meaning is malformed, contradicts another or refers to nothing; the
    /// ident number is missing; or the input is over [`MAX_FILE_SIZE`].
    pub fn parse(bytes: &[u8]) -> Result<Self, ReadError> {
        with_document(bytes).map(|(gsd, _)| gsd)
    }

    /// Like [`Self::parse`], with a warning for each faulty line that it read by an assumption.
    ///
    /// # Errors
    ///
    /// As for [`Self::parse`].
    pub fn parse_with_warnings(bytes: &[u8]) -> Result<(Self, Vec<ReadError>), ReadError> {
        with_document(bytes).map(|(gsd, document)| (gsd, document.assumptions))
    }

    /// Reads the file at `path`, and stops at [`MAX_FILE_SIZE`] even if it has no end.
    ///
    /// # Errors
    ///
    /// The file cannot be read, or as for [`Self::parse`]. The message does not repeat the path.
    pub fn read(path: &Path) -> Result<Self, ReadError> {
        let unreadable = |e: io::Error| ReadError::of_file(format!("cannot read the file: {e}"));
        let file = File::open(path).map_err(unreadable)?;
        let limit = MAX_FILE_SIZE as u64;
        if file.metadata().map_err(unreadable)?.len() > limit {
            return Err(ReadError::too_large());
        }
        // A pipe or a device has no size: one byte more shows that it goes past the limit.
        let mut bytes = Vec::new();
        file.take(limit + 1)
            .read_to_end(&mut bytes)
            .map_err(unreadable)?;
        Self::parse(&bytes)
    }
}

pub(crate) fn with_document(bytes: &[u8]) -> Result<(Gsd, Document), ReadError> {
    if bytes.len() > MAX_FILE_SIZE {
        return Err(ReadError::too_large());
    }
    let text = encoding::decode(bytes)?;
    let document = Document::of(&statements::split(&text)?)?;
    Ok((resolve::resolve(&document, bytes.len())?, document))
}

/// Why a GSD could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", .line.map(|line| format!("line {line}: ")).unwrap_or_default())]
#[non_exhaustive]
pub struct ReadError {
    line: Option<usize>,
    pub(crate) cause: String,
}

impl ReadError {
    /// The line at fault, counted from 1. For a continued line, its first.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    fn at(line: usize, cause: impl Into<String>) -> Self {
        Self {
            line: Some(line),
            cause: cause.into(),
        }
    }

    fn of_file(cause: impl Into<String>) -> Self {
        Self {
            line: None,
            cause: cause.into(),
        }
    }

    fn too_large() -> Self {
        Self::of_file(format!(
            "expected a GSD of at most {} MiB, found a larger file",
            MAX_FILE_SIZE >> 20
        ))
    }
}

/// Text from a file, made short and harmless enough for a message.
pub(crate) fn excerpt(text: &str) -> String {
    let mut characters = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    let start: String = characters.by_ref().take(48).collect();
    let more = if characters.next().is_some() {
        "..."
    } else {
        ""
    };
    format!("\"{start}{more}\"")
}
