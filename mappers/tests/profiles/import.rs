//! Makers' tables, of the kinds that are found in the field.

use busway_mappers::internal::{Imported, Options, Sheet, Stopped, import};
use proptest::prelude::*;

use crate::bench::*;

/// `options` has the form "base 0|type 2=i16".
fn attempt(table: &str, options: &str) -> Result<Imported, Stopped> {
    let mut given = Options::default();
    for (option, value) in options.split('|').filter_map(|pair| pair.split_once(' ')) {
        given.set(option, value).unwrap();
    }
    import(
        &[Sheet::from_csv(table.as_bytes()).map_err(Stopped::Refused)?],
        &given,
    )
}

/// The rows of the map, without its header and without empty cells at their ends.
#[track_caller]
fn rows(table: &str, options: &str) -> Vec<String> {
    let csv = attempt(table, options).unwrap().csv;
    csv.lines()
        .skip(1)
        .map(|row| row.trim_end_matches(',').to_owned())
        .collect()
}

/// The first answer of each open question.
#[track_caller]
fn open(table: &str, options: &str) -> Vec<String> {
    let Err(Stopped::Open(questions)) = attempt(table, options) else {
        panic!("nothing is open: {:?}", attempt(table, options));
    };
    assert!(
        questions
            .iter()
            .all(|question| !question.samples.is_empty())
    );
    let firsts = questions.iter().map(|question| &question.answers[0]);
    firsts
        .map(|answer| format!("{} {}{}", answer.option, answer.value, answer.blank))
        .collect()
}

const HOLDING: &str = "base 0|table holding";

#[test]
fn all_that_a_table_does_not_settle_is_asked_at_once() {
    let table = "Signal,Register,Format,Gain,Endian,Offset,Weight\n\
                 volts,32260,7,100,,0,10\nserial,32261,string[6],1,,0,1\nenergy,32267,U32,10,little,-40,100\nmode,32270,,1,,0,1\n";
    let asked = [
        "column scale=Gain",
        "column offset=Offset",
        "column scale=Weight",
        "base 0",
        "table holding",
        "type 7=TYPE",
        "string-length registers",
        "order CDAB",
        "default-type TYPE",
    ];
    assert_eq!(open(table, ""), asked);
    let answers = "base 0|table holding|column divisor=gain|column offset=6|column ignore=Weight|type 7=i16|\
                   string-length registers|order CDAB|default-type u16";
    assert_eq!(
        rows(table, answers),
        [
            "volts,holding:32260,i16,0.01",
            "serial,holding:32261,string12",
            "energy,holding:32267,u32,0.1,,CDAB,-40",
            "mode,holding:32270,u16"
        ]
    );
}

#[test]
fn a_table_without_a_header_is_asked_for_its_columns() {
    let table = "0x0000;v1;1=a;2=b\n0x000A;v2;1=a;2=b\n";
    assert_eq!(
        open(table, "base 0|table input|default-type f32"),
        ["column address=COLUMN", "column name=COLUMN"]
    );
    let answers = "base 0|table input|default-type f32|column address=1|column name=2";
    assert_eq!(rows(table, answers), ["v1,input:0,f32", "v2,input:10,f32"]);
}

#[test]
fn every_usual_dialect_reads_the_same() {
    let clean = "Name,Address,Type,Multiplier,Unit\ntemp,5,INT16,0.1,°C\n";
    for table in [
        clean.to_owned(),
        clean.replace(',', ";").replace("0.1", "0,1"),
        format!(
            "\u{feff}Meter X, rev. 2\r\n\r\n{}",
            clean.replace(',', "\t").replace('\n', "\r\n")
        ),
        "Bezeichnung;Adresse;Datentyp;Auflösung;Einheit\n temp ;5;s16;1/10;°C\n".to_owned(),
        "名称|寄存器地址|数据类型|单位\ntemp|0005H|16位有符号|０．１°C\n".to_owned(),
    ] {
        assert_eq!(
            rows(&table, HOLDING),
            ["temp,holding:5,i16,0.1,°C"],
            "{table}"
        );
    }
}

#[test]
fn the_usual_words_for_types_and_orders_are_known() {
    for (word, expected) in [
        ("SINT32", "0,i32"),
        ("Unsigned 16 bit", "0,u16"),
        ("WORD", "0,u16"),
        ("Float", "0,f32"),
        ("DINT", "0,i32"),
        (">f", "0,f32"),
        (">H", "0,u16"),
        ("<h", "0,i16,,,BADC"),
        ("INT32R", "0,i32,,,CDAB"),
        ("float_swapped", "0,f32,,,CDAB"),
        ("bitfield32", "0,u32"),
        ("16bit_flags", "0,u16"),
        ("byte", "0.0,u8"),
        ("BCD16", "0,bcd16"),
        ("boolean", "0.0,bool"),
    ] {
        assert_eq!(
            rows(&format!("name,address,type\na,0,{word}"), HOLDING),
            [format!("a,holding:{expected}")]
        );
    }
    for word in ["INT", "uint", "U2", "int[16]", "BCD", "unit32"] {
        assert_eq!(
            open(&format!("name,address,type\na,0,{word}"), HOLDING),
            [format!("type {word}=TYPE")]
        );
    }
    for (headings, cells, order) in [
        ("Word Order", "little", ",,,CDAB"),
        ("Mixed Endian", "TRUE", ",,,CDAB"),
        ("Mixed Endian", "FALSE", ""),
        ("Byte order", "Big-endian", ""),
        ("Byte order,Word order", "little,little", ",,,DCBA"),
    ] {
        assert_eq!(
            rows(
                &format!("name,address,type,{headings}\na,0,u32,{cells}"),
                HOLDING
            ),
            [format!("a,holding:0,u32{order}")]
        );
    }
}

#[test]
fn the_table_comes_from_a_column_a_title_or_the_address() {
    for (heading, cell, area) in [
        ("Function code", "3", "holding"),
        ("FC", "0x04", "input"),
        ("Function", "FC04", "input"),
        ("function", "IR", "input"),
        ("Access type", "MODBUS_INPUT_REGISTER", "input"),
        ("Function", "03/06/16", "holding"),
        ("Register type", "3x", "input"),
    ] {
        let table = format!("name,address,type,{heading}\na,1,u16,{cell}");
        assert_eq!(
            rows(&table, "base 1"),
            [format!("a,{area}:0,u16")],
            "{cell}"
        );
    }
    assert_eq!(
        open("name,address,type,Table\na,1,u16,3", "base 1"),
        ["column table=Table"]
    );
    let titled = "name,address\nCoils\nrun,0\nInput registers (FC 4)\nname,address\nlevel,0\n";
    assert_eq!(
        rows(titled, "base 0|default-type u16"),
        ["run,coil:0,bool", "level,input:0,u16"]
    );
    let modicon = "name,address,type\na,40001,u16\nb,300002,u16\nc,17,bool\n";
    assert_eq!(
        rows(modicon, "base modicon"),
        ["a,holding:0,u16", "b,input:1,u16", "c,coil:16,bool"]
    );
    let writable = "name,address,type,Writable\na,1,>f,FALSE\nb,1,BOOL,TRUE\n";
    assert_eq!(
        rows(writable, "base 0|column table=Writable"),
        ["a,input:1,f32", "b,coil:1,bool"]
    );
}

#[test]
fn a_base_that_the_table_contradicts_is_refused() {
    for (row, base, words) in [
        ("32260,Holding", "modicon", "input:2259"),
        ("100,Holding", "modicon", "coil:99"),
        ("0,Holding", "1", "has no 0"),
    ] {
        let result = attempt(
            &format!("name,type,address,table\na,u16,{row}"),
            &format!("base {base}"),
        );
        assert!(
            matches!(&result, Err(Stopped::Refused(cause)) if cause.contains(words)),
            "{result:?}"
        );
    }
}

#[test]
fn a_length_or_a_range_settles_texts_and_integers() {
    let expected = [
        "a,holding:300,u32",
        "b,holding:302,string8",
        "c,holding:306,i16",
    ];
    for (heading, cells) in [
        ("Words", ["2", "4", "1"]),
        ("Size (bytes)", ["4", "8", "2"]),
        ("End address", ["301", "305", "306"]),
    ] {
        let [a, b, c] = cells;
        let table = format!(
            "name,address,type,{heading}\na,300,UINT,{a}\nb,302,ASCII,{b}\nc,306,INT,{c}\n"
        );
        assert_eq!(rows(&table, HOLDING), expected, "{heading}");
    }
    let ranges = "name,address,type\na,0x012C~012D,UINT\nb,302 - 305,char\nc,306..306,int\n";
    assert_eq!(rows(ranges, HOLDING), expected);
    let untyped = "name,address,words\na,0,1\nb,1,2\n";
    assert_eq!(
        open(untyped, "base 0|table input|default-type u16"),
        ["type 2 registers=TYPE"]
    );
}

#[test]
fn a_scale_is_found_wherever_it_stands() {
    for (heading, cell, option, expected) in [
        ("Unit", "0.1V", "", "0.1,V"),
        ("Unit", "\"0,01 A\"", "", "0.01,A"),
        ("Unit", "V/10", "", "0.1,V"),
        ("Unit", "10 Min", "", "10,Min"),
        ("Unit", "1/min", "", ",1/min"),
        ("Unit", "W/m^2", "", ",W/m^2"),
        ("Unit", "0=Off;1=On", "", ""),
        ("Unit", "Bit0-3", "", ""),
        ("Division factor", "100", "", "0.01"),
        ("Factor", "1/10", "", "0.1"),
        ("Transform", "scale(0.1)", "", "0.1"),
        ("Scalefactor", "-10", "column divisor=4", "-0.1"),
        ("Description", "Grid voltage x0.1", "column scale=4", "0.1"),
    ] {
        let table = format!("name,address,type,{heading}\na,0,u16,{cell}");
        let row = format!("a,holding:0,u16,{expected}");
        assert_eq!(
            rows(&table, &format!("{HOLDING}|{option}")),
            [row.trim_end_matches(',')],
            "{cell}"
        );
    }
    for (heading, cell) in [
        ("Scale", "10"),
        ("Factor", "x10"),
        ("Notes", "in steps x0.1"),
        ("Decimals", "1"),
    ] {
        assert_eq!(
            open(
                &format!("name,address,type,{heading}\na,0,u16,{cell}"),
                HOLDING
            ),
            [format!("column scale={heading}")]
        );
    }
    let sunspec = "name,address,type,Scale Factor\nA,0,uint16,A_SF\nA_SF,1,sunssf,\n";
    assert_eq!(
        rows(sunspec, HOLDING),
        ["A,holding:0,u16,,,A_SF", "A_SF,holding:1,i16"]
    );
    let signed = "name,address,min\nout,0,-40\nin,1,0\n";
    assert_eq!(
        rows(signed, "base 0|table input|default-type u16"),
        ["out,input:0,i16", "in,input:1,u16"]
    );
}

#[test]
fn each_row_that_is_skipped_is_listed_with_its_reason() {
    let table = "name,address,type,words,multiplier,unit\ngood,0,u16,1\nReserved,1,,\nb,tbd,u16\nc,2,u16,4\n\
                 d,3,u16,1,0.1,0.01V\ne,4,u16,1,\"1,000\"\nf,5,u16,1,2,5,V\ng,65535,u32\nh,6,u16,1,mod10k()\n";
    let imported = attempt(table, HOLDING).unwrap();
    let reasons = [
        "reserved",
        "no address",
        "8 bytes",
        "two scales",
        "ambiguous",
        "7 cells",
        "past the last",
        "mod10k",
    ];
    assert_eq!(
        (imported.points, imported.skipped.len()),
        (1, reasons.len())
    );
    for ((line, row), reason) in (3..).zip(&imported.skipped).zip(reasons) {
        assert_mentions(row, &[&format!("row {line} "), reason]);
    }
}

#[test]
fn names_become_unique_and_stay_text_and_nothing_is_writable() {
    let table =
        "name,address,type,unit,access\nT,1,u16,@x,RW\nt,2,u16,,W\nt_2,3,u16\n=A1,4,u16\n,5,u16\n";
    let expected = [
        "T,holding:1,u16,,'@x",
        "t_2_2,holding:2,u16",
        "t_2,holding:3,u16",
        "'=A1,holding:4,u16",
        "holding_5,holding:5,u16",
    ];
    assert_eq!(rows(table, HOLDING), expected);
}

#[test]
fn hexadecimal_addresses_are_taken_only_where_the_table_is_clear() {
    for table in [
        "name,Address (H),type\na,0010,u16\n",
        "name,address,type\n,HEX,\na,10,u16\n",
        "name,address,type\na,10,u16\nb,1A,u16\nc,1B,u16\n",
    ] {
        assert_eq!(rows(table, HOLDING)[0], "a,holding:16,u16", "{table}");
    }
    for (title, other) in [
        ("All addresses are hexadecimal\n", "20"),
        ("", "0AH"),
        ("", "11a"),
        ("", "0020"),
    ] {
        let table = format!("{title}name,address,type\na,10,u16\nb,{other},u16\n");
        assert_eq!(open(&table, HOLDING), ["radix 10"], "{table}");
        assert_eq!(
            rows(&table, &format!("{HOLDING}|radix 16"))[0],
            "a,holding:16,u16"
        );
    }
    assert_eq!(
        rows("name;address;type\na;40.001;u16", "base modicon"),
        ["a,holding:0,u16"]
    );
}

#[test]
fn each_further_question_has_an_answer_that_gives_the_right_rows() {
    for (table, question, answer, expected) in [
        (
            "type,size\na,0,Unsigned,4\nb,4,Unsigned,2",
            "string-length registers",
            "string-length registers",
            ["u64", "u32"],
        ),
        (
            "type,multiplier\na,0,u16,-2\nb,4,u16,0",
            "column scale=multiplier",
            "column power=4",
            ["u16,0.01", "u16"],
        ),
        (
            "type,decimals\na,0,u16,1\nb,4,u16,0",
            "column scale=decimals",
            "column decimals=4",
            ["u16,0.1", "u16"],
        ),
        (
            "type,Multiple\na,0,u16,10\nb,4,u16,1",
            "column scale=Multiple",
            "column divisor=4",
            ["u16,0.1", "u16"],
        ),
        (
            "type,remark\na,0,u16,Unit: 0.1V\nb,4,u16,0.1 to 5",
            "column scale=remark",
            "column scale=4",
            ["u16,0.1", "u16"],
        ),
        (
            "type,order\na,0,u32,1234\nb,4,u32,3412",
            "order 1234=CDAB",
            "order 1234=ABCD|order 3412=CDAB",
            ["u32", "u32,,,CDAB"],
        ),
        (
            "type,Register type\na,0,u16,4\nb,4,u16,4",
            "column table=Register type",
            "column prefix=4",
            ["u16", "u16"],
        ),
        (
            "type\na,0,odd\nb,4,u32",
            "type odd=TYPE",
            "type odd=f32_CDAB",
            ["f32,,,CDAB", "u32"],
        ),
    ] {
        let table = format!("name,address,{table}");
        assert_eq!(open(&table, HOLDING)[0], question);
        let expected = [
            format!("a,holding:0,{}", expected[0]),
            format!("b,holding:4,{}", expected[1]),
        ];
        assert_eq!(rows(&table, &format!("{HOLDING}|{answer}")), expected);
    }
}

#[test]
fn other_columns_settle_a_scale_or_a_sign() {
    for (heading, cells, expected) in [
        ("Format", "U32,FIX2", "u32,0.01"),
        ("Signed", "16 bit,Yes", "i16"),
        ("Range", ",-3000~3000", "i16"),
        ("Range", "uint16,-1~1", "u16"),
        ("Unit", "u16,1E-3 kWh", "u16,0.001,kWh"),
        ("Scale", "u16,0.1V", "u16,0.1"),
        ("Words", "Float,4", "f64"),
    ] {
        let table = format!("name,address,type,{heading}\na,0,{cells}\nb,9,u16\nc,10,u16\n")
            .replace("Words\n", "Words\nz,8,u16,1\n");
        assert!(
            rows(&table, &format!("{HOLDING}|default-type u16"))
                .contains(&format!("a,holding:0,{expected}")),
            "{heading}"
        );
    }
}

#[test]
fn bits_that_cannot_be_told_apart_are_not_all_bit_0() {
    assert_eq!(
        open("name,address,bit,type\na,1,2,bool\nb,1,16,bool", HOLDING),
        ["column bit=bit"]
    );
    let imported = attempt(
        "name,address,type,pos\na,0,u16\nb,1,bool,0\nc,1,bool,5",
        HOLDING,
    )
    .unwrap();
    assert_eq!((imported.points, imported.skipped.len()), (1, 2));
}

#[test]
fn what_a_table_says_in_prose_is_pointed_to() {
    let table = "All values are low word first\nname,address,type\nInput registers\na,0,u32\nSettings (03H/06H)\nb,0,u16\n";
    assert_eq!(rows(table, "base 0"), ["a,input:0,u32", "b,holding:0,u16"]);
    let notes = attempt(table, "base 0").unwrap().notes.join("\n");
    assert_mentions(
        &notes,
        &[
            "a byte order, which is not applied: row 1",
            "by the title in row 3",
        ],
    );
}

fn cell(usual: &'static [&'static str]) -> impl Strategy<Value = String> {
    let usual = prop::sample::select(usual).prop_map(str::to_owned);
    prop_oneof![12 => usual, 1 => "[ -~°\n€\u{202e}İ]{0,8}", 1 => "[a-c#=\" ]{60,70}"]
}

proptest! {
    #[test]
    fn whatever_import_prints_check_accepts(
        cells in prop::collection::vec(
            (
                cell(&["a", "A", "a_1", "sf", "#1", "name", "-", "=1+1", "a,b", "'"]),
                cell(&["0", "1", "1.b1", "1.8", "0x10", "65535", "3-6", "40001", "coil:3", "input:2.15"]),
                cell(&["u16", "s16", "float", "bool", "8bit", "4bit", "string[3]", "ASCII", "INT", "bcd32", "<d", ""]),
                cell(&["", "1", "0.1", "2", "1/3", "1e-320", "1e300", "0", "sf", "a", "-5"]),
                cell(&["", "V", "0.1V", "5", "1/10", "-x", "2 3", "1,5", "10 10"]),
                cell(&["", "", "", "0x8000", "-1", "x"]),
                cell(&["", "", "", "3", "4-7", "0-15"]),
            ),
            1..12,
        ),
        options in prop::sample::select(&["base 0|table holding", "base 0|table coil", "base 0|table input|order DCBA"][..]),
    ) {
        let mut table = "name,address,type,multiplier,unit,invalid,bit\nfirst,9,u16\n".to_owned();
        let mut answers = format!("{options}|default-type u16|string-length bytes|column name=1|column address=2|column type=3");
        for (a, b, kind, d, e, f, g) in &cells {
            table += &[a, b, kind, d, e, f, g].map(|cell| format!("\"{}\"", cell.replace('"', "\"\""))).join(",");
            table += "\n";
        }
        let imported = loop {
            match attempt(&table, &answers) {
                Ok(imported) => break imported,
                Err(Stopped::Refused(_)) => return Ok(()),
                Err(Stopped::Open(questions)) => {
                    let answer = &questions[0].answers[0];
                    prop_assume!(!answer.value.contains('|'));
                    let filling = if answer.blank.is_empty() { "" } else { "i32*0.5" };
                    let more = format!("|{} {}{filling}", answer.option, answer.value);
                    prop_assert!(!answers.ends_with(&more), "{more} does not answer its question");
                    answers += &more;
                }
            }
        };
        let site = site_text("native", "[gateway.g.device.d]\nslave = 1\nmap = 'm.csv'").replace("controller = \"dp\"\naddress = 23\n", "");
        let site = load(&site, &[("m.csv", imported.csv.as_bytes())]).map_err(|error| TestCaseError::fail(format!("{error}\n{}", imported.csv)))?;
        let points = &site.gateways[0].points;
        prop_assert_eq!(points.len(), imported.points, "{}", imported.csv);
        prop_assert!(points.iter().all(|point| !point.writable));
        prop_assert_eq!(imported.points + imported.skipped.len(), cells.len() + 1);
    }
}
