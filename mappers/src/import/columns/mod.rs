//! Which column holds what: by the user's word, by its heading, and by its cells.

mod addresses;
mod factors;

use std::collections::{BTreeMap, HashSet};

use super::options::{Options, Role};
use super::place::{self, Place};
use super::question::{Answer, Questions};
use super::sheet::Row;
use super::table::Table;
use super::types::{self, Word};
use crate::points::headings::{self, Heading};

#[derive(Default)]
pub(super) struct Columns {
    /// A row takes its name from the first of these that it has a cell in.
    pub(super) names: Vec<usize>,
    /// Several must agree, as a decimal and a hexadecimal one do.
    pub(super) addresses: Vec<(usize, bool)>,
    /// The first of them is hexadecimal, whether its cells say so or not.
    pub(super) is_hex: bool,
    pub(super) table: Option<usize>,
    /// Its numbers are the first digits of Modicon addresses, and not functions.
    pub(super) has_prefixes: bool,
    pub(super) kind: Option<usize>,
    /// Each with its role: `Scale`, `Divisor`, `Power` or `Decimals`.
    pub(super) factors: Vec<(usize, Role)>,
    pub(super) unit: Option<usize>,
    pub(super) length: Option<usize>,
    pub(super) orders: Vec<usize>,
    pub(super) offset: Option<usize>,
    pub(super) bit: Option<usize>,
    pub(super) slave: Option<usize>,
    pub(super) invalid: Option<usize>,
    pub(super) scale_from: Option<usize>,
    pub(super) sign: Option<usize>,
    pub(super) minima: Vec<usize>,
}

/// The search for them.
struct Search<'a> {
    table: &'a Table<'a>,
    /// The columns with data that have no role yet.
    free: BTreeMap<usize, Heading>,
    /// What the user says of addresses without a mark.
    is_hex: Option<bool>,
    found: Columns,
    questions: &'a mut Questions,
}

impl Columns {
    pub(super) fn find(
        table: &Table<'_>,
        options: &Options,
        questions: &mut Questions,
    ) -> Result<Self, String> {
        let headed = |column| (column, Heading::of(table.heading(column)));
        let mut search = Search {
            table,
            free: table.columns().into_iter().map(headed).collect(),
            is_hex: options.is_hex,
            found: Self::default(),
            questions,
        };
        for (role, typed) in &options.columns {
            search.assign(*role, table.find(*role, typed)?)?;
        }
        search.find_type();
        search.find_addresses();
        search.ask_for_radix();
        search.find_table();
        search.find_the_rest();
        search.find_factors();
        search.find_names();
        search.found.is_hex = search
            .found
            .addresses
            .first()
            .is_some_and(|&(_, is_hex)| is_hex);
        Ok(search.found)
    }

    pub(super) fn place(&self, row: &Row) -> Option<Place> {
        let &(column, is_hex) = self.addresses.first()?;
        Place::read(row.cell(column), is_hex)
    }

    /// Says which column was taken for what, and which were not.
    pub(super) fn notes(&self, table: &Table<'_>) -> Vec<String> {
        let single = [
            ("name", self.names.first().copied()),
            ("address", self.addresses.first().map(|&(column, _)| column)),
            ("table", self.table),
            ("type", self.kind),
            ("unit", self.unit),
            ("length", self.length),
            ("offset", self.offset),
            ("bit", self.bit),
            ("sign", self.sign),
            ("slave", self.slave),
            ("invalid", self.invalid),
            ("scale_from", self.scale_from),
        ];
        let mut used: Vec<(&str, usize)> = single
            .iter()
            .filter_map(|&(role, column)| Some((role, column?)))
            .collect();
        used.extend(
            self.factors
                .iter()
                .map(|&(column, role)| (role.name(), column)),
        );
        used.extend(self.orders.iter().map(|&column| ("order", column)));
        let spelled: Vec<String> = used
            .iter()
            .map(|&(role, column)| format!("{role}={}", table.spelling(column)))
            .collect();
        let mut notes = vec![format!("columns: {}", spelled.join(", "))];

        let mut unused = table.columns();
        unused.retain(|&column| used.iter().all(|&(_, own)| own != column));
        if !unused.is_empty() {
            let unused: Vec<String> = unused
                .into_iter()
                .map(|column| table.spelling(column))
                .collect();
            notes.push(format!("columns that are left out: {}", unused.join(", ")));
        }
        notes
    }
}

impl Search<'_> {
    fn assign(&mut self, role: Role, column: usize) -> Result<(), String> {
        self.free.remove(&column);
        let is_hex = self.is_hex(column);
        let found = &mut self.found;
        found.has_prefixes |= role == Role::Prefix;
        let single = match role {
            Role::Table | Role::Prefix => &mut found.table,
            Role::Type => &mut found.kind,
            Role::Unit => &mut found.unit,
            Role::Length => &mut found.length,
            Role::Offset => &mut found.offset,
            Role::Bit => &mut found.bit,
            Role::Name => {
                found.names.push(column);
                return Ok(());
            }
            Role::Address => {
                found.addresses.push((column, is_hex));
                return Ok(());
            }
            Role::Order => {
                found.orders.push(column);
                return Ok(());
            }
            Role::Scale | Role::Divisor | Role::Power | Role::Decimals => {
                if found.factors.iter().any(|&(own, _)| own == column) {
                    return Err(format!(
                        "{} is given as a factor twice",
                        self.table.label(column)
                    ));
                }
                found.factors.push((column, role));
                return Ok(());
            }
            Role::Ignore => return Ok(()),
        };
        match single.replace(column) {
            Some(other) if other != column => {
                Err(format!("--column {} is given twice", role.name()))
            }
            _ => Ok(()),
        }
    }

    fn headed(&self, kinds: &[Heading]) -> Vec<usize> {
        let matching = self
            .free
            .iter()
            .filter(|(_, heading)| kinds.contains(heading));
        matching.map(|(&column, _)| column).collect()
    }

    /// Takes the first free column with such a heading.
    fn take(&mut self, kinds: &[Heading]) -> Option<usize> {
        let column = *self.headed(kinds).first()?;
        self.free.remove(&column);
        Some(column)
    }

    /// Asks which of `candidates` has a role.
    fn ask_which(&mut self, role: Role, candidates: &[usize]) {
        let samples = candidates
            .iter()
            .map(|&column| self.table.sample(column, |_| true));
        let answer = Answer::column(role, "", "by its heading or its number").with_blank("COLUMN");
        let text = format!("Which column has each row's {}?", role.name());
        self.questions.add(text, samples.collect(), vec![answer]);
    }

    fn find_type(&mut self) {
        if self.found.kind.is_some() {
            return;
        }
        let is_type = |cell: &str| !matches!(types::read(cell).0, None | Some(Word::Unusable(_)));
        let lacks_width = |cell: &str| matches!(types::read(cell).0, Some(Word::Integer { .. }));
        let is_area = |cell: &str| headings::areas(cell, false).is_some();
        let mut candidates = Vec::new();
        for (&column, &heading) in &self.free {
            let share = self.table.share(column, is_type);
            let is_headed = heading == Heading::Type && self.table.share(column, is_area) < 0.8;
            // Lengths such as "16 bit" look like types, and so do units such as "Bit 3".
            let may_be = matches!(heading, Heading::Other | Heading::Address | Heading::Table);
            if is_headed || (may_be && share > 0.6 && self.table.share(column, is_area) < 0.8) {
                candidates.push((column, share - self.table.share(column, lacks_width) / 2.0));
            }
        }
        let best = candidates
            .iter()
            .map(|&(_, share)| share)
            .fold(0.0, f64::max);
        candidates.retain(|&(_, share)| share == best);
        let candidates: Vec<usize> = candidates.into_iter().map(|(column, _)| column).collect();
        let Some(&first) = candidates.first() else {
            return;
        };
        let agrees = |&other: &usize| {
            let mut rows = self.table.rows.iter();
            rows.all(|row| types::read(row.cell(first)) == types::read(row.cell(other)))
        };
        if candidates.len() > 1 && (best == 0.0 || !candidates.iter().all(agrees)) {
            self.ask_which(Role::Type, &candidates);
        }
        self.free.remove(&first);
        self.found.kind = Some(first);
    }

    fn find_the_rest(&mut self) {
        if self.found.unit.is_none() {
            self.found.unit = self.take(&[Heading::Unit]);
        }
        for column in self.headed(&[Heading::Bit]) {
            let cells = || self.table.cells(column);
            if cells().any(|cell| cell == "16" || cell == "32") {
                if cells().all(|cell| ["1", "8", "16", "32", "64"].contains(&cell)) {
                    self.free.insert(column, Heading::Length);
                } else {
                    let text = "Do these bits count from 0? If they count from 1, lower each by one in the table.";
                    self.ask_about(
                        column,
                        text,
                        &[(Role::Bit, "yes; bits above 15 are skipped")],
                        |_| true,
                    );
                }
            }
        }
        // "Quantity" may also be what is measured.
        for column in self.headed(&[Heading::Length]) {
            if self.table.share(column, |cell| {
                cell.starts_with(|c: char| c.is_ascii_digit())
            }) < 0.5
            {
                self.free.insert(column, Heading::Description);
            }
        }
        if self.found.length.is_none() {
            self.found.length = self.take(&[Heading::LastAddress, Heading::Length]);
        }
        if self.found.bit.is_none() {
            self.found.bit = self.take(&[Heading::Bit]);
        }
        while let Some(column) = self.take(&[Heading::Order]) {
            self.found.orders.push(column);
        }
        let slave = self.take(&[Heading::Slave]);
        // A map for one device is the more useful without its slave.
        self.found.slave = slave.filter(|&column| self.distinct(column) > 1);
        self.found.invalid = self.take(&[Heading::Invalid]);
        self.found.scale_from = self.take(&[Heading::ScaleFrom]);
        self.found.sign = self.take(&[Heading::Sign]);
        self.found.minima = self.headed(&[Heading::Minimum]);
    }

    /// Asks whether a column has one of `roles`, or none.
    fn ask_about(
        &mut self,
        column: usize,
        text: &str,
        roles: &[(Role, &'static str)],
        shown: impl Fn(&str) -> bool,
    ) {
        let spelling = self.table.spelling(column);
        let ignore = [(Role::Ignore, "it changes nothing")];
        let answers = roles
            .iter()
            .chain(&ignore)
            .map(|&(role, meaning)| Answer::column(role, &spelling, meaning));
        let sample = self.table.sample(column, shown);
        self.questions
            .add(text.to_owned(), vec![sample], answers.collect());
    }

    /// A name changes no value, so the column that tells the rows apart best is taken.
    fn find_names(&mut self) {
        if !self.found.names.is_empty() {
            return;
        }
        // A column may give both a name and a scale.
        let headed = |column: &usize| {
            let known = self.free.get(column).copied();
            known.unwrap_or_else(|| Heading::of(self.table.heading(*column)))
        };
        let mut candidates = self.table.columns();
        candidates.retain(|column| matches!(headed(column), Heading::Name | Heading::Description));
        candidates.sort_by_cached_key(|column| {
            let weight = if headed(column) == Heading::Name {
                3
            } else {
                1
            };
            weight * self.distinct(*column)
        });
        candidates.reverse();
        if candidates.is_empty() {
            let mut texts: Vec<usize> = self.free.keys().copied().collect();
            texts.retain(|&column| self.table.share(column, place::is_address) < 0.8);
            if !texts.is_empty() {
                self.ask_which(Role::Name, &texts);
            }
        }
        self.found.names = candidates;
    }

    fn distinct(&self, column: usize) -> usize {
        self.table.cells(column).collect::<HashSet<_>>().len()
    }
}
