//! The columns that scale the values, or may.

use super::Search;
use crate::import::options::Role;
use crate::import::sheet::Row;
use crate::points::factor::{self, Factor};
use crate::points::headings::Heading;

/// The ways to answer whether a column scales.
const FACTOR_ROLES: [(Role, &str); 4] = [
    (Role::Scale, "value = raw × cell"),
    (Role::Divisor, "value = raw ÷ cell"),
    (Role::Power, "-1 means value = raw × 0.1"),
    (Role::Decimals, "1 means value = raw × 0.1"),
];

/// The cells of one column, as factors.
struct Cells(Vec<Option<Factor>>);

impl Cells {
    fn bare(&self) -> impl Iterator<Item = f64> {
        self.0.iter().filter_map(|factor| match factor {
            Some(Factor::Bare(value)) => Some(*value),
            _ => None,
        })
    }

    /// How many would change a value, one way if they multiply and another if they divide.
    fn open(&self) -> usize {
        self.bare().filter(|&value| value != 1.0).count()
    }

    fn fractions(&self) -> usize {
        self.bare()
            .filter(|value| value.abs() < 1.0 && *value != 0.0)
            .count()
    }

    fn are_all(&self, usual: f64) -> bool {
        let mut cells = self.0.iter();
        cells.all(|&cell| cell == Some(Factor::Nothing) || cell == Some(Factor::Bare(usual)))
    }

    fn are_small_whole_numbers(&self) -> bool {
        self.bare()
            .all(|value| value.fract() == 0.0 && value.abs() < 10.0)
    }

    /// No factor is 0, and few are negative.
    fn look_like_powers(&self) -> bool {
        self.are_small_whole_numbers() && self.bare().any(|value| value <= 0.0)
    }

    fn are_mostly_round(&self) -> bool {
        10 * self
            .bare()
            .filter(|&value| factor::is_power_of_ten(value))
            .count()
            > 8 * self.0.len()
    }
}

impl Search<'_> {
    /// Takes each column that scales the values, and asks about each that may change them.
    pub(super) fn find_factors(&mut self) {
        let has_decimal_point = self.table.sheet.has_decimal_point();
        let read = |cell: &str| factor::read(cell, has_decimal_point).ok();
        let is_notable =
            |cell: &str| !matches!(read(cell), Some(Factor::Nothing | Factor::Bare(0.0 | 1.0)));
        let mut has_factors = !self.found.factors.is_empty();
        for (column, heading) in self.free.clone() {
            let cells = Cells(self.table.cells(column).map(read).collect());
            let has_formats = self
                .table
                .cells(column)
                .any(|cell| cell.starts_with("FIX") && factor::fixed_places(cell).is_some());
            let role = match heading {
                _ if has_formats => Some(Role::Scale),
                Heading::Multiplier | Heading::Divisor | Heading::Scale | Heading::Factor
                    if cells.look_like_powers() =>
                {
                    None
                }
                Heading::Multiplier => Some(Role::Scale),
                Heading::Divisor => Some(Role::Divisor),
                // Makers who mean a divisor by "Scale" have little use for fractions.
                Heading::Scale => (2 * cells.fractions() >= cells.open()).then_some(Role::Scale),
                Heading::Factor => (cells.open() == 0).then_some(Role::Scale),
                Heading::Decimals if !cells.are_all(0.0) => None,
                Heading::Other if cells.open() > 0 && cells.are_mostly_round() => None,
                Heading::Offset if !cells.are_all(0.0) => {
                    let added = [(Role::Offset, "value = raw × scale + cell")];
                    self.ask_about(
                        column,
                        "Is this column added to the values?",
                        &added,
                        |cell| cell != "0",
                    );
                    continue;
                }
                _ => continue,
            };
            has_factors |= role.is_none() || !cells.are_all(1.0);
            self.free.remove(&column);
            match role {
                Some(role) => self.found.factors.push((column, role)),
                None if cells.are_small_whole_numbers() => {
                    self.ask_about(
                        column,
                        "How does this column scale the values?",
                        &FACTOR_ROLES,
                        |_| true,
                    );
                }
                None => self.ask_about(
                    column,
                    "Does this column multiply or divide?",
                    &FACTOR_ROLES[..2],
                    is_notable,
                ),
            }
        }
        if !has_factors {
            self.ask_about_factors_in_texts();
        }
    }

    fn ask_about_factors_in_texts(&mut self) {
        let has_factor = |cell: &str| factor::in_remark(cell).is_some();
        let unit_column = self.found.unit;
        let has_plain_unit = |row: &Row| {
            let unit = unit_column.map_or("", |column| row.cell(column));
            factor::in_unit(unit, true).is_ok_and(|(scale, _)| scale == 1.0)
        };
        for column in self.headed(&[Heading::Name, Heading::Description, Heading::Remark]) {
            if self
                .table
                .rows
                .iter()
                .any(|row| has_plain_unit(row) && has_factor(row.cell(column)))
            {
                let roles = [
                    (Role::Scale, "x0.1 means value = raw × 0.1"),
                    (Role::Divisor, "x10 means value = raw ÷ 10"),
                ];
                self.ask_about(column, "Do these texts give a scale?", &roles, has_factor);
            }
        }
    }
}
