//! The words that makers and programs have for types and byte orders.

use crate::binding::spelling::key;
use crate::points::format::Format;
use crate::points::headings::truth;
use crate::points::value::Order;

/// What a type cell says.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Word {
    Fixed(Format),
    /// `int` is 16 bits to a PLC, and 32 in C. Only a length settles it.
    Integer {
        is_signed: bool,
    },
    /// With the number in its name, which may count bytes or registers.
    Text(Option<usize>),
    Unusable(&'static str),
}

/// What a cell says of the byte order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum OrderWord {
    Nothing,
    Known(Order),
    /// "Little-endian" is CDAB to some makers, and DCBA to others.
    Unsettled,
}

const FIXED: [(&str, &[&str]); 11] = [
    ("bool", &["coil", "1bit", "binary", "flag", "digital"]),
    (
        "u8",
        &["byte", "usint", "uchar", "unsignedchar", "unsignedbyte"],
    ),
    ("i8", &["sbyte", "signedbyte", "signedchar"]),
    (
        "u16",
        &["word", "ushort", "unsignedshort", "uword", "unsignedword"],
    ),
    (
        "i16",
        &["short", "signedshort", "sword", "signedword", "sunssf"],
    ),
    (
        "u32",
        &[
            "dword",
            "udint",
            "ulong",
            "unsignedlong",
            "doubleword",
            "udword",
        ],
    ),
    ("i32", &["dint", "long", "slong", "signedlong"]),
    (
        "u64",
        &["lword", "qword", "ulint", "ulonglong", "unsignedlonglong"],
    ),
    ("i64", &["lint", "longlong"]),
    (
        "f32",
        &[
            "single",
            "real32",
            "fp32",
            "ieee754",
            "ieeefloat",
            "floatingpoint",
            "32bitfloat",
            "float32bit",
            "ieee754float",
            "flt32",
            "浮点",
            "浮点数",
        ],
    ),
    ("f64", &["real64", "fp64", "64bitfloat", "float64bit"]),
];
/// What is left of an integer's name without its number of bits.
const UNSIGNED: [&str; 12] = [
    "u",
    "uint",
    "ui",
    "intu",
    "uns",
    "unsigned",
    "unsignedint",
    "unsignedinteger",
    "uinteger",
    "integerunsigned",
    "无符号整数",
    "无符号",
];
const SIGNED: [&str; 12] = [
    "i",
    "s",
    "int",
    "sint",
    "si",
    "ints",
    "signed",
    "signedint",
    "signedinteger",
    "integer",
    "有符号整数",
    "有符号",
];
/// These have no sign, since they are codes, counters or bits.
const PATTERNS: [&str; 8] = ["", "flags", "enum", "acc", "field", "map", "mask", "hex"];
const TEXTS: [&str; 8] = [
    "string",
    "str",
    "ascii",
    "char",
    "chars",
    "text",
    "utf8",
    "字符串",
];
const RESERVED: [&str; 12] = [
    "reserved",
    "reserve",
    "reserviert",
    "internal",
    "unused",
    "notused",
    "spare",
    "pad",
    "padding",
    "rsvd",
    "保留",
    "预留",
];
/// What may follow a type's name.
const ORDER_ENDINGS: [(&str, &str); 15] = [
    ("abcd", "abcd"),
    ("cdab", "cdab"),
    ("badc", "badc"),
    ("dcba", "dcba"),
    ("bigendian", "abcd"),
    ("be", "abcd"),
    ("wordswapped", "cdab"),
    ("wordswap", "cdab"),
    ("swapped", "cdab"),
    ("swap", "cdab"),
    ("inverse", ""),
    ("sw", "cdab"),
    ("r", "cdab"),
    ("littleendian", ""),
    ("le", ""),
];

/// Whether a cell says that its row holds nothing: "Reserved", "Spare 3", "reserved[4]".
pub(super) fn is_reserved(cell: &str) -> bool {
    RESERVED.contains(&key(cell).trim_end_matches(|c: char| c.is_ascii_digit()))
}

/// Whether a type cell leaves the sign open, as "16 bit" and "word" do.
pub(super) fn lacks_sign(cell: &str) -> bool {
    let name = key(cell);
    let letters = name.trim_matches(|c: char| c.is_ascii_digit());
    ["", "bit", "bits", "word", "dword", "byte"].contains(&letters)
}

/// The type of a cell, if it is known, and the order that the cell adds.
pub(super) fn read(cell: &str) -> (Option<Word>, OrderWord) {
    if let Some(found) = python_code(cell) {
        return found;
    }
    let name = key(cell);
    // `int[16]` is an array, and no `int16`.
    let is_array = cell.contains('[') || cell.contains(['.', '*', '×']);
    let plain = |name: &str| {
        word(name).filter(|word| !is_array || matches!(word, Word::Text(_) | Word::Unusable(_)))
    };
    if let Some(word) = plain(&name) {
        return (Some(word), OrderWord::Nothing);
    }
    for (ending, order) in ORDER_ENDINGS {
        if let Some(word) = name.strip_suffix(ending).and_then(plain) {
            let order = match (Order::parse(order), word) {
                (Some(order), _) => OrderWord::Known(order),
                // A text has no words to swap.
                (None, Word::Text(_)) => OrderWord::Known(Order::BADC),
                (None, _) => OrderWord::Unsettled,
            };
            return (Some(word), order);
        }
    }
    (None, OrderWord::Nothing)
}

fn word(name: &str) -> Option<Word> {
    let fixed = |name: &str| Format::parse(name).ok().map(Word::Fixed);
    if let Some((own, _)) = FIXED.iter().find(|(_, names)| names.contains(&name)) {
        return fixed(own);
    }
    if is_reserved(name) {
        return Some(Word::Unusable("it is reserved"));
    }
    let letters: String = name.chars().filter(|c| !c.is_ascii_digit()).collect();
    let mut numbers = name
        .split(|c: char| !c.is_ascii_digit())
        .filter(|run| !run.is_empty());
    let number: Option<usize> = numbers.next().and_then(|run| run.parse().ok());
    if name == "utf8" {
        return Some(Word::Text(None));
    }
    if numbers.next().is_some() {
        return None;
    }
    if TEXTS.contains(&letters.as_str()) {
        return Some(Word::Text(number));
    }
    let counts_bits = letters.contains("bit") || letters.contains('位');
    let letters = letters
        .replace("bits", "")
        .replace("bit", "")
        .replace('位', "");
    let letters = letters.as_str();
    if letters == "sm" && number.is_some() {
        return Some(Word::Unusable("busway has no type for sign and magnitude"));
    }
    let is_pattern = PATTERNS.contains(&letters) && (counts_bits || !letters.is_empty());
    let is_signed = SIGNED.contains(&letters);
    if !(is_signed || UNSIGNED.contains(&letters) || (is_pattern && number.is_some())) {
        return fixed(name);
    }
    let sign = if is_signed { 'i' } else { 'u' };
    match number {
        None if letters.len() > 2 => Some(Word::Integer { is_signed }),
        Some(bits @ (8 | 16 | 32 | 64)) => fixed(&format!("{sign}{bits}")),
        // To some makers, `u2` is two bytes.
        Some(bits) if counts_bits => fixed(&format!("{sign}{bits}")),
        _ => None,
    }
}

/// A format of Python's `struct`, such as `>f`.
fn python_code(cell: &str) -> Option<(Option<Word>, OrderWord)> {
    let (order, code) = match cell.split_at_checked(1)? {
        (">" | "!", code) => (Order::default(), code),
        ("<", code) => (Order::DCBA, code),
        _ => return None,
    };
    let name = match code {
        "h" => "i16",
        "H" => "u16",
        "i" | "l" => "i32",
        "I" | "L" => "u32",
        "q" => "i64",
        "Q" => "u64",
        "f" => "f32",
        "d" => "f64",
        _ => return Some((None, OrderWord::Nothing)),
    };
    Some((
        Format::parse(name).ok().map(Word::Fixed),
        OrderWord::Known(order),
    ))
}

/// What a cell of an order column says. Beside a column for the words, one for the bytes speaks
/// only of the bytes in a word.
pub(super) fn order(heading: &str, cell: &str, is_alone: bool) -> OrderWord {
    let heading = key(heading);
    let is_of_words =
        heading.contains("word") || heading.contains("mixed") || heading.contains("register");
    let is_of_bytes = heading.contains("byte") && !is_of_words;
    let is_switch = heading.contains("swap") || heading.contains("mixed");
    if let Some(order) = Order::parse(cell) {
        return OrderWord::Known(order);
    }
    let order = match (key(cell).as_str(), truth(cell)) {
        ("" | "na", _) => return OrderWord::Nothing,
        (
            "big" | "bigendian" | "be" | "none" | "normal" | "highwordfirst" | "highfirst" | "hilo"
            | "highlow" | "msw" | "mswfirst" | "msbfirst" | "motorola",
            _,
        ) => Order::default(),
        (
            "lowwordfirst" | "lsw" | "lswfirst" | "wordswap" | "wordswapped" | "swapword"
            | "swapwords" | "word" | "words",
            _,
        ) => Order::CDAB,
        ("byteswap" | "byteswapped" | "swapbyte" | "swapbytes" | "byte" | "bytes", _) => {
            Order::BADC
        }
        ("wordbyte" | "both", _) => Order::DCBA,
        (
            "little" | "littleendian" | "le" | "lowfirst" | "lohi" | "lowhigh" | "swapped"
            | "reversed",
            _,
        ) if is_of_words => Order::CDAB,
        ("little" | "littleendian" | "le", _) if is_of_bytes && !is_alone => Order::BADC,
        (_, Some(false)) if is_switch => Order::default(),
        (_, Some(true)) if is_switch && is_of_words => Order::CDAB,
        (_, Some(true)) if is_switch && is_of_bytes => Order::BADC,
        _ => return OrderWord::Unsettled,
    };
    OrderWord::Known(order)
}
