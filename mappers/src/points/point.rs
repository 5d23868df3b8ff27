//! A point: what a row of the register map says, and how its value is converted.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use busway_core::config::{ConfigError, did_you_mean};
use busway_core::image;
use busway_core::mapper::{FieldBus, SafeState};
use busway_core::role::{Access, Area, Function};

use super::address::{self, Address};
use super::register_map::{Column, Record};
use super::safe_value::SafeValue;
use super::value::{Order, Scaling, Type, Value};
use crate::binding::spelling::key;

/// Why [`Point::decode`] gives nothing.
pub(crate) const NO_NUMBER: &str = "the device's value is not a number, or out of range";

const MAX_NAME: usize = 64;
/// The longest text that one write can carry.
const MAX_TEXT: usize = 246;
const DEFAULT_PERIOD: Duration = Duration::from_secs(1);
const LONGEST_PERIOD: Duration = Duration::from_secs(86_400);

const TYPES: [(&[&str], Type); 9] = [
    (&["bool", "bit", "boolean"], Type::Bool),
    (&["u16", "uint16"], Type::Unsigned(2)),
    (&["i16", "int16", "s16"], Type::Signed(2)),
    (&["u32", "uint32"], Type::Unsigned(4)),
    (&["i32", "int32", "s32"], Type::Signed(4)),
    (&["u64", "uint64"], Type::Unsigned(8)),
    (&["i64", "int64", "s64"], Type::Signed(8)),
    (&["f32", "float32", "float", "real"], Type::F32),
    (&["f64", "float64", "double", "lreal"], Type::F64),
];
const ORDERS: [(&[&str], Order); 4] = [
    (
        &["abcd", "ab", "abcdefgh"],
        Order {
            bytes_swapped: false,
            words_swapped: false,
        },
    ),
    (
        &["cdab", "ghefcdab"],
        Order {
            bytes_swapped: false,
            words_swapped: true,
        },
    ),
    (
        &["badc", "ba", "badcfehg"],
        Order {
            bytes_swapped: true,
            words_swapped: false,
        },
    ),
    (
        &["dcba", "hgfedcba"],
        Order {
            bytes_swapped: true,
            words_swapped: true,
        },
    ),
];

#[derive(Debug, Clone)]
pub(crate) struct Point {
    pub(crate) name: String,
    pub(crate) bus: usize,
    pub(crate) slave: u8,
    pub(crate) area: Area,
    pub(crate) start: u16,
    pub(crate) bit: Option<u8>,
    /// As the device holds it.
    pub(crate) kind: Type,
    order: Order,
    pub(crate) scaling: Option<Scaling>,
    pub(crate) unit: String,
    pub(crate) period: Duration,
    pub(crate) write: Option<Write>,
}

#[derive(Debug, Clone)]
pub(crate) struct Write {
    /// Also sent every period, and not only on a change.
    pub(crate) cyclic: bool,
    /// `None` holds.
    pub(crate) safe: Option<SafeValue>,
}

impl Point {
    /// The point of each record. No two have the same name.
    pub(crate) fn read_all(
        records: &[Record],
        buses: &[FieldBus],
        safe_state: SafeState,
    ) -> Result<Vec<Self>, ConfigError> {
        let mut points = Vec::with_capacity(records.len());
        let mut names = HashMap::with_capacity(records.len());
        for record in records {
            let point =
                Self::parse(record, buses, safe_state).map_err(|cause| record.error(cause))?;
            if let Some(first) = names.insert(point.name.to_lowercase(), record) {
                let cause = format!(
                    "duplicate name `{}`: {} has it too",
                    point.name,
                    first.label()
                );
                return Err(record.error(cause));
            }
            points.push(point);
        }
        Ok(points)
    }

    fn parse(record: &Record, buses: &[FieldBus], safe_state: SafeState) -> Result<Self, String> {
        let name = record.require(Column::Name)?;
        if name.chars().count() > MAX_NAME || name.chars().any(char::is_control) {
            return Err(format!(
                "a name has at most {MAX_NAME} characters, and no line breaks or other control characters"
            ));
        }
        let kind = parse_type(record.require(Column::Type)?)?;
        let Address { area, start, bit } = parse_address(record, kind)?;
        let bus = match (record.get(Column::Bus), buses) {
            (None, [_]) => 0,
            (None, _) => {
                return Err(
                    "the gateway has several field buses, so each point needs its `bus`".into(),
                );
            }
            (Some(name), _) => find_bus(buses, name).ok_or_else(|| {
                format!(
                    "the gateway has no field bus `{name}`; {}",
                    did_you_mean(name, buses.iter().map(|bus| bus.name.as_str()))
                )
            })?,
        };
        let writes = choose(
            record,
            Column::Access,
            &[
                (&["read", "r", "ro", "readonly"], false),
                (&["write", "w", "wo", "writeonly"], true),
            ],
        )?
        .unwrap_or(false);
        // On a serial line, 0 is a broadcast and the top addresses are reserved.
        let slaves = if buses[bus].line.is_some() {
            u32::from(!writes || bit.is_some())..=247
        } else {
            0..=255
        };
        let slave = record.require(Column::Slave)?;
        let slave = address::number(whole(slave))
            .filter(|number| slaves.contains(number))
            .ok_or(format!(
                "slave \"{slave}\": expected {} to {}",
                slaves.start(),
                slaves.end()
            ))?;
        let mut point = Self {
            name: name.to_owned(),
            bus,
            slave: slave as u8,
            area,
            start,
            bit,
            kind,
            order: choose(record, Column::Order, &ORDERS)?.unwrap_or_default(),
            scaling: parse_scaling(record, kind)?,
            unit: record.get(Column::Unit).unwrap_or_default().to_owned(),
            period: record
                .get(Column::Period)
                .map_or(Ok(DEFAULT_PERIOD), |text| parse_period(record, text))?,
            write: None,
        };
        if point.range().end > 1 << 16 {
            return Err(format!(
                "a {kind} at {area}:{start} runs past the last address"
            ));
        }
        if writes {
            point.write = Some(point.parse_write(record, safe_state)?);
        } else if let Some(column) = [Column::Trigger, Column::Safe]
            .into_iter()
            .find(|&column| record.get(column).is_some())
        {
            return Err(format!(
                "`{}` is for a point that is written; set `access` to write, or leave it empty",
                column.name()
            ));
        }
        Ok(point)
    }

    fn parse_write(&self, record: &Record, safe_state: SafeState) -> Result<Write, String> {
        if matches!(self.area, Area::DiscreteInputs | Area::InputRegisters) {
            return Err(format!(
                "{}:{} cannot be written: only coils and holding registers can",
                self.area, self.start
            ));
        }
        let cyclic = choose(
            record,
            Column::Trigger,
            &[(&["change", "onchange"], false), (&["cyclic"], true)],
        )?
        .unwrap_or(false);
        Ok(Write {
            cyclic,
            safe: SafeValue::read(self, record, safe_state)?,
        })
    }

    /// What the readers of the image know of it.
    pub(crate) fn listed(&self) -> image::Point {
        let mut listed = image::Point::new(&self.name, self.bus, self.slave);
        listed.unit.clone_from(&self.unit);
        listed
    }

    /// The bits or registers that it takes in the device.
    pub(crate) fn range(&self) -> Range<usize> {
        usize::from(self.start)..usize::from(self.start) + self.kind.len() / 2
    }

    /// The bits that it takes of each register, as they are on the wire.
    pub(crate) fn mask(&self) -> u16 {
        let mask = self.bit.map_or(u16::MAX, |bit| 1 << bit);
        if self.order.bytes_swapped {
            mask.swap_bytes()
        } else {
            mask
        }
    }

    pub(crate) fn write_access(&self) -> Access {
        let function = match self.range().len() {
            _ if self.area == Area::Coils => Function::WriteSingleCoil,
            1 => Function::WriteSingleRegister,
            _ => Function::WriteMultipleRegisters,
        };
        Access::new(function, self.start, self.range().len() as u16)
            .expect("the range was checked when the point was read")
    }

    /// Its type for the PLC and the SCADA. A scaled value gets a float that holds all its digits.
    pub(crate) fn seen_as(&self) -> Type {
        match (self.scaling, self.kind) {
            (None, kind) => kind,
            (Some(_), Type::Unsigned(2) | Type::Signed(2) | Type::F32) => Type::F32,
            (Some(_), _) => Type::F64,
        }
    }

    /// What the device holds, before any scale, in the data of a read that began at `start`.
    pub(crate) fn raw(&self, start: u16, data: &[u8]) -> Value {
        let index = usize::from(self.start - start);
        if self.area.holds_bits() {
            return Value::Bool(data[index / 8] >> (index % 8) & 1 == 1);
        }
        let mut bytes = Cow::Borrowed(&data[index * 2..][..self.kind.len()]);
        if self.bit.is_some() {
            return Value::Bool(u16::from_be_bytes([bytes[0], bytes[1]]) & self.mask() != 0);
        }
        if self.order != Order::default() {
            self.order.apply(self.kind, bytes.to_mut());
        }
        self.kind.decode(&bytes)
    }

    /// Its value in the data of a read that began at `start`; `None` if that is no number.
    pub(crate) fn decode(&self, start: u16, data: &[u8]) -> Option<Value> {
        let raw = self.raw(start, data);
        let value = self
            .scaling
            .zip(raw.number())
            .map_or(raw, |(scaling, raw)| Value::Float(scaling.apply(raw)));
        let is_sound = match (&value, self.seen_as()) {
            (Value::Float(number), Type::F32) => (*number as f32).is_finite(),
            (Value::Float(number), _) => number.is_finite(),
            _ => true,
        };
        is_sound.then_some(value)
    }

    /// The data that writes `value`; `None` if it does not fit.
    pub(crate) fn encode(&self, value: &Value) -> Option<Vec<u8>> {
        match (value, self.scaling) {
            (&Value::Bool(flag), _) if self.area.holds_bits() => Some(vec![flag.into()]),
            (&Value::Bool(flag), _) => Some((self.mask() * u16::from(flag)).to_be_bytes().to_vec()),
            (_, scaling) => {
                let raw = scaling
                    .zip(value.number())
                    .map(|(scaling, number)| Value::Float(scaling.undo(number)));
                let mut bytes = self.kind.encode(raw.as_ref().unwrap_or(value))?;
                self.order.apply(self.kind, &mut bytes);
                Some(bytes)
            }
        }
    }

    /// Where it lies in the device, as on the wire.
    pub(crate) fn place(&self) -> String {
        format!(
            "{}:{}{}",
            self.area,
            self.start,
            self.bit.map(|bit| format!(".{bit}")).unwrap_or_default()
        )
    }
}

/// A column with empty cells is often saved as decimals.
fn whole(text: &str) -> &str {
    text.strip_suffix(".0")
        .or(text.strip_suffix(",0"))
        .unwrap_or(text)
}

/// By its exact name, or else the only one that differs in case alone.
fn find_bus(buses: &[FieldBus], name: &str) -> Option<usize> {
    let mut alike = (0..buses.len()).filter(|&index| buses[index].name.eq_ignore_ascii_case(name));
    buses
        .iter()
        .position(|bus| bus.name == name)
        .or(alike.next().filter(|_| alike.next().is_none()))
}

/// What a cell stands for, if it is not empty.
pub(crate) fn choose<T: Copy>(
    record: &Record,
    column: Column,
    choices: &[(&[&str], T)],
) -> Result<Option<T>, String> {
    let Some(text) = record.get(column) else {
        return Ok(None);
    };
    let found = choices.iter().find(|(names, _)| {
        names.contains(&key(text).as_str()) && !text.contains(['.', ',']) && !text.starts_with('-')
    });
    let names = || {
        choices
            .iter()
            .map(|(names, _)| {
                if column == Column::Order {
                    names[0].to_uppercase()
                } else {
                    names[0].to_owned()
                }
            })
            .collect::<Vec<_>>()
    };
    found.map(|&(_, value)| Some(value)).ok_or_else(|| {
        format!(
            "{} \"{text}\": expected one of {}",
            column.name(),
            names().join(", ")
        )
    })
}

fn parse_type(text: &str) -> Result<Type, String> {
    let name = key(text);
    let length = name
        .strip_prefix("string")
        .or(name.strip_prefix("str"))
        .and_then(|length| length.parse().ok());
    let found = TYPES
        .iter()
        .find(|(names, _)| names.contains(&name.as_str()))
        .map(|&(_, kind)| kind);
    found.or(length.filter(|length| (1..=MAX_TEXT).contains(length)).map(Type::Text)).ok_or(format!(
        "type \"{text}\": expected bool, u16, i16, u32, i32, u64, i64, f32, f64, or string1 to string{MAX_TEXT}"
    ))
}

fn parse_address(record: &Record, kind: Type) -> Result<Address, String> {
    let mut address = address::parse(record.require(Column::Address)?, kind == Type::Bool)?;
    if let Some(text) = record.get(Column::Bit) {
        let bit = whole(text)
            .parse()
            .ok()
            .filter(|bit| *bit < 16 && address.bit.is_none_or(|other| other == *bit));
        address.bit = Some(bit.ok_or(format!(
            "bit \"{text}\": expected 0 to 15, and no other bit in the address"
        ))?);
    }
    let Address { area, start, bit } = address;
    match (kind == Type::Bool, area.holds_bits(), bit.is_some()) {
        (true, true, false) | (true, false, true) | (false, false, false) => Ok(address),
        (true, false, false) => Err(format!(
            "a bool in a register needs its bit, as in {area}:{start}.0"
        )),
        (_, true, _) => Err(format!(
            "{area}:{start} is one bit, so its type is bool and it takes no bit number"
        )),
        (false, false, true) => Err(format!(
            "only a bool takes a bit number, and this is a {kind}"
        )),
    }
}

fn parse_scaling(record: &Record, kind: Type) -> Result<Option<Scaling>, String> {
    let number = |column: Column, default: f64| {
        record
            .get(column)
            .map_or(Ok(default), |text| record.decimal(column, text))
    };
    let scaling = Scaling {
        scale: number(Column::Scale, 1.0)?,
        offset: number(Column::Offset, 0.0)?,
    };
    match scaling {
        Scaling {
            scale: 1.0,
            offset: 0.0,
        } => Ok(None),
        Scaling { scale, .. } if !scale.is_normal() => Err(
            "a scale of 0 loses the value; in a comma-separated file, write 0.1 and not 0,1".into(),
        ),
        _ if matches!(kind, Type::Bool | Type::Text(_)) => {
            Err(format!("a {kind} takes no scale or offset"))
        }
        scaling => Ok(Some(scaling)),
    }
}

fn parse_period(record: &Record, text: &str) -> Result<Duration, String> {
    let (number, unit) =
        text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(text.len()));
    let seconds = match unit.to_lowercase().as_str() {
        "ms" => 0.001,
        "s" => 1.0,
        "min" => 60.0,
        "h" => 3600.0,
        "" if number == "0" => 0.0,
        _ => {
            return Err(format!(
                "period \"{text}\" needs its unit: ms, s, min or h, as in 500ms"
            ));
        }
    };
    let micros = (record.decimal(Column::Period, number.trim())? * seconds * 1e6).round();
    let period = (micros >= 0.0)
        .then(|| Duration::from_micros(micros as u64))
        .filter(|period| *period <= LONGEST_PERIOD);
    period.ok_or(format!("period \"{text}\": expected 0 to 24h"))
}
