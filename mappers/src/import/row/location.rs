//! Where a row's value is: its Modbus table and its address.

use busway_core::role::Area;

use super::{Problem, Reader, skip};
use crate::import::options::Base;
use crate::import::place::Place;
use crate::import::question::Topic;
use crate::import::sheet::Row;
use crate::import::types;
use crate::points::headings;

impl Reader<'_> {
    /// The address of a row that may be a point; `None` while its column is an open question.
    pub(super) fn usable_place(&self, row: &Row) -> Result<Option<Place>, Problem> {
        let name = self.label(row);
        let has_no_type = self.cell(row, self.columns.kind).is_empty();
        let is_marked = self.columns.kind.is_some()
            && has_no_type
            && row.filled().any(|(_, cell)| {
                cell == "RESERVED" || (name.is_empty() && types::is_reserved(cell))
            });
        if types::is_reserved(&name) || is_marked {
            return skip("it is reserved");
        }
        if let Some(header) = self.table.header.filter(|header| row.width > header.width) {
            let is_harmless = self.table.sheet.separator != Some(b',')
                && row.filled().all(|(column, _)| column < header.width);
            if !is_harmless {
                return skip(format!(
                    "it has {} cells and the header {}, so a cell may be in the wrong column; put a cell with the separator in quotes",
                    row.width, header.width
                ));
            }
        }
        let Some(&(column, is_hex)) = self.columns.addresses.first() else {
            return Ok(None);
        };
        // Such a row has the second register of a value, or one of its codes.
        let is_address = |own: usize| {
            self.columns
                .addresses
                .iter()
                .any(|&(column, _)| column == own)
        };
        let has_only_address = row
            .filled()
            .all(|(own, _)| row.merged.contains(&own) || is_address(own));
        let has_no_place =
            row.merged.contains(&column) && self.cell(row, self.columns.bit).is_empty();
        if has_no_place || (has_only_address && !row.merged.is_empty()) {
            return skip("it is merged with the row above");
        }
        if let Some(separator) = self.table.sheet.separator {
            let is_row = |line: &String| {
                let cells: Vec<&str> = line.split(char::from(separator)).collect();
                let is_wide = cells.len() + 1 >= self.table.header.map_or(2, |header| header.width);
                is_wide
                    && cells
                        .get(column)
                        .is_some_and(|cell| Place::read(cell.trim(), is_hex).is_some())
            };
            let swallowed = row.further_lines.iter().filter(|line| is_row(line)).count();
            if swallowed > 0 {
                return skip(format!(
                    "a quote opens a cell that runs on over {swallowed} more rows; close the quote"
                ));
            }
        }
        let Some(place) = self.columns.place(row) else {
            return match row.cell(column) {
                "" => skip("it has no address"),
                cell if cell.ends_with(".1") => skip(format!(
                    "{cell} could be bit 1 or, saved by a spreadsheet, bit 10; write {}b1",
                    &cell[..cell.len() - 1]
                )),
                cell if cell
                    .chars()
                    .all(|c| c.is_ascii_digit() || "., '".contains(c)) =>
                {
                    skip(format!(
                        "\"{cell:.40}\" is no address; expected one number, without a thousands separator"
                    ))
                }
                cell => skip(format!("\"{cell:.40}\" is no address")),
            };
        };
        for &(other, is_hex) in &self.columns.addresses[1..] {
            if Place::read(row.cell(other), is_hex).is_some_and(|own| own.number != place.number) {
                return skip(format!(
                    "its addresses {} and {} differ",
                    row.cell(column),
                    row.cell(other)
                ));
            }
        }
        Ok(Some(place))
    }

    /// The Modbus tables that a row's cell, its title or the user allows; none if nobody says.
    pub(super) fn said_areas(&self, row: &Row, is_bool: bool) -> Result<Vec<Area>, Problem> {
        let cell = self.cell(row, self.columns.table);
        if cell.is_empty() {
            return Ok(Vec::from_iter(
                self.table.titled_area(row).or(self.options.table),
            ));
        }
        let prefix = format!("{cell}x");
        if let Some(areas) = headings::areas(
            if self.columns.has_prefixes {
                &prefix
            } else {
                cell
            },
            true,
        ) {
            return Ok(areas);
        }
        // Only the user gives this role to a column that says whether a row is writable.
        Ok(vec![match (headings::is_writable(cell), is_bool) {
            (Some(true), false) => Area::HoldingRegisters,
            (Some(false), false) => Area::InputRegisters,
            (Some(true), true) => Area::Coils,
            (Some(false), true) => Area::DiscreteInputs,
            (None, _) => return skip(format!("\"{cell:.40}\" is no Modbus table or function")),
        }])
    }

    pub(super) fn locate(
        &self,
        row: &Row,
        place: Option<Place>,
        is_bool: bool,
        ask: &mut impl FnMut(Topic<'_>) -> Problem,
    ) -> Result<(Area, u16), Problem> {
        let said = self.said_areas(row, is_bool)?;
        let wire_area = place.and_then(|place| place.wire_area);
        let base = wire_area.map(|_| Base::Zero).or(self.options.base);
        let base = base.ok_or_else(|| ask(Topic::Base));
        if said.is_empty() && wire_area.is_none() && !matches!(base, Ok(Base::Modicon)) {
            return Err(ask(Topic::Table));
        }
        let (base, place) = (base?, place.ok_or(Problem::Open)?);
        let cell = row.cell(self.columns.addresses[0].0);
        let contradiction =
            |words: String| Problem::Contradiction(format!("address {cell}: {words}"));
        let (area, start) = place.on_the_wire(base).map_err(|words| match base {
            Base::Zero | Base::One if place.number > 1 << 16 && place.number < 100_000 => {
                Problem::Skip(words)
            }
            _ => contradiction(words),
        })?;
        let Some(area) = wire_area.or(area) else {
            // A row that functions 3 and 4 both read is the same value in both.
            let preferred = self.options.table.filter(|area| said.contains(area));
            return Ok((preferred.unwrap_or(said[0]), start));
        };
        if !said.is_empty() && !said.contains(&area) {
            return Err(contradiction(format!(
                "that is {area}:{start}, but its table is `{}`",
                said[0]
            )));
        }
        let is_untyped = self.cell(row, self.columns.kind).is_empty();
        // A spreadsheet drops the zeros of 00017, but a bare 17 is more likely no Modicon address.
        let is_likely = is_bool || !said.is_empty() || (is_untyped && cell.len() >= 5);
        if area.holds_bits() && wire_area.is_none() && !is_likely {
            return Err(contradiction(format!(
                "that is {area}:{start}, but the row is no single bit"
            )));
        }
        Ok((area, start))
    }
}
