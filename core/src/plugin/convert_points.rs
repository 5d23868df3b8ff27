//! Between the Rust types of a subscriber and their C forms. What comes in is checked.

use std::time::{Duration, SystemTime};

use super::abi::*;
use super::convert::Coded;
use super::memory::{Growing, array_text, fill_text};
use crate::image::{Change, Point, Quality, Value, ValueType};
use crate::role::WriteRefusal;

impl busway_point {
    pub(super) fn pack(gateway: &str, point: &Point) -> Self {
        let mut packed = Self {
            value_type: point.value_type.code(),
            bus: point.bus as u32,
            slave: point.slave,
            writable: point.writable,
            is_alias: point.is_alias,
            ..Self::blank()
        };
        fill_text(&mut packed.gateway, gateway);
        fill_text(&mut packed.name, &point.name);
        fill_text(&mut packed.unit, &point.unit);
        packed
    }

    /// Its gateway, and the point. One whose type is of a later version never gets a value.
    pub(super) fn unpack(&self) -> (String, Point) {
        let value_type = ValueType::from_code(self.value_type);
        let point = Point {
            name: array_text(&self.name).unwrap_or_default(),
            unit: array_text(&self.unit).unwrap_or_default(),
            value_type: value_type.unwrap_or(ValueType::Text),
            writable: self.writable && value_type.is_some(),
            bus: self.bus as usize,
            slave: self.slave,
            is_alias: self.is_alias,
        };
        (array_text(&self.gateway).unwrap_or_default(), point)
    }
}

impl busway_value {
    pub(super) fn pack(value: &Value) -> Self {
        let mut packed = busway_change::blank().value;
        packed.value_type = value.value_type().code();
        match *value {
            Value::Bool(flag) => packed.as_bool = flag.into(),
            Value::Signed(integer) => packed.as_signed = integer,
            Value::Unsigned(integer) => packed.as_unsigned = integer,
            Value::Float(number) => packed.as_float = number,
            Value::Text(ref text) => fill_text(&mut packed.as_text, text),
        }
        packed
    }

    /// The same for a write. Text that cannot cross whole is left without its end, so that the
    /// host refuses and counts it.
    pub(super) fn pack_whole(value: &Value) -> Self {
        let mut packed = Self::pack(value);
        if packed.unpack().is_ok_and(|crossed| crossed != *value) {
            packed.as_text.fill(1);
        }
        packed
    }

    pub(super) fn unpack(&self) -> Result<Value, WriteRefusal> {
        let value_type = ValueType::from_code(self.value_type).ok_or(WriteRefusal::WrongType)?;
        let value = match value_type {
            ValueType::Bool => (self.as_bool <= 1).then_some(Value::Bool(self.as_bool == 1)),
            ValueType::Signed => Some(Value::Signed(self.as_signed)),
            ValueType::Unsigned => Some(Value::Unsigned(self.as_unsigned)),
            ValueType::Float => Some(Value::Float(self.as_float)),
            ValueType::Text => array_text(&self.as_text).map(Value::Text),
        };
        value.ok_or(WriteRefusal::OutOfRange)
    }
}

impl busway_change {
    pub(super) fn pack(change: &Change) -> Self {
        let since_1970 = change.time.duration_since(SystemTime::UNIX_EPOCH);
        Self {
            point: change.point as u32,
            quality: change.quality.code(),
            missed: change.missed,
            time_us: since_1970.unwrap_or_default().as_micros() as u64,
            value: busway_value::pack(&change.value),
            ..Self::blank()
        }
    }

    /// `None` for a type of a later version.
    pub(super) fn unpack(&self) -> Option<Change> {
        Some(Change {
            point: self.point as usize,
            value: self.value.unpack().ok()?,
            quality: Quality::from_code(self.quality).unwrap_or(Quality::Bad),
            time: SystemTime::UNIX_EPOCH + Duration::from_micros(self.time_us),
            missed: self.missed,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_crosses_unchanged() {
        for value in [
            Value::Bool(true),
            Value::Signed(i64::MIN),
            Value::Unsigned(u64::MAX),
            Value::Float(-0.1),
            Value::Text("é".repeat(246)),
        ] {
            assert_eq!(busway_value::pack_whole(&value).unpack(), Ok(value));
        }
    }

    #[test]
    fn a_write_of_text_that_would_be_cut_is_refused() {
        for text in ["é".repeat(256), "a\0b".to_owned()] {
            let packed = busway_value::pack_whole(&Value::Text(text));
            assert_eq!(packed.unpack(), Err(WriteRefusal::OutOfRange));
        }
    }
}
