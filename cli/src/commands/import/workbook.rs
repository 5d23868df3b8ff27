//! The sheets of an xlsx or ods file. A small file can stand for a huge one, so sizes are checked first.

use std::io::{self, BufReader, Cursor, Read};

use busway_mappers::internal::Sheet;
use calamine::{Data, Ods, Reader as _, Xlsx};
use quick_xml::events::{BytesStart, Event};
use zip::ZipArchive;

/// The most that a workbook may unpack to: its files, and also the text of its cells.
const MAX_UNPACKED: u64 = 64 << 20;
/// An ods sheet is read as a full rectangle, and an empty cell takes this much memory.
const CELL_SIZE: u64 = size_of::<Data>() as u64;

type Archive<'a> = ZipArchive<Cursor<&'a [u8]>>;

/// A merged cell's first row, its first column and its last row.
type Merged = [u64; 3];

fn too_large() -> String {
    format!(
        "the workbook is too large: it may unpack to {} MB",
        MAX_UNPACKED >> 20
    )
}

fn damaged(error: impl std::fmt::Display) -> String {
    format!("cannot read it as xlsx or ods: {error}")
}

pub(super) fn read(bytes: &[u8]) -> Result<Vec<Sheet>, String> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    check_unpacked_size(&mut archive)?;
    if archive.index_for_name("content.xml").is_some() {
        read_ods(bytes, &survey_ods(&mut archive)?)
    } else {
        read_xlsx(bytes)
    }
}

fn check_unpacked_size(archive: &mut Archive<'_>) -> Result<(), String> {
    if archive
        .decompressed_size()
        .is_some_and(|said| said > MAX_UNPACKED.into())
    {
        return Err(too_large());
    }
    // The sizes that it says may be false.
    let mut left = MAX_UNPACKED;
    for index in 0..archive.len() {
        let file = archive.by_index(index).map_err(damaged)?;
        let size = io::copy(&mut file.take(left + 1), &mut io::sink()).map_err(damaged)?;
        left = left.checked_sub(size).ok_or_else(too_large)?;
    }
    Ok(())
}

/// A date is a number or a range that a spreadsheet has changed, and must not pass for a number.
fn text(cell: &Data) -> String {
    match cell {
        Data::DateTime(_) | Data::DateTimeIso(_) | Data::DurationIso(_) => "(a date)".to_owned(),
        _ => cell.to_string(),
    }
}

/// Fills the rows of a merged cell, as far as there are bytes `left`.
fn merge(sheet: &mut Sheet, [row, column, last_row]: Merged, left: &mut u64) -> Result<(), String> {
    let filled = sheet.merge_down(row as usize, column as usize, last_row as usize);
    *left = left
        .checked_sub(filled as u64 * CELL_SIZE)
        .ok_or_else(too_large)?;
    Ok(())
}

fn read_xlsx(bytes: &[u8]) -> Result<Vec<Sheet>, String> {
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut sheets = Vec::new();
    // Any number of cells may share one long text.
    let mut left = MAX_UNPACKED;
    for listed in workbook.sheets_metadata().to_vec() {
        if listed.typ != calamine::SheetType::WorkSheet {
            continue;
        }
        let mut sheet = Sheet::new(&listed.name);
        // Cell by cell, since one far cell would make the sheet's rectangle huge.
        let mut cells = workbook
            .worksheet_cells_reader(&listed.name)
            .map_err(damaged)?;
        while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
            let (row, column) = cell.pos;
            let text = match cell.value.into() {
                // Only a spreadsheet computes a formula, and saves its value.
                Data::Empty if cell.formula.is_some() => "(a formula without a value)".to_owned(),
                value => text(&value),
            };
            left = left
                .checked_sub(text.len() as u64 + 1)
                .ok_or_else(too_large)?;
            sheet.push(row as usize, column as usize, &text)?;
        }
        drop(cells);
        for merged in workbook
            .merge_cells_by_sheet_name(&listed.name)
            .map_err(damaged)?
        {
            let place = [merged.start.0, merged.start.1, merged.end.0].map(u64::from);
            merge(&mut sheet, place, &mut left)?;
        }
        sheets.push(sheet);
    }
    Ok(sheets)
}

fn read_ods(bytes: &[u8], merged: &[Vec<Merged>]) -> Result<Vec<Sheet>, String> {
    let mut workbook = Ods::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut sheets = Vec::new();
    let mut bytes_left = MAX_UNPACKED;
    for (number, name) in workbook.sheet_names().into_iter().enumerate() {
        let range = workbook.worksheet_range(&name).map_err(damaged)?;
        let (top, left) = range.start().unwrap_or_default();
        let mut sheet = Sheet::new(&name);
        for (row, column, cell) in range.used_cells() {
            sheet.push(top as usize + row, left as usize + column, &text(cell))?;
        }
        for &place in merged.get(number).into_iter().flatten() {
            merge(&mut sheet, place, &mut bytes_left)?;
        }
        sheets.push(sheet);
    }
    Ok(sheets)
}

/// How far an ods file has come, with its repeated rows, cells and spaces written out.
#[derive(Default)]
struct Extent {
    /// The rows and the columns up to the present ones, with those.
    rows: u64,
    columns: u64,
    /// How often the present row and the present cell are repeated.
    row_repeats: u64,
    cell_repeats: u64,
    /// The rectangle of the present sheet's content.
    height: u64,
    width: u64,
    /// The text so far, and the rectangles of the earlier sheets.
    bytes: u64,
    /// For each sheet so far. calamine does not tell them.
    merged: Vec<Vec<Merged>>,
}

impl Extent {
    fn add_content(&mut self, bytes: u64) {
        self.height = self.rows;
        self.width = self.width.max(self.columns);
        let copies = self.row_repeats.saturating_mul(self.cell_repeats);
        self.bytes = self.bytes.saturating_add(copies.saturating_mul(bytes));
    }

    fn size(&self) -> u64 {
        let cells = self.height.saturating_mul(self.width);
        self.bytes.saturating_add(cells.saturating_mul(CELL_SIZE))
    }

    fn take_element(&mut self, element: &BytesStart<'_>) {
        let attribute = |name: &str| element.try_get_attribute(name).ok().flatten();
        let count =
            |name: &str| attribute(name).map_or(1, |count| count.value.parse().unwrap_or(u64::MAX));
        match element.name().as_ref() {
            "table:table" => {
                self.merged.push(Vec::new());
                *self = Self {
                    bytes: self.size(),
                    merged: std::mem::take(&mut self.merged),
                    ..Self::default()
                };
            }
            "table:table-row" => {
                self.row_repeats = count("table:number-rows-repeated").max(1);
                self.rows = self.rows.saturating_add(self.row_repeats);
                self.columns = 0;
            }
            "table:table-cell" | "table:covered-table-cell" => {
                self.cell_repeats = count("table:number-columns-repeated").max(1);
                let spanned = count("table:number-rows-spanned");
                if let Some(merged) = self.merged.last_mut().filter(|_| spanned > 1) {
                    let row = self.rows.saturating_sub(1);
                    merged.push([row, self.columns, row.saturating_add(spanned - 1)]);
                }
                self.columns = self.columns.saturating_add(self.cell_repeats);
                let is_content =
                    |name: &str| name.starts_with("office:") || name == "table:formula";
                let mut attributes = element.attributes().flatten();
                if attributes.any(|attribute| is_content(attribute.key.as_ref())) {
                    self.add_content(element.len() as u64);
                }
            }
            "text:s" => self.add_content(count("text:c")),
            "text:p" => self.add_content(1),
            _ => {}
        }
    }
}

/// Refuses a file whose repeats are too large. Returns each sheet's merged cells.
fn survey_ods(archive: &mut Archive<'_>) -> Result<Vec<Vec<Merged>>, String> {
    let content = archive.by_name("content.xml").map_err(damaged)?;
    let mut xml = quick_xml::Reader::from_reader(BufReader::new(content));
    let mut extent = Extent::default();
    let mut buffer = Vec::new();
    while extent.size() <= MAX_UNPACKED {
        match xml.read_event_into(&mut buffer).map_err(damaged)? {
            Event::Start(element) | Event::Empty(element) => extent.take_element(&element),
            Event::Text(text) if !text.trim().is_empty() => extent.add_content(text.len() as u64),
            Event::GeneralRef(_) => extent.add_content(1),
            Event::Eof => return Ok(extent.merged),
            _ => {}
        }
        buffer.clear();
    }
    Err(too_large())
}
