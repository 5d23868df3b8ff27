//! What turns a row's raw value into its value: its factors, its offset and its unit.

use super::{Problem, Reader, skip};
use crate::import::options::Role;
use crate::import::sheet::Row;
use crate::points::factor::{self, Factor};
use crate::points::headings::Heading;

impl Reader<'_> {
    pub(super) fn unit(&self, row: &Row) -> Result<(f64, String), Problem> {
        let cell = self.cell(row, self.columns.unit);
        let (scale, unit) = factor::in_unit(cell, self.table.sheet.has_decimal_point())
            .map_err(|cause| Problem::Skip(format!("unit \"{cell}\": {cause}")))?;
        let has_factor =
            |&(column, _): &(usize, Role)| factor::number(row.cell(column), true).is_ok();
        let is_number = factor::number(cell, true).is_ok();
        // A separator that is not in quotes pushes the factor into the unit's column.
        let factor_is_left = self
            .columns
            .factors
            .iter()
            .any(|&(column, _)| Some(column + 1) == self.columns.unit);
        if is_number
            && factor_is_left
            && self.table.sheet.separator == Some(b',')
            && self.columns.factors.iter().any(has_factor)
        {
            return skip(format!(
                "its unit is the number {cell}, so its cells may be in the wrong columns"
            ));
        }
        Ok((scale, unit))
    }

    /// The product of its factors, and the name of the row with its power of ten.
    pub(super) fn factor(&self, row: &Row) -> Result<(f64, String), Problem> {
        let mut scale = 1.0;
        let mut scale_from = self.cell(row, self.columns.scale_from);
        for &(column, role) in &self.columns.factors {
            let cell = row.cell(column);
            let is_text = matches!(
                Heading::of(self.table.heading(column)),
                Heading::Name | Heading::Description | Heading::Remark
            );
            let factor = match factor::read(cell, self.table.sheet.has_decimal_point()) {
                Ok(factor) => factor,
                Err(_) if is_text => factor::in_remark(cell).unwrap_or(Factor::Nothing),
                Err(_) if self.names.contains(cell) => {
                    scale_from = cell;
                    continue;
                }
                Err(cause) => match factor::in_remark(cell) {
                    Some(factor) if cell.contains(' ') && !cell.contains(['+', '-', '/']) => factor,
                    _ => return skip(format!("factor \"{cell:.40}\": {cause}")),
                },
            };
            scale *= match (factor, role) {
                (Factor::Nothing, _) => 1.0,
                (Factor::Bare(value), Role::Power | Role::Decimals) if value.fract() != 0.0 => {
                    return skip(format!(
                        "\"{cell:.40}\" is no power of ten; expected a whole number"
                    ));
                }
                (Factor::Bare(power), Role::Power) => factor::power_of_ten(power as i32),
                (Factor::Bare(places), Role::Decimals) => factor::power_of_ten(-places as i32),
                (Factor::Bare(value), Role::Divisor) => 1.0 / value,
                (Factor::Bare(value) | Factor::Multiplies(value), _) => value,
            };
        }
        if !scale.is_normal() {
            return skip("its factor is 0");
        }
        Ok((scale, scale_from.to_owned()))
    }

    pub(super) fn offset(&self, row: &Row) -> Result<f64, Problem> {
        match self.cell(row, self.columns.offset) {
            "" => Ok(0.0),
            cell => factor::number(cell, self.table.sheet.has_decimal_point())
                .map_err(|cause| Problem::Skip(format!("offset \"{cell:.40}\": {cause}"))),
        }
    }
}
