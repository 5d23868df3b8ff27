//! What a few registers would mean in each type and byte order, for `busway read`.

use busway_core::role::{Access, Area};

use super::address::{self, read_function};
use super::format::{self, Format};
use super::point::Point;
use super::value::{Order, Type, Value};

const SHOWN: [&str; 10] = [
    "u16", "i16", "bcd16", "u32", "i32", "f32", "u64", "i64", "f64", "string8",
];

/// A place that a user wants to look at.
pub struct Target {
    /// Its area.
    pub area: Area,
    /// Its address on the wire.
    pub start: u16,
    point: Option<Point>,
}

impl Target {
    /// An address as a register map has it.
    pub fn at(text: &str) -> Result<Self, String> {
        // Only a bool may be at 00001 or 10001.
        let place = address::parse(text, false)
            .or_else(|cause| address::parse(text, true).map_err(|_| cause))?;
        Ok(Self {
            area: place.area,
            start: place.start,
            point: None,
        })
    }

    pub(crate) fn of(point: &Point) -> Self {
        Self {
            area: point.area,
            start: point.start,
            point: Some(point.clone()),
        }
    }

    /// The reads to try for `start`, until one works. A device may refuse what runs past its last
    /// register, or half of a value.
    pub fn reads_at(&self, start: u16, max_registers: Option<usize>) -> Vec<Access> {
        let counts: &[u16] = if self.area.holds_bits() {
            &[1]
        } else {
            &[4, 2, 1]
        };
        counts
            .iter()
            .filter(|&&count| max_registers.is_none_or(|most| usize::from(count) <= most))
            .filter_map(|&count| Access::new(read_function(self.area), start, count).ok())
            .collect()
    }

    /// The read of the site's point, and then that of its power of ten.
    pub fn point_reads(&self) -> Vec<Access> {
        let points = self.point.iter().chain(
            self.point
                .as_ref()
                .and_then(|point| point.factor.as_deref()),
        );
        let read = |point: &Point| {
            Access::new(
                read_function(point.area),
                point.start,
                point.range().len() as u16,
            )
            .ok()
        };
        points.filter_map(read).collect()
    }

    /// What the site makes of the `data` of those reads.
    pub fn point_value(&self, data: &[Vec<u8>]) -> Option<String> {
        let point = self.point.as_ref()?;
        let factor = point.factor.as_ref().zip(data.get(1));
        let power = factor.and_then(|(factor, data)| factor.raw(factor.start, data).ok());
        let value = match point.decode_with(point.start, data.first()?, power) {
            Ok(value) => format!("{value} {}", point.unit),
            Err(cause) => format!("bad: {cause}"),
        };
        let details = Point::DETAILS
            .iter()
            .zip(point.details())
            .filter(|(_, cell)| !cell.is_empty());
        let details: Vec<String> = details
            .map(|(name, cell)| format!("{name} {cell}"))
            .collect();
        Some(format!(
            "{} ({}, {})",
            value.trim_end(),
            point.place(),
            details.join(", ")
        ))
    }

    /// A row for each type and order, with a cell for each of `columns`: the data from one address on.
    pub fn table(&self, columns: &[&[u8]]) -> Vec<Vec<String>> {
        let row = |label: String, cell: &dyn Fn(&[u8]) -> Option<String>| {
            let cells = columns.iter().map(|data| cell(data).unwrap_or_default());
            [label].into_iter().chain(cells).collect::<Vec<_>>()
        };
        if self.area.holds_bits() {
            return vec![row("bool".into(), &|data| {
                Some((data.first()? & 1).to_string())
            })];
        }
        let word = |data: &[u8]| Some(u16::from_be_bytes(*data.first_chunk()?));
        let mut rows = vec![
            row("hex".into(), &|data| Some(format!("0x{:04X}", word(data)?))),
            row("bits 15 to 0".into(), &|data| {
                word(data).map(|word| format!("{:08b} {:08b}", word >> 8, word & 0xFF))
            }),
        ];
        for format in SHOWN.iter().filter_map(|name| Format::parse(name).ok()) {
            let orders: &[Order] = match format.kind {
                _ if format.is_bcd => &[Order::default()],
                Type::Text(_) | Type::Unsigned(2) | Type::Signed(2) => {
                    &[Order::default(), Order::BADC]
                }
                _ => &[Order::default(), Order::CDAB, Order::BADC, Order::DCBA],
            };
            for &order in orders {
                rows.push(row(format!("{format} {order}"), &|data| {
                    shown(format, order, data)
                }));
            }
        }
        rows.retain(|row| row[1..].iter().any(|cell| !cell.is_empty()));
        rows
    }
}

fn shown(format: Format, order: Order, data: &[u8]) -> Option<String> {
    let mut bytes = data.get(..format.kind.len())?.to_vec();
    order.apply(format.kind, &mut bytes);
    if let Type::Text(_) = format.kind {
        let letter = |&byte: &u8| {
            if byte.is_ascii_graphic() || byte == b' ' {
                char::from(byte)
            } else {
                '.'
            }
        };
        return Some(format!(
            "\"{}\"",
            bytes.iter().map(letter).collect::<String>()
        ));
    }
    Some(match format.decode(format::pattern(&bytes))? {
        // A float in the wrong order is mostly huge or tiny.
        Value::Float(number) if number != 0.0 && !(1e-4..1e10).contains(&number.abs()) => {
            format!("{number:.3e}")
        }
        value => value.to_string(),
    })
}
