use std::fmt::{self, Display};
use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::text::name_of_odd_space;
use super::{ConfigError, did_you_mean};

pub(super) mod deserialize;

/// A TOML table, with its keys in the order of the file.
#[derive(Debug, Clone)]
pub struct Table {
    place: Place,
    entries: Vec<Node>,
}

/// A key and its value. Each accessor refuses another type with an error at the key's line.
#[derive(Debug, Clone)]
pub struct Node {
    place: Place,
    key: String,
    value: Value,
}

#[derive(Debug, Clone)]
enum Value {
    Text(String),
    /// Text that has crossed the ABI, and may stand for a number or a truth value.
    Untyped(String),
    Integer(i128),
    Float(f64),
    Boolean(bool),
    Date,
    Array(Vec<Node>),
    Table(Table),
}

#[derive(Debug, Clone)]
struct Place {
    source: Arc<Source>,
    offset: usize,
}

struct Source {
    file: PathBuf,
    text: String,
}

impl Table {
    /// Parses the text of `file`. It is for the binary, and no part of the API.
    #[doc(hidden)]
    pub fn parse(file: &Path, text: &str) -> Result<Self, ConfigError> {
        let source = Arc::new(Source {
            file: file.to_owned(),
            text: text.to_owned(),
        });
        let start = Place { source, offset: 0 };
        match DeTable::parse(text) {
            Ok(root) => Self::convert(start, root.get_ref()),
            Err(error) => {
                let offset = error.span().map_or(0, |span| span.start);
                let place = start.moved(offset);
                if let Some(name) = odd_space_on_line(text, offset) {
                    return Err(place
                        .error(format!("not valid TOML: the line has {name}"))
                        .help("type a plain space in its place; text from a web page or a PDF often has these"));
                }
                Err(place
                    .error(format!("not valid TOML: {}", error.message().trim()))
                    .help("a line is `[table]` or `key = value`, with text in plain double quotes"))
            }
        }
    }

    fn convert(place: Place, table: &DeTable<'_>) -> Result<Self, ConfigError> {
        let entries = table
            .iter()
            .map(|(key, value)| Node::convert(place.moved(key.span().start), key.get_ref(), value))
            .collect::<Result<_, _>>()?;
        Ok(Self { place, entries })
    }

    /// Refuses any key that is not in `known`, and suggests the nearest.
    pub fn allow(&self, known: &[&str]) -> Result<(), ConfigError> {
        match self
            .entries
            .iter()
            .find(|node| !known.contains(&node.key()))
        {
            Some(node) => Err(node
                .error(format!("unknown key `{}`", node.key))
                .help(did_you_mean(&node.key, known.iter().copied()))),
            None => Ok(()),
        }
    }

    /// The value of an optional key.
    pub fn get(&self, key: &str) -> Option<&Node> {
        self.entries.iter().find(|node| node.key == key)
    }

    /// The value of a key that must be there.
    pub fn require(&self, key: &str) -> Result<&Node, ConfigError> {
        self.get(key).ok_or_else(|| self.lacks(key))
    }

    fn lacks(&self, key: &str) -> ConfigError {
        self.error(format!("`{key}` is missing"))
            .help(format!("add a line `{key} = ...` here"))
    }

    /// Every key with its value.
    pub fn entries(&self) -> &[Node] {
        &self.entries
    }

    /// An error at the table's first line.
    pub fn error(&self, cause: impl Into<String>) -> ConfigError {
        self.place.error(cause)
    }

    /// Feeds the meaning of the table, without its spelling or order, to `hasher`.
    pub(crate) fn fingerprint(&self, hasher: &mut impl Hasher) {
        self.fingerprint_without(&[], hasher);
    }

    pub(crate) fn fingerprint_without(&self, keys: &[&str], hasher: &mut impl Hasher) {
        let mut entries: Vec<&Node> = self.entries.iter().collect();
        entries.retain(|node| !keys.contains(&node.key()));
        entries.sort_by_key(|node| &node.key);
        entries.len().hash(hasher);
        entries.iter().for_each(|node| node.fingerprint(hasher));
    }
}

/// The name of such a space on the line at `offset`, outside its quotes and its comment.
fn odd_space_on_line(text: &str, offset: usize) -> Option<&'static str> {
    let start = text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
    let mut open_quote = None;
    for c in text[start..].lines().next()?.chars() {
        match (open_quote, c) {
            (Some(quote), _) if c == quote => open_quote = None,
            (Some(_), _) => {}
            (None, '"' | '\'') => open_quote = Some(c),
            (None, '#') => break,
            (None, _) if name_of_odd_space(c).is_some() => return name_of_odd_space(c),
            (None, _) => {}
        }
    }
    None
}

impl Node {
    fn convert(place: Place, key: &str, value: &Spanned<DeValue<'_>>) -> Result<Self, ConfigError> {
        let too_large = || place.error(format!("the number given for `{key}` is too large"));
        let value = match value.get_ref() {
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Integer(n) => Value::Integer(
                i128::from_str_radix(n.as_str(), n.radix()).map_err(|_| too_large())?,
            ),
            DeValue::Float(n) => Value::Float(n.as_str().parse().map_err(|_| too_large())?),
            DeValue::Boolean(flag) => Value::Boolean(*flag),
            DeValue::Datetime(_) => Value::Date,
            DeValue::Array(items) => Value::Array(
                items
                    .iter()
                    .map(|item| Self::convert(place.moved(item.span().start), key, item))
                    .collect::<Result<_, _>>()?,
            ),
            DeValue::Table(table) => Value::Table(Table::convert(place.clone(), table)?),
        };
        Ok(Self {
            place,
            key: key.to_owned(),
            value,
        })
    }

    /// The key; for an item of a list, the list's key.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The value as text.
    pub fn text(&self) -> Result<&str, ConfigError> {
        match &self.value {
            Value::Text(text) | Value::Untyped(text) => Ok(text),
            _ => Err(self.mismatch("text in quotes")),
        }
    }

    /// A text, number or truth value, spelled out.
    pub fn scalar(&self) -> Result<String, ConfigError> {
        match &self.value {
            Value::Text(text) | Value::Untyped(text) => Ok(text.clone()),
            Value::Integer(n) => Ok(n.to_string()),
            Value::Float(n) => Ok(n.to_string()),
            Value::Boolean(flag) => Ok(flag.to_string()),
            _ => Err(self.mismatch("a single value")),
        }
    }

    /// The value as a whole number within `range`.
    pub fn integer<T>(&self, range: RangeInclusive<T>) -> Result<T, ConfigError>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        let number = match self.value {
            Value::Integer(n) => T::try_from(n).ok().filter(|n| range.contains(n)),
            _ => None,
        };
        number.ok_or_else(|| {
            self.mismatch(&format!(
                "a whole number from {} to {}",
                range.start(),
                range.end()
            ))
        })
    }

    /// The value as `true` or `false`.
    pub fn boolean(&self) -> Result<bool, ConfigError> {
        match self.value {
            Value::Boolean(flag) => Ok(flag),
            _ => Err(self.mismatch("true or false")),
        }
    }

    /// What the text stands for among `choices`, in any letter case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, ConfigError> {
        let text = self.text()?;
        let found = choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|&(_, value)| value).ok_or_else(|| {
            self.error(format!("`{}` cannot be \"{text}\"", self.key))
                .help(did_you_mean(text, choices.iter().map(|(name, _)| *name)))
        })
    }

    /// The value as a path, which is relative to the file that holds it.
    pub fn path(&self) -> Result<PathBuf, ConfigError> {
        let text = self.text()?;
        if text.is_empty() {
            return Err(self.mismatch("a path"));
        }
        Ok(self
            .place
            .source
            .file
            .parent()
            .unwrap_or(Path::new(""))
            .join(text))
    }

    /// The value as a table.
    pub fn table(&self) -> Result<&Table, ConfigError> {
        match &self.value {
            Value::Table(table) => Ok(table),
            _ => Err(self.mismatch("a table")),
        }
    }

    /// The items of a list; any other value counts as a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::Array(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// An error at this line.
    pub fn error(&self, cause: impl Into<String>) -> ConfigError {
        self.place.error(cause)
    }

    pub(crate) fn mismatch(&self, expected: &str) -> ConfigError {
        self.refusal().help(format!("write {expected}"))
    }

    /// Says that the key cannot have this value.
    fn refusal(&self) -> ConfigError {
        let found = match &self.value {
            Value::Text(text) => format!("the text \"{text}\""),
            Value::Untyped(text) if text.parse::<f64>().is_ok() => text.clone(),
            Value::Untyped(text) => format!("\"{text}\""),
            Value::Integer(n) => n.to_string(),
            Value::Float(n) => format!("{n:?}"),
            Value::Boolean(flag) => flag.to_string(),
            Value::Date => "a date".to_owned(),
            Value::Array(_) => "a list".to_owned(),
            Value::Table(_) => "a table".to_owned(),
        };
        self.error(format!("`{}` cannot be {found}", self.key))
    }

    pub(crate) fn is_integer(&self) -> bool {
        matches!(self.value, Value::Integer(_))
    }

    pub(crate) fn is_number(&self) -> bool {
        self.is_integer() || matches!(self.value, Value::Float(n) if n.is_finite())
    }

    fn fingerprint(&self, hasher: &mut impl Hasher) {
        self.key.hash(hasher);
        match &self.value {
            Value::Array(items) => items.iter().for_each(|item| item.fingerprint(hasher)),
            Value::Table(table) => table.fingerprint(hasher),
            _ => self.scalar().ok().hash(hasher),
        }
    }
}

impl Place {
    fn moved(&self, offset: usize) -> Self {
        Self {
            source: self.source.clone(),
            offset,
        }
    }

    fn error(&self, cause: impl Into<String>) -> ConfigError {
        let Source { file, text } = &*self.source;
        let before = &text.as_bytes()[..self.offset.min(text.len())];
        let index = before.iter().filter(|&&byte| byte == b'\n').count();
        ConfigError::new(file, cause).at(index + 1, text.lines().nth(index).unwrap_or(""))
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.file.fmt(f)
    }
}
