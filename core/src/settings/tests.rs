use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::*;
// The macro names this crate as its users do.
use crate as busway_core;

#[derive(Debug, PartialEq, Deserialize)]
struct Block {
    slave: u8,
}

crate::settings! {
    #[derive(Debug, PartialEq)]
    struct Sample {
        /// where it goes,
        /// if anywhere
        file: PathBuf,
        parity: Option<Parity>,
        keep: Option<Within<u8, 1, 9>>,
        gain: Option<f64>,
        echo: Option<bool>,
        slaves: Option<Vec<u8>>,
        blocks: Option<Vec<Block>>,
    }
}

fn from_file(text: &str) -> Result<Sample, String> {
    let table = Table::parse(Path::new("plant/site.toml"), text).unwrap();
    read(&table).map_err(|fault| fault.in_table(&table).to_string())
}

#[test]
fn a_struct_declares_its_keys_with_their_kinds_and_help() {
    let [file, parity, keep, ..] = Sample::DECLARED else {
        panic!("expected a setting for each field");
    };
    assert_eq!(file.help, "where it goes, if anywhere");
    assert_eq!(
        (file.key, file.kind, file.required),
        ("file", SettingKind::Path, true)
    );
    assert_eq!((parity.kind, parity.required), (SettingKind::Text, false));
    assert_eq!(keep.kind, SettingKind::Integer);
}

#[test]
fn a_file_and_the_texts_of_the_abi_give_the_same_struct() {
    let expected = Sample {
        file: "plant/log.csv".into(),
        parity: Some(Parity::Even),
        keep: Some(Within(9)),
        gain: Some(2.0),
        echo: Some(true),
        slaves: Some(vec![7]),
        blocks: None,
    };
    let text =
        "file = 'log.csv'\nparity = 'EVEN'\nkeep = 9\ngain = 2\necho = true\nslaves = 7\nother = 1";
    assert_eq!(from_file(text).as_ref(), Ok(&expected));

    let items = |key: &str| match key {
        "file" => vec!["plant/log.csv".to_owned()],
        "parity" => vec!["EVEN".to_owned()],
        "keep" => vec!["9".to_owned()],
        "gain" => vec!["2".to_owned()],
        "echo" => vec!["true".to_owned()],
        "slaves" => vec!["7".to_owned()],
        _ => Vec::new(),
    };
    assert_eq!(read_texts::<Sample>(items).unwrap(), expected);
}

#[test]
fn a_mistake_keeps_its_line_and_gets_a_suggestion() {
    for (line, words) in [
        (
            "parity = 'evn'",
            ":2: `parity` cannot be \"evn\"|did you mean `even`?",
        ),
        ("keep = 10", ":2: `keep` cannot be 10|expected 1 to 9"),
        (
            "keep = '3'",
            ":2: `keep` cannot be the text \"3\"|a whole number",
        ),
        ("echo = 1", ":2: `echo` cannot be 1|true or false"),
        ("gain = nan", ":2: `gain` cannot be NaN"),
        (
            "slaves = [\n1,\n300]",
            ":4: `slaves` cannot be 300|from 0 to 255",
        ),
        (
            "[[blocks]]\nslve = 1",
            ":3: unknown key `slve`|did you mean `slave`?",
        ),
        ("[[blocks]]", ":2: `slave` is missing"),
    ] {
        let error = from_file(&format!("file = 'a'\n{line}")).unwrap_err();
        assert!(words.split('|').all(|part| error.contains(part)), "{error}");
    }
    assert!(from_file("").unwrap_err().contains("`file` is missing"));
}
