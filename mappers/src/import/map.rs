//! The register map that an import prints: read-only, with unique names, and one that `check` accepts.

use std::collections::{HashMap, HashSet};

use busway_core::role::Area;

use super::first_few;
use super::table::Skipped;
use crate::points::csv_rows::{as_text, to_csv};
use crate::points::format::Format;
use crate::points::point::{MAX_NAME, Point};
use crate::points::record::{Column, Record};
use crate::points::register_map::MAX_FILE;
use crate::points::value::{Order, Type};

/// The columns that every map has.
const USUAL: [Column; 5] = [
    Column::Name,
    Column::Address,
    Column::Type,
    Column::Scale,
    Column::Unit,
];
/// The columns that it has if a row needs them.
const FURTHER: [Column; 5] = [
    Column::Order,
    Column::Offset,
    Column::ScaleFrom,
    Column::Invalid,
    Column::Slave,
];

/// One point of the map.
pub(super) struct Entry {
    pub(super) line: usize,
    pub(super) name: String,
    pub(super) area: Area,
    pub(super) start: u16,
    pub(super) bit: Option<u8>,
    pub(super) format: Format,
    /// `None` if neither the table nor the user gives one.
    pub(super) order: Option<Order>,
    pub(super) scale: f64,
    pub(super) offset: f64,
    pub(super) unit: String,
    pub(super) slave: String,
    pub(super) invalid: String,
    pub(super) scale_from: String,
}

pub(super) struct Map {
    entries: Vec<Entry>,
    renamed: usize,
}

impl Entry {
    fn cell(&self, column: Column) -> String {
        let unless = |usual: f64, number: f64| {
            if number == usual {
                String::new()
            } else {
                number.to_string()
            }
        };
        match column {
            Column::Name => self.name.clone(),
            Column::Address => match self.bit {
                Some(bit) => format!("{}:{}.{bit}", self.area, self.start),
                None => format!("{}:{}", self.area, self.start),
            },
            Column::Type => self.format.to_string(),
            Column::Scale => unless(1.0, self.scale),
            Column::Offset => unless(0.0, self.offset),
            Column::Unit => as_text(&self.unit),
            Column::Order => {
                let mut order = self.order.unwrap_or_default();
                order.words_swapped &=
                    self.format.kind.len() > 2 && !matches!(self.format.kind, Type::Text(_));
                let matters = order != Order::default() && !self.area.holds_bits();
                if matters {
                    order.to_string()
                } else {
                    String::new()
                }
            }
            Column::Slave => self.slave.clone(),
            Column::Invalid => self.invalid.clone(),
            Column::ScaleFrom => self.scale_from.clone(),
            _ => String::new(),
        }
    }

    /// Its point, by the very code that will read the map.
    fn point(&self) -> Result<Point, String> {
        let cells = USUAL
            .iter()
            .chain(&FURTHER)
            .map(|&column| (column, self.cell(column)));
        Point::parse_alone(&Record::of(cells))
    }

    fn end(&self) -> usize {
        usize::from(self.start) + self.format.kind.len() / 2
    }
}

impl Map {
    /// Adds the entries that no map can hold to `skipped`.
    pub(super) fn new(mut entries: Vec<Entry>, skipped: &mut Vec<Skipped>) -> Self {
        let has_slaves = entries.iter().any(|entry| !entry.slave.is_empty());
        let mut leave_out = |entry: &Entry, reason: String| {
            skipped.push((entry.line, entry.name.clone(), reason));
            false
        };
        for entry in &mut entries {
            entry.name = match entry.name.as_str() {
                "" => format!("{}_{}", entry.area, entry.start),
                name => as_name(name),
            };
            entry.scale_from = as_name(&entry.scale_from);
        }
        entries.retain(|entry| match entry.point() {
            Ok(_) if has_slaves && entry.slave.is_empty() => {
                leave_out(entry, "it has no slave".into())
            }
            Ok(_) => true,
            Err(reason) => leave_out(entry, reason),
        });

        keep_those_with_a_factor(&mut entries, leave_out);
        let renamed = make_names_unique(&mut entries);
        Self { entries, renamed }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn to_csv(&self) -> Result<String, String> {
        let is_needed = |&column: &Column| {
            self.entries
                .iter()
                .any(|entry| !entry.cell(column).is_empty())
        };
        let columns: Vec<Column> = USUAL
            .into_iter()
            .chain(FURTHER.into_iter().filter(is_needed))
            .collect();
        let header = columns
            .iter()
            .map(|column| column.name().to_owned())
            .collect();
        let row = |entry: &Entry| columns.iter().map(|&column| entry.cell(column)).collect();
        let csv = to_csv([header].into_iter().chain(self.entries.iter().map(row)));
        if csv.len() > MAX_FILE {
            return Err(format!("the map would be over {} MB", MAX_FILE >> 20));
        }
        Ok(csv)
    }

    /// What to look at before trusting the map.
    pub(super) fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if self.renamed > 0 {
            notes.push(format!(
                "{} names were taken already, and got their address added",
                self.renamed
            ));
        }
        if self.entries.iter().any(|entry| !entry.slave.is_empty()) {
            notes.push("the rows are of several slaves, so name this map with `points`, and not as a device's `map`".to_owned());
        }
        let mut note = |what: &str, is_meant: &dyn Fn(&Entry) -> bool| {
            let meant = self.entries.iter().filter(|entry| is_meant(entry));
            let names: Vec<String> = meant.map(|entry| format!("`{}`", entry.name)).collect();
            if !names.is_empty() {
                notes.push(format!("{what}: {}", first_few(&names, ", ")));
            }
        };
        let is_number = |entry: &Entry| !matches!(entry.format.kind, Type::Text(_) | Type::Bool);
        note(
            "the table gives no byte order, so these are ABCD; check one with `busway read`",
            &|entry| is_number(entry) && entry.format.kind.len() > 2 && entry.order.is_none(),
        );
        note(
            "these values of one register have their two bytes swapped",
            &|entry| {
                is_number(entry)
                    && entry.format.kind.len() == 2
                    && entry.order.is_some_and(|order| order.bytes_swapped)
            },
        );
        let upper_parts = self.entries.iter().filter(|entry| entry.bit > Some(0));
        let shared: HashSet<u16> = upper_parts.map(|entry| entry.start).collect();
        note("these are read from bit 0 of their register", &|entry| {
            entry.bit == Some(0) && !shared.contains(&entry.start)
        });
        note(
            "these may each be half of a value; if so, make the two rows one of 32 bits",
            &|entry| {
                let last_word = entry
                    .name
                    .rsplit([' ', '_'])
                    .next()
                    .unwrap_or_default()
                    .to_lowercase();
                let is_half = ["h", "hi", "high", "(high)", "msw"].contains(&last_word.as_str());
                is_half
                    && entry.format.kind.len() == 2
                    && entry.bit.is_none()
                    && is_number(entry)
                    && entry.scale != 1.0
            },
        );
        let starts: HashSet<(&str, Area, usize)> = self
            .entries
            .iter()
            .map(|entry| (entry.slave.as_str(), entry.area, entry.start.into()))
            .collect();
        note(
            "another row begins inside each of these, so check their types",
            &|entry| {
                (usize::from(entry.start) + 1..entry.end())
                    .any(|inside| starts.contains(&(&entry.slave, entry.area, inside)))
            },
        );
        note(
            "these are not in Modicon notation, though they look it; if they are, give --base modicon",
            &|entry| entry.area == Area::HoldingRegisters && entry.start == 40_001,
        );
        notes
    }
}

/// Leaves out the entries whose `scale_from` does not name one row that holds a power of ten.
fn keep_those_with_a_factor(
    entries: &mut Vec<Entry>,
    mut leave_out: impl FnMut(&Entry, String) -> bool,
) {
    let wanted: HashSet<String> = entries
        .iter()
        .map(|entry| entry.scale_from.to_lowercase())
        .collect();
    // `None` for a name that cannot serve: several rows have it, or its row is scaled itself.
    let mut factors: HashMap<String, Option<Point>> = HashMap::new();
    for entry in entries
        .iter()
        .filter(|entry| wanted.contains(&entry.name.to_lowercase()))
    {
        factors
            .entry(entry.name.to_lowercase())
            .and_modify(|factor| *factor = None)
            .or_insert_with(|| entry.point().ok().filter(|_| entry.scale_from.is_empty()));
    }
    entries.retain(|entry| {
        let name = &entry.scale_from;
        if name.is_empty() {
            return true;
        }
        let joined = match factors.get(&name.to_lowercase()) {
            Some(Some(factor)) => entry
                .point()
                .and_then(|mut point| point.take_factor(factor)),
            _ => Err(format!(
                "its power of ten is in `{name}`, and no single row without a scale has that name"
            )),
        };
        joined.map_or_else(|reason| leave_out(entry, reason), |()| true)
    });
}

/// A name that is no formula to a spreadsheet, and no comment in a map.
fn as_name(text: &str) -> String {
    let mark = if text.starts_with('#') { "'" } else { "" };
    shortened(&format!("{mark}{}", as_text(text)), 0)
}

/// `name`, with room for `more` characters.
fn shortened(name: &str, more: usize) -> String {
    let kept: String = name.chars().take(MAX_NAME - more).collect();
    kept.trim_end().to_owned()
}

/// The first point of a name keeps it. Returns how many got another.
fn make_names_unique(entries: &mut [Entry]) -> usize {
    let mut taken = HashSet::new();
    let keeps: Vec<bool> = entries
        .iter()
        .map(|entry| taken.insert(entry.name.to_lowercase()))
        .collect();
    // For each name with its address, the number to try next.
    let mut numbers: HashMap<String, usize> = HashMap::new();
    let mut renamed = 0;
    for (entry, _) in entries.iter_mut().zip(keeps).filter(|(_, keeps)| !keeps) {
        let number = numbers
            .entry(format!("{}_{}", entry.name.to_lowercase(), entry.start))
            .or_insert(1);
        entry.name = loop {
            let ending = match *number {
                1 => format!("_{}", entry.start),
                number => format!("_{}_{number}", entry.start),
            };
            *number += 1;
            let name = shortened(&entry.name, ending.len()) + &ending;
            if taken.insert(name.to_lowercase()) {
                break name;
            }
        };
        renamed += 1;
    }
    renamed
}
