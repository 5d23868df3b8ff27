//! The register map, as spreadsheets save it and as people get it wrong.

use crate::bench::*;
use crate::native::{native, site};

const CLEAN: &str = "name,slave,address,type,order,scale,unit\nvolts,1,40001,f32,CDAB,,V\ntemp,1,40003,i16,,0.1,°C\n";

/// The layout, and the values that the points get.
fn meaning(csv: &[u8]) -> (String, Vec<u8>) {
    let site = site(csv, "").unwrap();
    (
        native(&site).layout_csv(),
        Bench::of(&site).start().run(50).inputs(),
    )
}

#[test]
fn every_usual_way_to_save_it_reads_the_same() {
    let european = CLEAN.replace(',', ";").replace("0.1", "0,1");
    let utf16: Vec<u8> = format!("\u{feff}{}", CLEAN.replace(',', "\t"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for csv in [
        european.replace('\n', "\r\n").chars().map(|c| c as u8).collect(),
        format!("sep=;\n{european}").into_bytes(),
        utf16,
        format!("\u{feff}{}", CLEAN.replace("0.1", "\"0,1\"")).into_bytes(),
        format!("Hall meters, rev. 3\n,,,\n\n{}\n,,,,,,\n# the end", CLEAN.replace("V\n", "V\n\n")).into_bytes(),
        " Unit ;NAME;Notes;Slave ID;Address;Data Type;Byte order;Scale\nV;volts;\"two\nlines\";1;400001;FLOAT32;cdab\n°C; temp ;;1;holding:0x2;Int16;;1e-1".into(),
    ] {
        assert_eq!(meaning(&csv), meaning(CLEAN.as_bytes()), "{}", String::from_utf8_lossy(&csv));
    }
}

#[test]
fn whole_numbers_may_be_saved_as_decimals() {
    let meaning = |row: &str| meaning(format!("name;slave;address;type;bit\n{row}").as_bytes());
    assert_eq!(meaning("a;1.0;40001;bool;3.0"), meaning("a;1;40001;bool;3"));
    assert_eq!(meaning("a;1,0;40001;bool;3,0"), meaning("a;1;40001;bool;3"));
}

#[test]
fn tables_in_the_site_file_mean_the_same() {
    let tables = "[[gateway.g.point]]\nname = \"volts\"\nslave = 1\naddress = 40001\ntype = \"f32\"\norder = \"CDAB\"\nunit = \"V\"\n\
                  [[gateway.g.point]]\nname = \"temp\"\nslave = 1\naddress = \"holding:2\"\ntype = \"i16\"\nscale = 0.1\nunit = \"°C\"";
    let site = load(&site_text("native", tables), &[]).unwrap();
    assert_eq!(
        (
            native(&site).layout_csv(),
            Bench::of(&site).start().run(50).inputs()
        ),
        meaning(CLEAN.as_bytes())
    );
    assert_mentions(
        &load(&site_text("native", &tables.replace("scale", "scal")), &[])
            .err()
            .unwrap(),
        &["did you mean `scale`"],
    );
}

#[test]
fn a_bad_row_is_refused_with_its_number_and_cause() {
    for (row, words) in [
        ("b;1;100;u16", &["holding:100", "40100"][..]),
        ("A;1;40002;u16", &["duplicate name", "row 2"]),
        (
            "b;1;40002;u16;;write",
            &["overlapping writes", "`a` (row 2)", "holding:1"],
        ),
        ("b;1;40002.4;bool;;write", &["overlapping writes"]),
        ("b;1;30001;u16;;write", &["cannot be written"]),
        ("b;1;40009;int", &["type \"int\""]),
        ("b;1;40009;bool", &["needs its bit"]),
        ("b;1;coil:1;u16", &["its type is bool"]),
        ("b;1;465536;u32", &["past the last address"]),
        ("b;0;40009;u16", &["slave \"0\"", "1 to 255"]),
        (";1;40009;u16", &["`name` is missing"]),
        ("b;1;40009;u16;1.000", &["ambiguous"]),
        ("b;1;40009;u16;1,000", &["ambiguous"]),
        ("b;1;40009;u16;0", &["scale of 0"]),
        ("b;1;40009;u16;NaN", &["expected a number"]),
        ("b;1;40009;u16;;rw", &["read, write"]),
        ("b;1;40009;u16;;;5", &["needs its unit"]),
        ("b;1;40009;u16;;write;;-1", &["safe value -1"]),
        ("b;1;40009;u16;;write;;1,5", &["safe value 1.5"]),
        (
            "b;1;40009;u16;;;;7",
            &["`safe` is for a point that is written"],
        ),
        ("b;1;40009;u16;;;;;extra", &["9 cells"]),
        ("b;1;40009;string243", &["246 input bytes", "244"]),
        ("\"b;1;40009;u16\nc;1;40010;u16", &["quote"]),
    ] {
        let csv = format!(
            "name;slave;address;type;scale;access;period;safe\na;1;40001;u32;;write\n\n{row}\n"
        );
        assert_mentions(
            &site(csv.as_bytes(), "").err().expect(row),
            &[&["map.csv:4: row 4"], words].concat(),
        );
    }
}

#[test]
fn a_bad_file_is_refused_with_its_cause() {
    for (csv, words) in [
        (CLEAN.replace("0.1", "0,1"), "8 cells"),
        (CLEAN.replace("scale", "scael"), "call it `scale`"),
        (CLEAN.replace("scale", "Scaling"), "call it `scale`"),
        (CLEAN.replace("unit", "Type"), "two columns are `type`"),
        (CLEAN.replace("address", "register"), "no column `address`"),
        ("name,slave,address,type\n".to_owned(), "no points"),
        (String::new(), "no header"),
        ("PK\x03\x04".to_owned(), "save the sheet as CSV"),
    ] {
        assert_mentions(&site(csv.as_bytes(), "").err().expect(words), &[words]);
    }
}

#[test]
fn a_decimal_comma_without_quotes_is_refused_in_a_row_that_leaves_cells_out() {
    let map = |header: &str, row: &str| {
        site(
            format!("name,slave,address,type,{header}\na,1,40001,i16,{row}").as_bytes(),
            "",
        )
    };
    for (header, row, words) in [
        ("scale,unit", "2,5", "scale 2,5 is ambiguous"),
        (
            "scale,offset,unit",
            "2,5",
            "write 2.5 for one, or 2.0,5 for two",
        ),
        (
            "offset,notes,more",
            "-273,15",
            "offset -273,15 is ambiguous",
        ),
        (
            "access,scale,safe,notes,more",
            "write,0.1,1,5",
            "safe 1,5 is ambiguous",
        ),
    ] {
        assert_mentions(&map(header, row).err().expect(row), &["row 2", words]);
    }
    for row in ["2,5,V", "2,5,", "2.0,5", "2,0"] {
        assert!(map("scale,offset,unit", row).is_ok(), "{row}");
    }
}

#[test]
fn an_extra_column_is_named_in_a_warning() {
    let site = site(CLEAN.replace("unit", "unit,Multiplier").as_bytes(), "").unwrap();
    assert_mentions(
        &site.gateways[0].blueprint.describe().warnings[0],
        &["ignored", "\"Multiplier\""],
    );
}

#[test]
fn past_100000_points_the_map_is_refused_before_any_is_judged() {
    let csv = format!("name,slave,address,type\n{}", "a,1,1,x\n".repeat(100_001));
    assert_mentions(
        &site(csv.as_bytes(), "").err().unwrap(),
        &["row 100002", "limit is 100000"],
    );
}

#[test]
fn comments_and_titles_between_points_are_skipped_and_named() {
    let csv = b"name,slave,address,type,access,\n# volts, per phase\nVoltages,,,,\na,1,40001,u16,Read only,x\n#fan,2,40101,u16,write";
    let site = site(csv, "").unwrap();
    assert_eq!(native(&site).layout_csv().lines().count(), 2);
    assert_mentions(
        &site.gateways[0].blueprint.describe().warnings.join("\n"),
        &["comments: 3, 5", "without a heading"],
    );
}

#[test]
fn a_column_that_may_change_values_is_not_ignored_and_a_broadcast_overlaps_every_slave() {
    for (csv, words) in [
        (
            "name,slave,address,type,Word order\na,1,40001,u32,CDAB",
            "call it `order`",
        ),
        (
            "name,slave,address,type,Multiplier\na,1,40001,u16,0.1",
            "call it `scale`",
        ),
        (
            "name,slave,address,type,access\na,0,40001,u16,write\nb,1,40001,u16,write",
            "overlapping writes",
        ),
    ] {
        assert_mentions(&site(csv.as_bytes(), "").err().unwrap(), &[words]);
    }
}

#[test]
fn another_code_page_gets_a_warning_and_a_western_one_none() {
    let warnings = |name: &[u8]| {
        let site = site(
            &[b"bus,slave,address,type,name\nFIELD,1.0,40001,u16,", name].concat(),
            "",
        )
        .unwrap();
        site.gateways[0].blueprint.describe().warnings.concat()
    };
    assert_mentions(&warnings(b"\xD2\xEE\xEA"), &["Windows-1252", "Òîê"]);
    assert_eq!(warnings(b"K\xFChler \xB0C"), "");

    let shift_jis = b"slave,address,type,name\n1,40001,u16,\x8F\x6F";
    let refusal = site(shift_jis, "").err().unwrap();
    assert_mentions(&refusal, &["another code page", "UTF-8"]);
}
