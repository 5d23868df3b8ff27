//! The register map: a CSV file as spreadsheets save it, or tables in the site file.

use std::path::Path;
use std::rc::Rc;

use busway_core::config::{ConfigError, Node, decode, did_you_mean};
use busway_core::mapper::Setup;

use crate::binding::spelling::key;

const MAX_POINTS: usize = 100_000;
const MAX_FILE: usize = 32 << 20;
/// How far down the header is looked for.
const TITLE_ROWS: usize = 50;
const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Column {
    Name,
    Slave,
    Address,
    Type,
    Bit,
    Order,
    Scale,
    Offset,
    Unit,
    Access,
    Trigger,
    Period,
    Safe,
    Bus,
}

/// In the order of [`Column`]. The first four are required.
const NAMES: [&str; 14] = [
    "name", "slave", "address", "type", "bit", "order", "scale", "offset", "unit", "access",
    "trigger", "period", "safe", "bus",
];
const REQUIRED: usize = 4;
/// Other headings that mean the same, without spaces, and the unit that one implies.
const SYNONYMS: [(&str, Column, &str); 9] = [
    ("slaveid", Column::Slave, ""),
    ("slaveaddress", Column::Slave, ""),
    ("datatype", Column::Type, ""),
    ("byteorder", Column::Order, ""),
    ("scalefactor", Column::Scale, ""),
    ("units", Column::Unit, ""),
    ("periodms", Column::Period, "ms"),
    ("periods", Column::Period, "s"),
    ("safevalue", Column::Safe, ""),
];

/// Headings that may mean one of ours, or something a little different.
const LOOKALIKES: [(Column, &[&str]); 3] = [
    (
        Column::Order,
        &[
            "wordorder",
            "wordswap",
            "byteswap",
            "swap",
            "endian",
            "endianness",
        ],
    ),
    (
        Column::Scale,
        &["multiplier", "factor", "gain", "divisor", "resolution"],
    ),
    (Column::Access, &["rw", "readwrite"]),
];

/// One point as written: the text of each column that is not empty.
pub(crate) struct Record {
    cells: Vec<(Column, String)>,
    origin: Origin,
}

enum Origin {
    Row {
        file: Rc<Path>,
        line: usize,
        separator: u8,
    },
    Table(Box<Node>, usize),
}

impl Column {
    pub(crate) fn name(self) -> &'static str {
        NAMES[self as usize]
    }

    const ALL: [Self; 14] = [
        Self::Name,
        Self::Slave,
        Self::Address,
        Self::Type,
        Self::Bit,
        Self::Order,
        Self::Scale,
        Self::Offset,
        Self::Unit,
        Self::Access,
        Self::Trigger,
        Self::Period,
        Self::Safe,
        Self::Bus,
    ];

    fn headed(heading: &str) -> Option<(Self, &'static str)> {
        let key = key(heading);
        let own = Self::ALL
            .into_iter()
            .find(|column| column.name() == key)
            .map(|column| (column, ""));
        own.or_else(|| {
            SYNONYMS
                .iter()
                .find(|(name, ..)| *name == key)
                .map(|&(_, column, unit)| (column, unit))
        })
    }
}

impl Record {
    pub(crate) fn get(&self, column: Column) -> Option<&str> {
        self.cells
            .iter()
            .find(|(own, _)| *own == column)
            .map(|(_, text)| text.as_str())
    }

    pub(crate) fn require(&self, column: Column) -> Result<&str, String> {
        self.get(column)
            .ok_or_else(|| format!("`{}` is missing", column.name()))
    }

    /// A number with a decimal point or comma. One that may have a thousands separator is refused.
    pub(crate) fn decimal(&self, column: Column, text: &str) -> Result<f64, String> {
        let text = text.replace('\u{2212}', "-");
        let point_is_decimal =
            !matches!(self.origin, Origin::Row { separator, .. } if separator != b',');
        if let Some((whole, fraction)) = text.trim_start_matches(['-', '+']).split_once(['.', ','])
            && (1..=3).contains(&whole.len())
            && !whole.starts_with('0')
            && fraction.len() == 3
            && fraction.chars().all(|c| c.is_ascii_digit())
            && (text.contains(',') || !point_is_decimal)
        {
            return Err(format!(
                "{} \"{text}\" is ambiguous: write {whole}{fraction} for thousands, or {whole}{fraction}e-3 for a fraction",
                column.name()
            ));
        }
        let number = text
            .replace(',', ".")
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite());
        number.ok_or(format!("{} \"{text}\": expected a number", column.name()))
    }

    /// How a message refers to it.
    pub(crate) fn label(&self) -> String {
        match self.origin {
            Origin::Row { line, .. } => format!("row {line}"),
            Origin::Table(_, number) => format!("point {number}"),
        }
    }

    pub(crate) fn error(&self, cause: String) -> ConfigError {
        let name = self
            .get(Column::Name)
            .map(|name| format!(" ({name:.64})"))
            .unwrap_or_default();
        let cause = format!("{}{name}: {cause:.600}", self.label());
        match &self.origin {
            Origin::Row { file, line, .. } => ConfigError::new(file, cause).at(*line, ""),
            Origin::Table(node, _) => node.error(cause),
        }
    }
}

/// The gateway's points as written, and warnings about them.
pub(crate) fn read(setup: &Setup<'_>) -> Result<(Vec<Record>, Vec<String>), ConfigError> {
    let (node, (records, warnings)) =
        match (setup.settings.get("points"), setup.settings.get("point")) {
            (Some(file), None) => (
                file,
                setup
                    .read_file(file, MAX_FILE)
                    .and_then(|(path, bytes)| read_csv(&path, &bytes))?,
            ),
            (None, Some(tables)) => (tables, (read_tables(tables)?, Vec::new())),
            (Some(_), Some(tables)) => {
                return Err(tables
                    .error("the gateway has both `points` and `point` tables")
                    .help("keep one, so that their order is certain"));
            }
            (None, None) => {
                return Err(setup
                    .settings
                    .error("the gateway has no points")
                    .help("add `points = \"FILE.csv\"`, or [[gateway.NAME.point]] tables"));
            }
        };
    if records.is_empty() {
        Err(node.error("the register map has no points"))
    } else {
        Ok((records, warnings))
    }
}

fn too_many() -> String {
    format!("too many points: the limit is {MAX_POINTS}")
}

fn read_tables(tables: &Node) -> Result<Vec<Record>, ConfigError> {
    if tables.items().len() > MAX_POINTS {
        return Err(tables.error(too_many()));
    }
    let read = |(number, node): (usize, &Node)| {
        node.table()?.allow(&NAMES)?;
        let mut cells = Vec::new();
        for column in Column::ALL {
            cells.extend(
                node.table()?
                    .get(column.name())
                    .map(Node::scalar)
                    .transpose()?
                    .filter(|text| !text.is_empty())
                    .map(|text| (column, text)),
            );
        }
        Ok(Record {
            cells,
            origin: Origin::Table(Box::new(node.clone()), number),
        })
    };
    (1..).zip(tables.items()).map(read).collect()
}

/// Each row that is not empty, with its line and its trimmed cells.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = (usize, csv::StringRecord)> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes());
    // The text is valid UTF-8 in memory, and rows may have any length, so reading cannot fail.
    let rows = reader
        .into_records()
        .flatten()
        .filter(|row| row.iter().any(|cell| !cell.is_empty()));
    rows.map(|row| {
        // A row's position is where the one before it ended, ahead of any blank lines.
        let (line, byte) = row.position().map_or((1, 0), |position| {
            (position.line() as usize, position.byte() as usize)
        });
        (
            line + text.as_bytes()[byte..]
                .iter()
                .take_while(|&&byte| byte == b'\n')
                .count(),
            row,
        )
    })
}

fn read_csv(path: &Path, bytes: &[u8]) -> Result<(Vec<Record>, Vec<String>), ConfigError> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err(
            ConfigError::new(path, "this is a spreadsheet's own file, not CSV")
                .help("save the sheet as CSV"),
        );
    }
    let text = decode(bytes);
    let known = |row: &csv::StringRecord| row.iter().filter_map(Column::headed).count();
    let candidates = SEPARATORS.into_iter().filter_map(|separator| {
        rows(&text, separator)
            .take(TITLE_ROWS)
            .find(|(_, row)| known(row) >= 3)
            .map(|(line, row)| (line, separator, row))
    });
    let (header_line, separator, header) =
        candidates.min_by_key(|(line, ..)| *line).ok_or_else(|| {
            ConfigError::new(
                path,
                format!("found no header in the first {TITLE_ROWS} rows"),
            )
            .help("start the table with a row of headings: name, slave, address, type")
        })?;
    let at = |line: usize, cause: String| {
        ConfigError::new(path, format!("row {line}: {cause}")).at(line, "")
    };
    let (columns, mut ignored) = read_header(&header).map_err(|cause| at(header_line, cause))?;
    let (file, mut records): (Rc<Path>, _) = (path.into(), Vec::new());
    let (mut skipped, mut unheaded) = (Vec::new(), false);
    for (line, row) in
        rows(&text, separator).filter(|(line, row)| *line > header_line && *row != header)
    {
        let filled = || row.iter().enumerate().filter(|(_, cell)| !cell.is_empty());
        let short = filled().count() < REQUIRED;
        if row[0].starts_with('#') && (short || columns[0].is_some()) {
            skipped.extend((!short).then_some(line));
            continue;
        }
        // A title between two groups of points.
        if filled().count() == 1 && !row[0].is_empty() && row.len() > 1 && !row[0].contains('\n') {
            skipped.push(line);
            continue;
        }
        unheaded |= filled().any(|(index, _)| header.get(index) == Some(""));
        if records.len() == MAX_POINTS {
            return Err(at(line, too_many()));
        }
        // A decimal comma that is not in quotes pushes every later cell one column on.
        if row.len() > header.len()
            && (separator == b',' || filled().any(|(index, _)| index >= header.len()))
        {
            return Err(at(
                line,
                format!(
                    "it has {} cells, and the header has {}",
                    row.len(),
                    header.len()
                ),
            )
            .help("put a cell that holds the separator in quotes"));
        }
        if separator == b','
            && let Some((column, whole, fraction)) = split_number(&row, &columns)
        {
            return Err(at(
                line,
                format!(
                    "{} {whole},{fraction} is ambiguous: one number, or two cells",
                    column.name()
                ),
            )
            .help(format!(
                "write {whole}.{fraction} for one, or {whole}.0,{fraction} for two"
            )));
        }
        // A quote that is never closed swallows the rows after it.
        if filled().any(|(_, cell)| {
            cell.lines()
                .skip(1)
                .any(|line| line.bytes().filter(|&byte| byte == separator).count() >= REQUIRED - 1)
        }) {
            return Err(at(
                line,
                "a quote opens a cell that runs on over other rows".into(),
            )
            .help("close the quote, or double it"));
        }
        let cell = |(index, text): (usize, &str)| {
            let (column, unit) = columns[index]?;
            Some((
                column,
                if text.ends_with(char::is_alphabetic) {
                    text.to_owned()
                } else {
                    format!("{text}{unit}")
                },
            ))
        };
        records.push(Record {
            cells: filled().filter_map(cell).collect(),
            origin: Origin::Row {
                file: file.clone(),
                line,
                separator,
            },
        });
    }
    ignored.extend(unheaded.then(|| "one without a heading".to_owned()));
    let skipped = skipped.iter().take(20).map(usize::to_string).collect();
    // Western text seldom has two such letters in a row; text in another code page has little else.
    let foreign = str::from_utf8(bytes).is_err() && !bytes.contains(&0);
    let garbled = text
        .split(|c: char| c.is_ascii())
        .find(|run| foreign && run.chars().count() > 1);
    let warnings = [
        ("these columns are ignored", ignored),
        ("these rows are skipped as titles or comments", skipped),
        (
            "it is read as Windows-1252; save it as UTF-8 if this is garbled",
            garbled.iter().map(|run| format!("{run:.20}")).collect(),
        ),
    ];
    let warnings = warnings.iter().filter(|(_, items)| !items.is_empty());
    Ok((
        records,
        warnings
            .map(|(what, items)| format!("{}: {what}: {}", path.display(), items.join(", ")))
            .collect(),
    ))
}

type Columns = Vec<Option<(Column, &'static str)>>;

/// Two cells that may be one number with a decimal comma, in a row that is not too long for that to
/// show. A spreadsheet quotes such a number and fills its rows, so a full row is doubted only where
/// the digits would be its unit.
fn split_number<'a>(
    row: &'a csv::StringRecord,
    columns: &Columns,
) -> Option<(Column, &'a str, &'a str)> {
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

/// What each cell of a row is, and the headings that mean nothing here.
fn read_header(header: &csv::StringRecord) -> Result<(Columns, Vec<String>), String> {
    let columns: Columns = header.iter().map(Column::headed).collect();
    let count = |column: Column| {
        columns
            .iter()
            .flatten()
            .filter(|(own, _)| *own == column)
            .count()
    };
    if let Some(column) = Column::ALL.into_iter().find(|&column| count(column) > 1) {
        return Err(format!("two columns are `{}`", column.name()));
    }
    let ignored: Vec<&str> = header
        .iter()
        .zip(&columns)
        .filter(|(heading, column)| column.is_none() && !heading.is_empty())
        .map(|(heading, _)| heading)
        .collect();
    for column in Column::ALL.into_iter().filter(|&column| count(column) == 0) {
        // Ignoring a misspelt `scale` would give wrong values without a word.
        let name = column.name();
        let slip = |heading: &&&str| {
            LOOKALIKES.iter().any(|(like, headings)| {
                *like == column && headings.contains(&key(heading).as_str())
            }) || strsim::damerau_levenshtein(&key(heading), name) <= 1
                || (name.len() > 4
                    && key(heading).starts_with(&name[..4])
                    && key(heading).len() <= name.len() + 3)
        };
        if let Some(heading) = ignored.iter().find(slip) {
            return Err(format!(
                "the column \"{heading}\" is ambiguous: call it `{name}` if it is that, or else something unlike it"
            ));
        }
        if (column as usize) < REQUIRED {
            return Err(format!(
                "the header has no column `{name}`; among its others, {}",
                did_you_mean(name, ignored.iter().copied())
            ));
        }
    }
    Ok((
        columns,
        ignored
            .iter()
            .take(20)
            .map(|heading| format!("\"{heading:.40}\""))
            .collect(),
    ))
}
