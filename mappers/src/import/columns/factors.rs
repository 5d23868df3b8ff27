//! The columns that scale the values, or may.

use super::Search;
use crate::import::factor::{self, Factor};
use crate::import::options::Role;
use crate::points::headings::Heading;

impl Search<'_> {
    /// Takes each column that scales the values, and asks about each that may change them.
    pub(super) fn find_factors(&mut self) {
        let has_decimal_point = self.table.sheet.has_decimal_point();
        let read = |cell: &str| factor::read(cell, has_decimal_point);
        let changes = |cell: &str| !matches!(read(cell), Ok(Factor::Nothing | Factor::Bare(1.0)));
        let is_bare = |cell: &str| matches!(read(cell), Ok(Factor::Bare(value)) if value != 1.0);
        let is_fraction = |cell: &str| matches!(read(cell), Ok(Factor::Bare(value)) if value.abs() < 1.0 && value != 0.0);
        let is_round = |cell: &str| match read(cell) {
            Ok(Factor::Bare(value) | Factor::Multiplies(value)) => factor::is_power_of_ten(value),
            _ => false,
        };
        let is_zero = |cell: &str| matches!(read(cell), Ok(Factor::Nothing | Factor::Bare(0.0)));
        let either = [
            (Role::Scale, "value = raw × cell"),
            (Role::Divisor, "value = raw ÷ cell"),
        ];
        let mut has_factors = !self.found.factors.is_empty();
        for (column, heading) in self.free.clone() {
            let any = |test: &dyn Fn(&str) -> bool| self.table.cells(column).any(test);
            let role = match heading {
                Heading::Multiplier => Role::Scale,
                Heading::Divisor => Role::Divisor,
                // Makers who mean a divisor by "Scale" have little use for fractions.
                Heading::Scale
                    if 2.0 * self.table.share(column, is_fraction)
                        >= self.table.share(column, is_bare) =>
                {
                    Role::Scale
                }
                Heading::Scale | Heading::Factor if !any(&is_bare) => Role::Scale,
                Heading::Scale | Heading::Factor => {
                    self.ask_about(
                        column,
                        "Does this column multiply or divide?",
                        &either,
                        changes,
                    );
                    has_factors = true;
                    continue;
                }
                Heading::Other if any(&is_bare) && self.table.share(column, is_round) > 0.8 => {
                    self.ask_about(
                        column,
                        "Does this column scale the values?",
                        &either,
                        changes,
                    );
                    has_factors = true;
                    continue;
                }
                Heading::Offset if self.found.offset.is_none() && !any(&|cell| !is_zero(cell)) => {
                    continue;
                }
                Heading::Offset => {
                    let added = [(Role::Offset, "value = raw × scale + cell")];
                    self.ask_about(
                        column,
                        "Is this column added to the values?",
                        &added,
                        |cell| !is_zero(cell),
                    );
                    continue;
                }
                Heading::Decimals if any(&|cell| !is_zero(cell)) => {
                    let text = "Does this column scale the values? If it counts decimal places or is an exponent, replace it by a column of factors.";
                    self.ask_about(column, text, &either, |cell| !is_zero(cell));
                    continue;
                }
                _ => continue,
            };
            has_factors |= self.table.cells(column).any(changes);
            self.free.remove(&column);
            self.found.factors.push((column, role));
        }

        let has_factor = |cell: &str| factor::in_remark(cell).is_some();
        for column in self.headed(&[Heading::Name, Heading::Description, Heading::Remark]) {
            if !has_factors && self.table.cells(column).any(has_factor) {
                let roles = [
                    (Role::Scale, "x0.1 means value = raw × 0.1"),
                    (Role::Divisor, "x10 means value = raw ÷ 10"),
                ];
                self.ask_about(column, "Do these texts give a scale?", &roles, has_factor);
            }
        }
    }
}
