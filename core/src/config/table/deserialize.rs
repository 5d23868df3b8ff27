//! Gives a table to serde. Each fault is tied to the innermost key that was being read.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use serde::de::value::MapAccessDeserializer;
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, MapAccess, SeqAccess,
    Visitor,
};

use super::{Node, Place, Source, Table, Value};
use crate::config::ConfigError;

/// Why a table does not fit a struct.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    /// What a type says of a value. Its node has yet to be filled in.
    #[error("{0}")]
    Unplaced(String),
    #[error("`{0}` is missing")]
    Missing(&'static str),
    /// With the key at fault, where that is known.
    #[error("{1}")]
    Placed(Option<String>, ConfigError),
}

impl Fault {
    /// The error for a user, if the fault came from reading `table`.
    pub(crate) fn in_table(self, table: &Table) -> ConfigError {
        match self {
            Self::Unplaced(cause) => table.error(cause),
            Self::Missing(key) => table.lacks(key),
            Self::Placed(_, error) => error,
        }
    }

    fn at(self, node: &Node) -> Self {
        let error = match (self, &node.value) {
            (fault, Value::Table(table)) => fault.in_table(table),
            (Self::Placed(_, error), _) => error,
            (fault, _) => node.refusal().help(fault.to_string()),
        };
        Self::Placed(Some(node.key.clone()), error)
    }
}

impl From<ConfigError> for Fault {
    fn from(error: ConfigError) -> Self {
        Self::Placed(None, error)
    }
}

impl de::Error for Fault {
    fn custom<T: Display>(message: T) -> Self {
        Self::Unplaced(message.to_string())
    }

    fn missing_field(key: &'static str) -> Self {
        Self::Missing(key)
    }
}

impl Table {
    /// A table that no file holds. A key without items is left out.
    pub(crate) fn of_texts<'a>(keys: impl Iterator<Item = (&'a str, Vec<String>)>) -> Self {
        let source = Arc::new(Source {
            file: PathBuf::new(),
            text: String::new(),
        });
        let place = Place { source, offset: 0 };
        let mut entries = Vec::new();
        for (key, texts) in keys {
            let node = |value| Node {
                place: place.clone(),
                key: key.to_owned(),
                value,
            };
            let mut items: Vec<Node> = texts.into_iter().map(Value::Untyped).map(node).collect();
            match items.len() {
                0 | 1 => entries.append(&mut items),
                _ => entries.push(node(Value::Array(items))),
            }
        }
        Self { place, entries }
    }

    /// Reads `T` from some entries of a table.
    pub(crate) fn deserialize<T: DeserializeOwned>(nodes: &[Node]) -> Result<T, Fault> {
        T::deserialize(MapAccessDeserializer::new(Entries(nodes)))
    }
}

impl Node {
    /// The same key, with its path no longer relative to its file.
    pub(crate) fn with_whole_path(&self) -> Result<Self, Fault> {
        let path = self.path().map_err(|error| Fault::from(error).at(self))?;
        Ok(Self {
            value: Value::Text(path.to_string_lossy().into_owned()),
            ..self.clone()
        })
    }
}

#[derive(Clone, Copy)]
struct Reader<'a>(&'a Node);

impl Reader<'_> {
    /// The node, with text from the ABI read as a number or a truth value if it is one.
    fn typed(self) -> Node {
        let mut node = self.0.clone();
        if let Value::Untyped(text) = &self.0.value {
            let integer = text.parse().map(Value::Integer).ok();
            let typed = integer
                .or(text.parse().map(Value::Float).ok())
                .or(text.parse().map(Value::Boolean).ok());
            node.value = typed.unwrap_or(node.value);
        }
        node
    }
}

macro_rules! integers {
    ($($method:ident: $visit:ident($type:ty),)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
            let node = self.typed();
            if !node.is_integer() {
                return Err(node.mismatch("a whole number, without quotes").into());
            }
            visitor.$visit(node.integer(<$type>::MIN..=<$type>::MAX)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'de> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match &self.0.value {
            Value::Integer(_) => self.deserialize_i64(visitor),
            Value::Float(_) => self.deserialize_f64(visitor),
            Value::Boolean(_) => self.deserialize_bool(visitor),
            Value::Array(_) => self.deserialize_seq(visitor),
            Value::Table(_) => self.deserialize_map(visitor),
            Value::Text(_) | Value::Untyped(_) | Value::Date => self.deserialize_str(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_bool(self.typed().boolean()?)
    }

    integers! {
        deserialize_u8: visit_u8(u8),
        deserialize_u16: visit_u16(u16),
        deserialize_u32: visit_u32(u32),
        deserialize_u64: visit_u64(u64),
        deserialize_i8: visit_i8(i8),
        deserialize_i16: visit_i16(i16),
        deserialize_i32: visit_i32(i32),
        deserialize_i64: visit_i64(i64),
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.typed().value {
            Value::Integer(integer) => visitor.visit_f64(integer as f64),
            Value::Float(number) if number.is_finite() => visitor.visit_f64(number),
            _ => Err(self.0.mismatch("a number, without quotes").into()),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.0.value {
            Value::Integer(integer) => visitor.visit_string(integer.to_string()),
            _ => visitor.visit_str(self.0.text()?),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_seq(Entries(self.0.items()))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_map(Entries(self.0.table()?.entries()))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.0.table()?.allow(keys)?;
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let choices: Vec<(&str, &str)> = names.iter().map(|&name| (name, name)).collect();
        visitor.visit_enum(self.0.choice(&choices)?.into_deserializer())
    }

    serde::forward_to_deserialize_any! {
        f32 char bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

/// The keys of a table, or the items of a list, that have not been read.
struct Entries<'a>(&'a [Node]);

impl<'de> MapAccess<'de> for Entries<'de> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        let key = self.0.first().map(Node::key);
        key.map(|key| seed.deserialize(key.into_deserializer()))
            .transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        let value = self.next_element_seed(seed)?;
        value.ok_or_else(|| de::Error::custom("a value was asked for without its key"))
    }
}

impl<'de> SeqAccess<'de> for Entries<'de> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        let read = |node| {
            seed.deserialize(Reader(node))
                .map_err(|fault| fault.at(node))
        };
        self.0.split_off_first().map(read).transpose()
    }
}
