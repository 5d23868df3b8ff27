//! What the headings of makers' tables usually mean, and their words for Modbus tables.

use busway_core::role::Area;

use crate::binding::spelling::key;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Heading {
    Name,
    Description,
    Remark,
    Slave,
    Address,
    LastAddress,
    Length,
    Bit,
    Function,
    Table,
    Type,
    Order,
    Multiplier,
    Divisor,
    /// Mostly a multiplier.
    Scale,
    /// Either of the two, or a formula.
    Factor,
    /// Decimal places, or an exponent.
    Decimals,
    Offset,
    Unit,
    Invalid,
    ScaleFrom,
    /// The least value, or the range of values.
    Minimum,
    Sign,
    /// It is known to change no value.
    Harmless,
    Other,
}

/// Whole headings, without spaces or punctuation.
const WHOLE: [(Heading, &str); 16] = [
    (
        Heading::Sign,
        "sign signed issigned signedness signedunsigned vorzeichen 符号",
    ),
    (Heading::Unit, "eu uom unite unité unita unità"),
    (Heading::Invalid, "invalid"),
    (Heading::ScaleFrom, "scalefrom"),
    (
        Heading::Minimum,
        "min minimum minvalue minimumvalue values range datarange valuerange 范围",
    ),
    (Heading::LastAddress, "end to last bis stop"),
    (
        Heading::Address,
        "reg regno regnr regnum hex dec start from",
    ),
    (Heading::Length, "len qty words bytes regs registers nb"),
    (Heading::Bit, "bit bits bitno bitnr"),
    (Heading::Function, "fc fn func"),
    (Heading::Table, "area"),
    (
        Heading::Name,
        "nom nome parameter signal variable point item datapoint tag",
    ),
    (Heading::Factor, "sf k"),
    (Heading::Decimals, "dp"),
    (Heading::Divisor, "div"),
    (Heading::Harmless, "no nr sn id index rw max"),
];

/// How a word of a heading, or a run of its words, begins. The first line that fits counts.
const BEGINNINGS: [(Heading, &str); 21] = [
    (
        Heading::Slave,
        "slave unitid deviceid deviceaddr serverid stationaddr 从站",
    ),
    (
        Heading::Harmless,
        "default writefunc writefc 写功能码 details interval period poll scanrate range maximum maxvalue access writ version",
    ),
    (
        Heading::LastAddress,
        "endaddr endreg lastaddr lastreg addressend registerend stopaddr 结束地址",
    ),
    (
        Heading::Decimals,
        "decimalplace decimals decimalpoint decimaldigit exponent precision nachkomma powerof 精度 小数",
    ),
    (
        Heading::Bit,
        "bitoffset bitnum bitpos bitindex startbit bitmask 位偏移",
    ),
    (
        Heading::Length,
        "length size quantity count numberofreg numberofword noofreg numreg numofreg registercount wordcount anzahl länge longitud 长度 个数 数量",
    ),
    (
        Heading::Function,
        "function funccode funktion función fonction 功能码",
    ),
    (
        Heading::Table,
        "table registertyp regtyp inputtyp objecttyp addresstyp registerkind memoryarea modbusarea 寄存器类型",
    ),
    (
        Heading::Order,
        "order byteorder wordorder endian swap wordswap byteswap 字节序",
    ),
    (Heading::Divisor, "divis divid teiler"),
    (
        Heading::Multiplier,
        "multiplier multiplic multiply multiplik resolution auflösung 分辨率",
    ),
    (
        Heading::Factor,
        "scalefactor scalingfactor factor gain multiple faktor facteur fattore coeff ratio transform conver formula 系数 倍率 增益",
    ),
    (Heading::Scale, "scal skal escala échelle 比例"),
    (
        Heading::Name,
        "name designation label tagname bezeichnung nombre nazwa 名称",
    ),
    (Heading::Unit, "unit einheit unidad jednostka 单位"),
    (Heading::Type, "typ datatyp dtype datentyp format tipo 类型"),
    (
        Heading::Description,
        "desc beschreibung meaning content opis 描述 内容",
    ),
    (
        Heading::Address,
        "addr adres register startreg readstart 地址 寄存器 direcci indirizzo",
    ),
    (Heading::Offset, "offset 偏移"),
    (
        Heading::Remark,
        "comment remark note info bemerkung 备注 说明",
    ),
    (Heading::Harmless, "group category"),
];

impl Heading {
    pub(crate) fn of(text: &str) -> Self {
        // A sentence is no heading.
        if text.chars().count() > 64 {
            return Self::Other;
        }
        let whole = key(text);
        if let Some(&(heading, _)) = WHOLE
            .iter()
            .find(|(_, names)| names.split(' ').any(|name| name == whole))
        {
            return heading;
        }
        // "Address (register type 4x)" is an address, and "Size (bytes)" a length.
        let main = text.split(['(', '[', '（']).next().unwrap_or(text);
        [main, text]
            .into_iter()
            .find_map(Self::by_words)
            .unwrap_or(Self::Other)
    }

    fn by_words(text: &str) -> Option<Self> {
        let words = words(text);
        let tails: Vec<String> = (0..words.len())
            .map(|first| words[first..].concat())
            .collect();
        let is_found = |beginning: &str| {
            // Chinese has no spaces between its words.
            let is_chinese = beginning.starts_with(|c| c > '\u{2E7F}');
            tails
                .iter()
                .any(|tail| tail.starts_with(beginning) || (is_chinese && tail.contains(beginning)))
        };
        let found = BEGINNINGS
            .iter()
            .find(|(_, beginnings)| beginnings.split(' ').any(is_found));
        found.map(|&(heading, _)| heading)
    }

    /// Whether a column with this heading may change what a register means.
    pub(crate) fn may_change_values(self) -> bool {
        use Heading::*;
        matches!(
            self,
            Order | Multiplier | Divisor | Scale | Factor | Decimals | Offset | Bit | Sign
        )
    }
}

/// In lower case, and also split at the capitals of "RegisterName".
fn words(text: &str) -> Vec<String> {
    let mut spaced = String::new();
    for letter in text.chars() {
        if letter.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(letter);
    }
    let words = spaced
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty());
    words.map(str::to_lowercase).collect()
}

/// The Modbus tables that a cell such as `Holding`, `FC04`, `3x` or `03/06/16` allows, with those
/// that it reads first. A bare number counts only if `numbers_are_functions`.
pub(crate) fn areas(cell: &str, numbers_are_functions: bool) -> Option<Vec<Area>> {
    if let Some(area) = named_area(&key(cell)) {
        return Some(vec![area]);
    }
    let lower = cell.to_lowercase();
    let mut is_marked = numbers_are_functions;
    let mut codes = Vec::new();
    for word in lower
        .trim_end_matches(".0")
        .split(|c: char| !c.is_alphanumeric())
    {
        let code = word.trim_start_matches("function").trim_start_matches("fc");
        is_marked |= code != word;
        match (code, code.strip_prefix("0x").or(code.strip_suffix('h'))) {
            ("" | "r" | "w" | "read" | "write" | "or" | "and" | "code", _) => {}
            (_, Some(hex)) => codes.push(u8::from_str_radix(hex, 16).ok()?),
            (_, None) => codes.push(code.parse().ok()?),
        }
    }
    codes.sort_unstable();
    let area = |code: u8| match code {
        1 | 5 | 15 => Some(Area::Coils),
        2 => Some(Area::DiscreteInputs),
        // 10 is 16 in hexadecimal.
        3 | 6 | 10 | 16 | 22 | 23 => Some(Area::HoldingRegisters),
        4 => Some(Area::InputRegisters),
        _ => None,
    };
    let areas: Vec<Area> = codes.into_iter().map(area).collect::<Option<_>>()?;
    (is_marked && !areas.is_empty()).then_some(areas)
}

fn named_area(key: &str) -> Option<Area> {
    let name = key
        .trim_start_matches("modbus")
        .trim_start_matches("read")
        .trim_end_matches('s');
    Some(match name {
        "holding"
        | "holdingreg"
        | "holdingregister"
        | "hr"
        | "hreg"
        | "4x"
        | "4xxxx"
        | "analogoutputholdingregister"
        | "保持寄存器" => Area::HoldingRegisters,
        "input"
        | "inputreg"
        | "inputregister"
        | "ir"
        | "ireg"
        | "3x"
        | "3xxxx"
        | "analoginputregister"
        | "输入寄存器" => Area::InputRegisters,
        "coil" | "coilstatu" | "co" | "0x" | "0xxxx" | "discreteoutput" | "discreteoutputcoil"
        | "线圈" => Area::Coils,
        "discrete"
        | "discreteinput"
        | "inputstatu"
        | "di"
        | "1x"
        | "1xxxx"
        | "discreteinputcontact"
        | "离散输入" => Area::DiscreteInputs,
        _ => return None,
    })
}

pub(crate) fn truth(cell: &str) -> Option<bool> {
    match key(cell).as_str() {
        "true" | "yes" | "y" | "x" | "1" | "ja" | "wahr" => Some(true),
        "false" | "no" | "n" | "0" | "nein" | "falsch" => Some(false),
        _ => None,
    }
}

/// What a cell of a column such as "Writable" or "Access" says.
pub(crate) fn is_writable(cell: &str) -> Option<bool> {
    match key(cell).as_str() {
        "w" | "rw" | "wr" | "wo" | "write" | "readwrite" => Some(true),
        "r" | "ro" | "read" | "readonly" => Some(false),
        "0" | "1" => None,
        _ => truth(cell),
    }
}
