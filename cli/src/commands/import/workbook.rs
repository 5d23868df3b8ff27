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
        check_repeats(&mut archive)?;
        read_ods(bytes)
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
        while let Some(cell) = cells.next_cell().map_err(damaged)? {
            let (row, column) = cell.get_position();
            let text = text(&cell.get_value().clone().into());
            left = left
                .checked_sub(text.len() as u64 + 1)
                .ok_or_else(too_large)?;
            sheet.push(row as usize, column as usize, &text)?;
        }
        sheets.push(sheet);
    }
    Ok(sheets)
}

fn read_ods(bytes: &[u8]) -> Result<Vec<Sheet>, String> {
    let mut workbook = Ods::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut sheets = Vec::new();
    for name in workbook.sheet_names() {
        let range = workbook.worksheet_range(&name).map_err(damaged)?;
        let (top, left) = range.start().unwrap_or_default();
        let mut sheet = Sheet::new(&name);
        for (row, column, cell) in range.used_cells() {
            sheet.push(top as usize + row, left as usize + column, &text(cell))?;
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
                *self = Self {
                    bytes: self.size(),
                    ..Self::default()
                }
            }
            "table:table-row" => {
                self.row_repeats = count("table:number-rows-repeated").max(1);
                self.rows = self.rows.saturating_add(self.row_repeats);
                self.columns = 0;
            }
            "table:table-cell" | "table:covered-table-cell" => {
                self.cell_repeats = count("table:number-columns-repeated").max(1);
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

fn check_repeats(archive: &mut Archive<'_>) -> Result<(), String> {
    let content = archive.by_name("content.xml").map_err(damaged)?;
    let mut xml = quick_xml::Reader::from_reader(BufReader::new(content));
    let mut extent = Extent::default();
    let mut buffer = Vec::new();
    while extent.size() <= MAX_UNPACKED {
        match xml.read_event_into(&mut buffer).map_err(damaged)? {
            Event::Start(element) | Event::Empty(element) => extent.take_element(&element),
            Event::Text(text) if !text.trim().is_empty() => extent.add_content(text.len() as u64),
            Event::GeneralRef(_) => extent.add_content(1),
            Event::Eof => return Ok(()),
            _ => {}
        }
        buffer.clear();
    }
    Err(too_large())
}
