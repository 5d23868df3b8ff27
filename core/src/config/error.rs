use std::fmt;
use std::path::{Path, PathBuf};

use super::text::{printable, with_visible_spaces};

/// The longest piece of a line that an error quotes.
const QUOTE_LIMIT: usize = 160;

/// A fault in a file that a user wrote: where it is, what it is, and what to do.
#[derive(Debug, Clone)]
pub struct ConfigError(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    file: PathBuf,
    line: Option<(usize, String)>,
    cause: String,
    help: Option<String>,
}

impl ConfigError {
    /// A fault of a whole file.
    pub fn new(file: &Path, cause: impl Into<String>) -> Self {
        Self(Box::new(Details {
            file: file.to_owned(),
            line: None,
            cause: cause.into(),
            help: None,
        }))
    }

    /// Points at a line, counted from 1, and quotes its text unless that is empty. What may be a
    /// password is left out.
    #[must_use]
    pub fn at(mut self, line: usize, text: &str) -> Self {
        let text = without_secret(text.trim_ascii_end());
        self.0.line = Some((line, text.chars().take(QUOTE_LIMIT).collect()));
        self
    }

    /// Says what to do about it.
    #[must_use]
    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// Its cause and its help, without its place.
    pub(crate) fn words(&self) -> String {
        match &self.0.help {
            Some(help) => format!("{}: {help}", self.0.cause),
            None => self.0.cause.clone(),
        }
    }

    /// The line that it quotes, if that is one of `file`.
    pub(crate) fn quoted_line_of(&self, file: &Path) -> Option<&str> {
        let (_, text) = self.0.line.as_ref().filter(|_| self.0.file == file)?;
        Some(text)
    }

    pub(crate) fn noting(mut self, note: &str) -> Self {
        self.0.cause.push_str(note);
        self
    }
}

/// The line up to where a secret may begin. Errors go to the log, which more people read than the file.
fn without_secret(line: &str) -> String {
    const SECRET_KEYS: [&str; 5] = ["password", "passwd", "pwd", "secret", "token"];
    let lower = line.to_ascii_lowercase();
    let after_key = lower.match_indices(['=', ':']).find(|&(at, _)| {
        let key = lower[..at].trim_end_matches([' ', '\t', '"', '\'']);
        SECRET_KEYS.iter().any(|secret| key.ends_with(secret))
    });
    let after_key = after_key.map(|(at, _)| at + 1);
    // A URL may start with a user and a password, which end at an `@`.
    let in_url = line.find("://").filter(|&at| line[at..].contains('@'));
    let in_url = in_url.map(|at| at + "://".len());
    match after_key.into_iter().chain(in_url).min() {
        Some(end) => format!("{} (hidden)", &line[..end]),
        None => line.to_owned(),
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details {
            file,
            line,
            cause,
            help,
        } = &*self.0;
        write!(f, "{}", printable(&file.to_string_lossy()))?;
        if let Some((number, _)) = line {
            write!(f, ":{number}")?;
        }
        write!(f, ": {}", with_visible_spaces(&printable(cause)))?;
        if let Some((number, text)) = line.as_ref().filter(|(_, text)| !text.is_empty()) {
            write!(
                f,
                "\n  line {number} | {}",
                with_visible_spaces(&printable(text))
            )?;
        }
        if let Some(help) = help {
            write!(f, "\n  help: {}", printable(help))?;
        }
        Ok(())
    }
}

impl std::error::Error for ConfigError {}

/// Offers the nearest of `known` to a word that is not among them, or else lists them.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 24;
    let word: String = word
        .chars()
        .take(QUOTE_LIMIT)
        .collect::<String>()
        .to_lowercase();
    let known: Vec<&str> = known.into_iter().collect();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        let shares_start =
            word.len().min(name.len()) >= 4 && (name.starts_with(&word) || word.starts_with(&name));
        strsim::normalized_damerau_levenshtein(&word, &name).max(if shares_start {
            0.6
        } else {
            0.0
        })
    };
    let nearest = known
        .iter()
        .rev()
        .map(|name| (likeness(name), name))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        None => "none is known here".to_owned(),
        Some((score, name)) if score >= 0.6 => format!("did you mean `{name}`?"),
        Some(_) => {
            let names: Vec<String> = known
                .iter()
                .take(LISTED)
                .map(|name| format!("`{name}`"))
                .collect();
            let more = if known.len() > LISTED { ", ..." } else { "" };
            format!("expected one of {}{more}", names.join(", "))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_gets_the_nearest_word_and_a_stranger_gets_the_list() {
        assert_eq!(
            did_you_mean("adress", ["field", "address"]),
            "did you mean `address`?"
        );
        assert_eq!(
            did_you_mean("Baudrate", ["port", "baud"]),
            "did you mean `baud`?"
        );
        assert_eq!(did_you_mean("xyz", ["a", "b"]), "expected one of `a`, `b`");
    }

    #[test]
    fn a_quoted_line_shows_no_password() {
        for (line, shown) in [
            ("Password = 'x'", "Password = (hidden)"),
            (
                "b = { \"api_token\"='x', y = 1 }",
                "b = { \"api_token\"= (hidden)",
            ),
            ("url = 'mqtt://ann:x@host'", "url = 'mqtt:// (hidden)"),
            ("password_file = 'a'", "password_file = 'a'"),
            ("url = 'mqtt://host'", "url = 'mqtt://host'"),
        ] {
            assert_eq!(without_secret(line), shown);
        }
    }

    #[test]
    fn terminal_codes_in_a_quoted_line_stay_text() {
        let error = ConfigError::new(Path::new("s.toml"), "bad")
            .at(3, "a\x1b[2J")
            .help("mend it");
        assert_eq!(
            error.to_string(),
            "s.toml:3: bad\n  line 3 | a\\u{1b}[2J\n  help: mend it"
        );
    }
}
