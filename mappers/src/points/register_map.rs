//! The register map: a CSV file as spreadsheets save it, or tables in the site file.

use std::collections::BTreeSet;
use std::path::Path;
use std::rc::Rc;

use busway_core::config::{ConfigError, Node, decode};
use busway_core::internal::code_page_warning;
use busway_core::mapper::Setup;
use csv::StringRecord;

use super::csv_rows::rows;
use super::format::Format;
use super::header::{Header, said_areas};
use super::record::{Column, NAMES, Origin, Record};
use super::{address, decimal, factor};

pub(super) const MAX_POINTS: usize = 100_000;
pub(crate) const MAX_FILE: usize = 32 << 20;
/// The most rows that a warning names.
const NAMED: usize = 20;

/// What a map is for. That of a device gets its slave from the site file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Gateway,
    Device,
}

/// The points as written, and warnings about them.
#[derive(Default)]
pub(super) struct RegisterMap {
    pub(super) records: Vec<Record>,
    pub(super) warnings: Vec<String>,
}

pub(super) fn too_many() -> String {
    format!("too many points: the limit is {MAX_POINTS}")
}

impl Purpose {
    fn required(self) -> &'static [Column] {
        match self {
            Self::Gateway => &[Column::Name, Column::Slave, Column::Address, Column::Type],
            Self::Device => &[Column::Name, Column::Address, Column::Type],
        }
    }
}

impl RegisterMap {
    /// Reads the file that `node` names.
    pub(super) fn from_file(
        setup: &Setup<'_>,
        node: &Node,
        purpose: Purpose,
    ) -> Result<Self, ConfigError> {
        let (path, bytes) = setup.read_file(node, MAX_FILE)?;
        read_csv(&path, &bytes, purpose)?.unless_empty(node)
    }

    /// Reads `[[gateway.NAME.point]]` tables.
    pub(super) fn from_tables(tables: &Node) -> Result<Self, ConfigError> {
        if tables.items().len() > MAX_POINTS {
            return Err(tables.error(too_many()));
        }
        let mut records = Vec::new();
        for (number, node) in (1..).zip(tables.items()) {
            let table = node.table()?;
            table.allow(&NAMES)?;
            let mut cells = Vec::new();
            for column in Column::ALL {
                let text = table.get(column.name()).map(Node::scalar).transpose()?;
                cells.extend(
                    text.filter(|text| !text.is_empty())
                        .map(|text| (column, text)),
                );
            }
            records.push(Record::new(
                cells,
                Origin::Table(Box::new(node.clone()), number),
            ));
        }
        let warnings = doubtful_cells(&records);
        Self { records, warnings }.unless_empty(tables)
    }

    fn unless_empty(self, node: &Node) -> Result<Self, ConfigError> {
        if self.records.is_empty() {
            return Err(node.error("the register map has no points"));
        }
        Ok(self)
    }
}

fn read_csv(path: &Path, bytes: &[u8], purpose: Purpose) -> Result<RegisterMap, ConfigError> {
    const IMPORT: &str = "`busway import` makes a register map of a maker's table";
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        let error = ConfigError::new(path, "this is a spreadsheet's own file, not CSV");
        return Err(error.help(format!("save the sheet as CSV; {IMPORT}")));
    }
    let at = |line: usize, cause: String| {
        ConfigError::new(path, format!("row {line}: {cause}")).at(line, "")
    };
    let text = decode(bytes);
    let required = purpose.required();
    let mut header = Header::find(&text).map_err(|cause| {
        let names: Vec<&str> = required.iter().map(|column| column.name()).collect();
        let help = format!(
            "start the table with a row of headings: {}; {IMPORT}",
            names.join(", ")
        );
        ConfigError::new(path, cause).help(help)
    })?;
    header.check(required).map_err(|cause| {
        let help = match header.check(Purpose::Device.required()) {
            Ok(()) => "a map without a slave is for one device: name it with `map` in a [gateway.NAME.device.NAME] table",
            Err(_) => IMPORT,
        };
        at(header.line, cause).help(help)
    })?;

    let file: Rc<Path> = path.into();
    let table_columns = header.table_columns();
    let mut records = Vec::new();
    let mut skipped = Vec::new();
    let mut filled_columns = BTreeSet::new();
    for (line, row) in rows(&text, header.separator) {
        if line <= header.line || row == header.cells {
            continue;
        }
        let filled = || row.iter().enumerate().filter(|(_, cell)| !cell.is_empty());
        let is_short = filled().count() < required.len();
        if row[0].starts_with('#') && (is_short || header.columns[0].is_some()) {
            skipped.extend((!is_short).then_some(line));
            continue;
        }
        // A title between two groups of points.
        if filled().count() == 1 && !row[0].is_empty() && row.len() > 1 && !row[0].contains('\n') {
            skipped.push(line);
            continue;
        }
        if records.len() == MAX_POINTS {
            return Err(at(line, too_many()));
        }
        check_cells(&row, &header).map_err(|(cause, help)| at(line, cause).help(help))?;
        filled_columns.extend(filled().map(|(index, _)| index));

        let cell = |(index, text): (usize, &str)| {
            let (column, unit) = header.columns[index]?;
            let unit = if text.ends_with(char::is_alphabetic) {
                ""
            } else {
                unit
            };
            Some((column, format!("{text}{unit}")))
        };
        let origin = Origin::Row {
            file: file.clone(),
            line,
            separator: header.separator,
        };
        let mut record = Record::new(filled().filter_map(cell).collect(), origin);
        record.said_areas = said_areas(&row, &table_columns);
        records.push(record);
    }
    if purpose == Purpose::Gateway {
        ignore_remarks_called_invalid(&mut header, &mut records);
    }

    let mut warnings = skipped_parts(&header, &filled_columns, &skipped);
    warnings.extend(code_page_warning(bytes, &text));
    warnings.extend(doubtful_cells(&records));
    for warning in &mut warnings {
        *warning = format!("{}: {warning}", path.display());
    }
    Ok(RegisterMap { records, warnings })
}

/// Refuses a row whose cells may not be where they belong. The error is a cause and a help.
fn check_cells(row: &StringRecord, header: &Header) -> Result<(), (String, String)> {
    let has_commas = header.separator == b',';
    let width = header.cells.len();
    // A decimal comma that is not in quotes pushes every later cell one column on.
    if row.len() > width && (has_commas || row.iter().skip(width).any(|cell| !cell.is_empty())) {
        return Err((
            format!("it has {} cells, and the header has {width}", row.len()),
            "put a cell that holds the separator in quotes".to_owned(),
        ));
    }
    if has_commas && let Some((column, whole, fraction)) = split_number(row, header) {
        return Err((
            format!(
                "{} {whole},{fraction} is ambiguous: one number, or two cells",
                column.name()
            ),
            format!("write {whole}.{fraction} for one, or {whole}.0,{fraction} for two"),
        ));
    }
    // A quote that is never closed swallows the rows after it.
    let is_point = |line: &str| {
        let cells: Vec<&str> = line.split(char::from(header.separator)).collect();
        let is_address = |cell: &&str| address::parse(cell.trim_matches([' ', '"']), true).is_ok();
        cells.iter().any(is_address) && cells.iter().any(|cell| Format::parse(cell).is_ok())
    };
    if row.iter().any(|cell| cell.lines().skip(1).any(is_point)) {
        return Err((
            "a quote opens a cell that runs on over other rows".to_owned(),
            "close the quote, or double it".to_owned(),
        ));
    }
    Ok(())
}

/// Two cells that may be one number with a decimal comma, in a row that is not too long for that to
/// show. A spreadsheet quotes such a number and fills its rows, so a full row is doubted only where
/// the digits would be its unit.
fn split_number<'a>(row: &'a StringRecord, header: &Header) -> Option<(Column, &'a str, &'a str)> {
    let columns = &header.columns;
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let column = |index: usize| Some((*columns.get(index)?)?.0);
    row.iter()
        .zip(row.iter().skip(1))
        .enumerate()
        .find_map(|(index, (whole, fraction))| {
            let decimal = column(index)
                .filter(|column| matches!(column, Column::Scale | Column::Offset | Column::Safe))?;
            let doubted = row.len() < columns.len() || column(index + 1) == Some(Column::Unit);
            let is_number =
                is_digits(whole.trim_start_matches(['-', '+', '\u{2212}'])) && is_digits(fraction);
            (doubted && is_number && fraction.bytes().any(|digit| digit != b'0'))
                .then_some((decimal, whole, fraction))
        })
}

/// A released map may have a column "Invalid" of remarks, which meant nothing then.
fn ignore_remarks_called_invalid(header: &mut Header, records: &mut [Record]) {
    let is_number = |text: &str| {
        text.starts_with("0x") || text.starts_with("0X") || decimal::parse(text, true).is_ok()
    };
    let mut cells = records
        .iter()
        .filter_map(|record| record.get(Column::Invalid))
        .peekable();
    let has_only_remarks = cells.peek().is_some() && !cells.any(is_number);
    if has_only_remarks && let Some(position) = header.position(Column::Invalid) {
        header.columns[position] = None;
        for record in records {
            record
                .cells
                .retain(|(column, _)| *column != Column::Invalid);
        }
    }
}

/// Warnings of the columns and the lines that are not read, or may be misread.
fn skipped_parts(
    header: &Header,
    filled_columns: &BTreeSet<usize>,
    lines: &[usize],
) -> Vec<String> {
    let mut ignored = header.ignored();
    if filled_columns
        .iter()
        .any(|&index| header.cells[index].is_empty())
    {
        ignored.push("one without a heading".to_owned());
    }
    let lists = [
        ("these columns are ignored", ignored),
        (
            "values may be wrong without these ignored columns, which `busway import` can apply",
            header.ignored_with_effect(|index| filled_columns.contains(&index)),
        ),
        (
            "this column multiplies here, and in many makers' tables it divides; call it `scale` if that is right, or use `busway import`",
            Vec::from_iter(
                header
                    .doubtful_scale()
                    .map(|heading| format!("\"{heading}\"")),
            ),
        ),
        (
            "these rows are skipped as titles or comments",
            lines.iter().take(NAMED).map(usize::to_string).collect(),
        ),
    ];
    listed(lists)
}

/// Warnings of the cells that a maker may have meant otherwise.
fn doubtful_cells(records: &[Record]) -> Vec<String> {
    let doubtful = |column: Column, is_doubtful: fn(&str) -> bool| {
        let named = records.iter().filter_map(|record| {
            let text = record.get(column).filter(|text| is_doubtful(text))?;
            Some(format!("`{:.64}` ({text:.24})", record.get(Column::Name)?))
        });
        named.take(NAMED).collect()
    };
    let has_brackets =
        |text: &str| text.to_lowercase().starts_with("str") && text.contains(['[', '(']);
    let has_scale =
        |text: &str| factor::in_unit(text, true).map_or(true, |(scale, _)| scale != 1.0);
    listed([
        (
            "these lengths count bytes here, and in many makers' tables registers; write them without brackets if that is right, or use `busway import`",
            doubtful(Column::Type, has_brackets),
        ),
        (
            "a number in a unit does not scale the value; move it to `scale`, or use `busway import`",
            doubtful(Column::Unit, has_scale),
        ),
    ])
}

fn listed<const N: usize>(lists: [(&str, Vec<String>); N]) -> Vec<String> {
    let lists = lists.into_iter().filter(|(_, items)| !items.is_empty());
    lists
        .map(|(what, items)| format!("{what}: {}", items.join(", ")))
        .collect()
}
