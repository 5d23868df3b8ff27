//! The columns that say where a row is: its address, and its Modbus table.

use std::collections::HashSet;

use super::Search;
use crate::binding::spelling::key;
use crate::import::options::Role;
use crate::import::place::{self, Place};
use crate::import::question::Answer;
use crate::import::sheet::Row;
use crate::points::headings::{self, Heading};

const HEX_WORDS: [&str; 3] = ["hex", "十六进制", "16进制"];

impl Search<'_> {
    /// Whether a column's numbers without a mark are hexadecimal; `None` if nothing says.
    fn said_radix(&self, column: usize) -> Option<bool> {
        let heading = self.table.heading(column).to_lowercase();
        let says_hex =
            HEX_WORDS.iter().any(|word| heading.contains(word)) || heading.ends_with("(h)");
        // One "11a" may be a slip. In a hexadecimal column, many addresses have a letter.
        let lettered = self
            .table
            .cells(column)
            .filter(|cell| place::is_bare_hex(cell))
            .count();
        let shows_hex = lettered > 1 && self.table.share(column, place::is_bare_hex) > 0.1;
        match (says_hex, heading.contains("dec")) {
            (true, false) => Some(true),
            (false, true) => Some(false),
            _ => self.is_hex.or(shows_hex.then_some(true)),
        }
    }

    pub(super) fn is_hex(&self, column: usize) -> bool {
        self.said_radix(column) == Some(true)
    }

    /// Asks if the addresses have two readings, and anything hints at the hexadecimal one.
    pub(super) fn ask_for_radix(&mut self) {
        let [(column, _)] = self.found.addresses[..] else {
            return;
        };
        let cells = || self.table.cells(column);
        let is_padded =
            |cell: &str| cell.len() == 4 && cell.starts_with('0') && place::is_address(cell);
        let mut remarks = self.table.remarks.iter().flat_map(|row| row.filled());
        let is_hinted = cells()
            .any(|cell| place::is_bare_hex(cell) || place::has_hex_suffix(cell) || is_padded(cell))
            || remarks.any(|(_, text)| {
                HEX_WORDS
                    .iter()
                    .any(|word| text.to_lowercase().contains(word))
            });
        if self.said_radix(column).is_none() && is_hinted && cells().any(place::has_two_readings) {
            let answers = vec![
                Answer::new("radix", "10", "decimal"),
                Answer::new("radix", "16", "hexadecimal"),
            ];
            let sample = self.table.sample(column, place::has_two_readings);
            self.questions.add(
                "Are these addresses decimal or hexadecimal?".to_owned(),
                vec![sample],
                answers,
            );
        }
    }

    pub(super) fn find_addresses(&mut self) {
        if !self.found.addresses.is_empty() {
            return;
        }
        let holds_addresses = |&column: &usize| {
            let is_hex = self.is_hex(column);
            self.table
                .share(column, |cell| Place::read(cell, is_hex).is_some())
                > 0.3
        };
        let mut candidates = self.headed(&[Heading::Address]);
        candidates.retain(holds_addresses);
        let number = |row: &Row, column: usize, is_hex| {
            Place::read(row.cell(column), is_hex).map(|place| place.number)
        };
        let columns: Vec<(usize, bool)> = candidates
            .iter()
            .map(|&column| (column, self.is_hex(column)))
            .collect();
        let is_disputed = |row: &&&Row| {
            let numbers = columns
                .iter()
                .filter_map(|&(column, is_hex)| number(row, column, is_hex));
            numbers.collect::<HashSet<u32>>().len() > 1
        };
        if candidates.is_empty() {
            let mut all: Vec<usize> = self.free.keys().copied().collect();
            if all.iter().any(holds_addresses) {
                all.retain(holds_addresses);
            }
            self.ask_which(Role::Address, &all);
        } else if 10 * self.table.rows.iter().filter(is_disputed).count() > self.table.rows.len() {
            self.ask_which(Role::Address, &candidates);
        } else {
            self.found.addresses = columns;
        }
        self.free.retain(|column, _| !candidates.contains(column));
    }

    pub(super) fn find_table(&mut self) {
        if self.found.table.is_some() {
            return;
        }
        let mut numbered = None;
        for (column, heading) in self.free.clone() {
            let share = |numbers_count| {
                self.table.share(column, |cell| {
                    headings::areas(cell, numbers_count).is_some()
                })
            };
            // Under other headings, "Input" is more likely a direction.
            let is_certain =
                |cell: &str| key(cell) != "input" && headings::areas(cell, false).is_some();
            let is_table = match heading {
                Heading::Function => share(true) > 0.5,
                Heading::Table => share(false) > 0.5,
                Heading::Type | Heading::Harmless | Heading::Other => {
                    share(false) > 0.8 && self.table.cells(column).any(is_certain)
                }
                _ => false,
            };
            if is_table {
                self.free.remove(&column);
                self.found.table = Some(column);
                return;
            }
            if heading == Heading::Table
                && self
                    .table
                    .share(column, |cell| cell.len() <= 2 && place::is_address(cell))
                    > 0.5
            {
                numbered = Some(column);
            }
        }
        // Function 3 reads holding registers, and 3x is the input registers.
        if let Some(column) = numbered {
            self.found.table = Some(column);
            self.ask_about(
                column,
                "Are these function codes, or the first digits of Modicon addresses?",
                &[
                    (Role::Table, "functions: 3 is holding, 4 is input"),
                    (Role::Prefix, "first digits: 4 is holding, 3 is input"),
                ],
                |_| true,
            );
        }
    }
}
