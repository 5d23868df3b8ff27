//! A point's entry in the process image, whichever type it has.

use std::time::Instant;

use busway_core::image::{Image, Quality, WiringError, Writer};

use super::value::{Type, Value};

pub(crate) enum PointEntry {
    Bool(Writer<bool>),
    Unsigned(Writer<u64>),
    Signed(Writer<i64>),
    Float(Writer<f64>),
    Text(Writer<String>),
}

/// Runs `$action` on the entry's writer.
macro_rules! with_writer {
    ($entry:expr, $writer:ident => $action:expr) => {
        match $entry {
            PointEntry::Bool($writer) => $action,
            PointEntry::Unsigned($writer) => $action,
            PointEntry::Signed($writer) => $action,
            PointEntry::Float($writer) => $action,
            PointEntry::Text($writer) => $action,
        }
    };
}

impl PointEntry {
    pub(crate) fn declare(image: &mut Image, point: &str, kind: Type) -> Result<Self, WiringError> {
        let name = format!("point.{point}");
        Ok(match kind {
            Type::Bool => Self::Bool(image.declare(&name)?),
            Type::Unsigned(_) => Self::Unsigned(image.declare(&name)?),
            Type::Signed(_) => Self::Signed(image.declare(&name)?),
            Type::F32 | Type::F64 => Self::Float(image.declare(&name)?),
            Type::Text(_) => Self::Text(image.declare(&name)?),
        })
    }

    /// Sets a value of the entry's own type.
    pub(crate) fn set(&self, image: &mut Image, now: Instant, value: Value) {
        match (self, value) {
            (Self::Bool(writer), Value::Bool(flag)) => *image.update(writer, now) = flag,
            (Self::Unsigned(writer), Value::Integer(integer)) => {
                *image.update(writer, now) = integer as u64
            }
            (Self::Signed(writer), Value::Integer(integer)) => {
                *image.update(writer, now) = integer as i64
            }
            (Self::Float(writer), Value::Float(number)) => *image.update(writer, now) = number,
            (Self::Text(writer), Value::Text(text)) => *image.update(writer, now) = text,
            _ => self.mark_bad(image),
        }
    }

    pub(crate) fn value(&self, image: &Image) -> Value {
        match self {
            Self::Bool(writer) => Value::Bool(*image.get(writer.reader()).value),
            Self::Unsigned(writer) => Value::Integer((*image.get(writer.reader()).value).into()),
            Self::Signed(writer) => Value::Integer((*image.get(writer.reader()).value).into()),
            Self::Float(writer) => Value::Float(*image.get(writer.reader()).value),
            Self::Text(writer) => Value::Text(image.get(writer.reader()).value.clone()),
        }
    }

    pub(crate) fn quality(&self, image: &Image) -> Quality {
        with_writer!(self, writer => image.get(writer.reader()).quality)
    }

    pub(crate) fn time(&self, image: &Image) -> Option<Instant> {
        with_writer!(self, writer => image.get(writer.reader()).time)
    }

    pub(crate) fn mark_bad(&self, image: &mut Image) {
        with_writer!(self, writer => image.mark_bad(writer));
    }

    pub(crate) fn mark_stale(&self, image: &mut Image) {
        with_writer!(self, writer => image.mark_stale(writer));
    }
}
