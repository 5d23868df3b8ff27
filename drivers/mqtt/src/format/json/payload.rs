//! Points, commands and replies as JSON.

use std::time::SystemTime;

use busway_core::image::{Value, ValueType};
use busway_core::role::WriteRefusal;
use bytes::Bytes;
use serde::{Serialize, Serializer};

use crate::commands::{Ended, Refusal};
use crate::points::Sample;

/// Past this, a float does not tell which whole number was meant.
const LARGEST_EXACT: f64 = (1_u64 << 53) as f64;

#[derive(Serialize)]
struct PointPayload<'a> {
    value: Option<BareValue<'a>>,
    quality: &'a str,
    time: Time,
    unit: &'a str,
}

#[derive(Serialize)]
struct ReplyPayload<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    point: Option<&'a str>,
    outcome: &'a str,
    value: Option<BareValue<'a>>,
    reason: Option<String>,
    time: Time,
}

struct BareValue<'a>(&'a Value);

/// As in RFC 3339: in UTC, with milliseconds.
struct Time(SystemTime);

pub(super) fn point(sample: &Sample, unit: &str) -> Bytes {
    let payload = PointPayload {
        value: sample.value.as_ref().map(BareValue),
        quality: sample.quality.name(),
        time: Time(sample.time),
        unit,
    };
    encode(&payload).into()
}

/// `point` is for a reply whose topic does not name it.
pub(in crate::format) fn reply(ended: &Ended, point: Option<&str>) -> String {
    encode(&ReplyPayload {
        point,
        outcome: ended.outcome.name(),
        value: ended.value.as_ref().map(BareValue),
        reason: ended.outcome.reason(),
        time: Time(ended.time),
    })
}

/// The value in a command for a point of the type `wanted`. Nothing is rounded or converted.
pub(super) fn command(payload: &[u8], wanted: ValueType) -> Result<Value, Refusal> {
    let given: serde_json::Value = serde_json::from_slice(payload)
        .map_err(|_| Refusal::Malformed("one JSON value, such as 21.5, true or \"text\""))?;
    let out_of_range = |_| Refusal::from(WriteRefusal::OutOfRange);
    match wanted {
        ValueType::Bool => given
            .as_bool()
            .map(Value::Bool)
            .ok_or(Refusal::WrongType("true or false")),
        ValueType::Signed => whole_number(&given)?
            .try_into()
            .map(Value::Signed)
            .map_err(out_of_range),
        ValueType::Unsigned => whole_number(&given)?
            .try_into()
            .map(Value::Unsigned)
            .map_err(out_of_range),
        ValueType::Float => given
            .as_f64()
            .map(Value::Float)
            .ok_or(Refusal::WrongType("a number")),
        ValueType::Text => {
            let text = given
                .as_str()
                .ok_or(Refusal::WrongType("a text in quotes"))?;
            Ok(Value::Text(text.to_owned()))
        }
        _ => Err(WriteRefusal::WrongType.into()),
    }
}

/// Some languages write 5 as `5.0`.
fn whole_number(given: &serde_json::Value) -> Result<i128, Refusal> {
    if let Some(integer) = given.as_number().and_then(serde_json::Number::as_i128) {
        return Ok(integer);
    }
    let number = given.as_f64().filter(|number| number.fract() == 0.0);
    let number = number.ok_or(Refusal::WrongType("a whole number"))?;
    if number.abs() >= LARGEST_EXACT {
        return Err(WriteRefusal::OutOfRange.into());
    }
    Ok(number as i128)
}

fn encode(payload: &impl Serialize) -> String {
    serde_json::to_string(payload).expect("these payloads have only texts as keys")
}

impl Serialize for BareValue<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Bool(flag) => flag.serialize(serializer),
            Value::Signed(integer) => integer.serialize(serializer),
            Value::Unsigned(integer) => integer.serialize(serializer),
            Value::Float(number) => number.serialize(serializer),
            text => serializer.collect_str(text),
        }
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // A board without a battery starts in 1970, and the formatter knows no earlier time.
        let time = self.0.max(SystemTime::UNIX_EPOCH);
        serializer.collect_str(&humantime::format_rfc3339_millis(time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::Outcome;
    use crate::points::tests::{bad, good};

    #[test]
    fn a_value_that_is_not_good_is_null() {
        let time = r#""time":"1970-01-01T00:00:00.000Z""#;
        assert_eq!(
            point(&good(21.5), "\"C"),
            format!(r#"{{"value":21.5,"quality":"good",{time},"unit":"\"C"}}"#)
        );
        assert_eq!(
            point(&bad(), ""),
            format!(r#"{{"value":null,"quality":"bad",{time},"unit":""}}"#)
        );
    }

    #[test]
    fn a_command_is_taken_exactly_or_not_at_all() {
        use ValueType::*;
        for (text, wanted, expected) in [
            (" 5.0\n", Unsigned, "5"),
            ("18446744073709551615", Unsigned, "18446744073709551615"),
            ("18446744073709551616", Unsigned, "out_of_range"),
            ("9007199254740993.0", Signed, "out_of_range"),
            ("-1", Unsigned, "out_of_range"),
            ("5.5", Signed, "wrong_type"),
            ("\"5\"", Float, "wrong_type"),
            ("{\"value\":5}", Float, "wrong_type"),
            ("null", Float, "wrong_type"),
            ("1", Bool, "wrong_type"),
            ("true", Unsigned, "wrong_type"),
            ("5", Text, "wrong_type"),
            ("5,5", Float, "malformed"),
            ("5 6", Float, "malformed"),
            ("NaN", Float, "malformed"),
            ("", Text, "malformed"),
        ] {
            let found = match command(text.as_bytes(), wanted) {
                Ok(value) => value.to_string(),
                Err(refusal) => Outcome::Refused(refusal).name().to_owned(),
            };
            assert_eq!(found, expected, "{text}");
        }
    }
}
