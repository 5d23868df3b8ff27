//! The part of Sparkplug B's payload that busway uses. The field numbers are those of the
//! specification's schema (Sparkplug 3.0, chapter 6).

use std::time::SystemTime;

use busway_core::image::{Point, Quality, Value, ValueType};

use crate::commands::Refusal;
use crate::points::Sample;

const INT32: u32 = 3;
const INT64: u32 = 4;
const UINT64: u32 = 8;
const DOUBLE: u32 = 10;
const BOOLEAN: u32 = 11;
const STRING: u32 = 12;

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Payload {
    #[prost(uint64, optional, tag = "1")]
    pub(super) timestamp: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub(super) metrics: Vec<Metric>,
    #[prost(uint64, optional, tag = "3")]
    pub(super) seq: Option<u64>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Metric {
    #[prost(string, optional, tag = "1")]
    pub(super) name: Option<String>,
    #[prost(uint64, optional, tag = "2")]
    pub(super) alias: Option<u64>,
    #[prost(uint64, optional, tag = "3")]
    pub(super) timestamp: Option<u64>,
    #[prost(uint32, optional, tag = "4")]
    pub(super) datatype: Option<u32>,
    #[prost(bool, tag = "5")]
    pub(super) is_historical: bool,
    #[prost(bool, tag = "7")]
    pub(super) is_null: bool,
    #[prost(message, optional, tag = "9")]
    pub(super) properties: Option<Properties>,
    #[prost(oneof = "MetricValue", tags = "10, 11, 12, 13, 14, 15")]
    pub(super) value: Option<MetricValue>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(super) enum MetricValue {
    #[prost(uint32, tag = "10")]
    Int(u32),
    /// A signed number is in two's complement.
    #[prost(uint64, tag = "11")]
    Long(u64),
    #[prost(float, tag = "12")]
    Float(f32),
    #[prost(double, tag = "13")]
    Double(f64),
    #[prost(bool, tag = "14")]
    Boolean(bool),
    #[prost(string, tag = "15")]
    String(String),
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Properties {
    #[prost(string, repeated, tag = "1")]
    keys: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    values: Vec<Property>,
}

/// It has the one value that its type names.
#[derive(Clone, PartialEq, prost::Message)]
struct Property {
    #[prost(uint32, tag = "1")]
    datatype: u32,
    #[prost(uint32, optional, tag = "3")]
    int: Option<u32>,
    #[prost(bool, optional, tag = "7")]
    boolean: Option<bool>,
    #[prost(string, optional, tag = "8")]
    string: Option<String>,
}

impl Metric {
    /// A metric of the node itself. It has a name and a type in every message, and no alias.
    pub(super) fn of_node(name: &str, value: &Value) -> Self {
        Self {
            name: Some(name.to_owned()),
            timestamp: Some(milliseconds(SystemTime::now())),
            datatype: Some(datatype(value.value_type()).0),
            value: Some(value.into()),
            ..Self::default()
        }
    }

    /// A point in a DBIRTH.
    pub(super) fn birth(alias: u64, point: &Point, sample: &Sample) -> Self {
        let mut metric = Self::data(alias, sample, true);
        metric.name = Some(point.name.clone());
        metric.datatype = Some(datatype(point.value_type).0);
        metric.add_property(
            "readOnly",
            Property {
                datatype: BOOLEAN,
                boolean: Some(!point.writable),
                ..Property::default()
            },
        );
        if !point.unit.is_empty() {
            metric.add_property(
                "engUnit",
                Property {
                    datatype: STRING,
                    string: Some(point.unit.clone()),
                    ..Property::default()
                },
            );
        }
        metric
    }

    /// A point in a DDATA. A value that is not good is null too, since not every host reads the quality.
    pub(super) fn data(alias: u64, sample: &Sample, with_quality: bool) -> Self {
        let mut metric = Self {
            alias: Some(alias),
            timestamp: Some(milliseconds(sample.time)),
            is_null: sample.value.is_none(),
            value: sample.value.as_ref().map(MetricValue::from),
            ..Self::default()
        };
        if with_quality {
            // The only three codes that the specification allows.
            let code = match sample.quality {
                Quality::Good => 192,
                Quality::Stale => 500,
                _ => 0,
            };
            metric.add_property(
                "Quality",
                Property {
                    datatype: INT32,
                    int: Some(code),
                    ..Property::default()
                },
            );
        }
        metric
    }

    /// Its value, as a command for a point of the type `wanted`. It must have the birth's type.
    pub(super) fn command(&self, wanted: ValueType) -> Result<Value, Refusal> {
        let (code, words) = datatype(wanted);
        if self.is_null || self.datatype.is_some_and(|given| given != code) {
            return Err(Refusal::WrongType(words));
        }
        if self.is_historical {
            return Err(Refusal::Malformed("a command, not a historical value"));
        }
        Ok(match (wanted, &self.value) {
            (ValueType::Bool, Some(MetricValue::Boolean(flag))) => Value::Bool(*flag),
            (ValueType::Signed, Some(MetricValue::Long(bits))) => Value::Signed(bits.cast_signed()),
            (ValueType::Unsigned, Some(MetricValue::Long(integer))) => Value::Unsigned(*integer),
            (ValueType::Float, Some(MetricValue::Double(number))) if number.is_finite() => {
                Value::Float(*number)
            }
            (ValueType::Text, Some(MetricValue::String(text))) => Value::Text(text.clone()),
            _ => return Err(Refusal::WrongType(words)),
        })
    }

    fn add_property(&mut self, key: &str, value: Property) {
        let properties = self.properties.get_or_insert_default();
        properties.keys.push(key.to_owned());
        properties.values.push(value);
    }
}

impl From<&Value> for MetricValue {
    fn from(value: &Value) -> Self {
        match value {
            Value::Bool(flag) => Self::Boolean(*flag),
            Value::Signed(integer) => Self::Long(integer.cast_unsigned()),
            Value::Unsigned(integer) => Self::Long(*integer),
            Value::Float(number) => Self::Double(*number),
            text => Self::String(text.to_string()),
        }
    }
}

/// Sparkplug's code and name for a type.
fn datatype(value_type: ValueType) -> (u32, &'static str) {
    match value_type {
        ValueType::Bool => (BOOLEAN, "a Boolean"),
        ValueType::Signed => (INT64, "an Int64"),
        ValueType::Unsigned => (UINT64, "a UInt64"),
        ValueType::Float => (DOUBLE, "a finite Double"),
        _ => (STRING, "a String"),
    }
}

/// Since 1970, in UTC.
pub(super) fn milliseconds(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.map_or(0, |since| since.as_millis() as u64)
}
