//! The reader refuses whatever leaves the meaning in doubt, and stays small on hostile input.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use busway_gsd::{Gsd, MAX_FILE_SIZE};

/// Reads `body` from line 2 on.
#[track_caller]
fn assert_refused(body: &str, line: usize, cause: &str) {
    let error = Gsd::parse(format!("Ident_Number=1\r\n{body}").as_bytes()).unwrap_err();
    assert_eq!(error.line(), Some(line), "{error}");
    assert!(error.to_string().contains(cause), "{error}");
}

fn definition(number: u16, values: &str) -> String {
    format!("ExtUserPrmData={number} \"P\"\n{values}\nEndExtUserPrmData\n")
}

#[test]
fn message_names_the_line_what_was_expected_and_what_came() {
    assert_eq!(
        Gsd::parse(b"#Profibus_DP\rIdent_Number = 0x12345")
            .unwrap_err()
            .to_string(),
        "line 2: Ident_Number: expected a number from 0 to 65535, found \"0x12345\""
    );
}

#[test]
fn file_without_an_ident_number_is_refused() {
    let error = Gsd::parse(b"").unwrap_err();
    assert_eq!(error.line(), None);
    assert_eq!(
        error.to_string(),
        "expected a GSD with an Ident_Number, found none"
    );
}

#[test]
fn contradiction_is_refused() {
    assert_refused("Ident_Number=2", 2, "another than on line 1");
    assert_refused(
        &definition(1, "Unsigned8 0\nUnsigned16 0"),
        4,
        "another than on line 3",
    );
}

#[test]
fn malformed_module_is_refused() {
    assert_refused("Module=\"A\"\nEndModule", 2, "expected a byte");
    assert_refused("Module=\"A\" 0x100\nEndModule", 2, "found \"0x100\"");
    assert_refused("Module=\"A 0x10\nEndModule", 2, "between two quotes");
    assert_refused(
        "Module=\"A\" 0x10,\n0x20\nEndModule",
        2,
        "the end of the line",
    );
    assert_refused("Module=\"A\" 0x10\\\n1\nEndModule", 2, "found \"1\"");
}

#[test]
fn module_without_its_start_or_end_is_refused() {
    assert_refused("Module=\"A\" 0x10", 2, "found the end of the file");
    assert_refused(
        "Module=\"A\" 0x10\nModule=\"B\" 0x10\nEndModule",
        3,
        "EndModule for \"A\"",
    );
    assert_refused("Modul=\"A\" 0x10\nEndModule", 3, "EndModule within Module");
}

#[test]
fn unknown_block_across_a_module_border_is_refused() {
    let body = "Module=\"A\" 1\nArea\nEndModule\nModule=\"B\" 2\nEndArea\nEndModule";
    assert_refused(body, 6, "block from line 3");
}

#[test]
fn list_that_lost_its_backslash_is_refused() {
    assert_refused(
        "Ext_User_Prm_Data_Const(0)=1,2\n3,4",
        3,
        "must end in a backslash",
    );
    assert_refused(
        "Module=\"A\" 1\nExt_User_Prm_Data_Const(0)=1,2\n9\nEndModule",
        4,
        "must end in a backslash",
    );
}

#[test]
fn malformed_definition_is_refused() {
    assert_refused(&definition(1, "Float32 0 0-1"), 2, "expected a data type");
    assert_refused(&definition(1, "Unsigned8 0-256"), 3, "a blank between");
    assert_refused(&definition(1, "Unsigned8 0 0-5,7"), 3, "found \",7\"");
    assert_refused(&definition(1, "Unsigned8 1.5 0-5"), 3, "found \".5 0-5\"");
    assert_refused(&definition(1, "BitArea(5-8) 0 0-1"), 3, "bits from 0 to 7");
    assert_refused(
        "PrmText=1\nText(x)=\"A\"\nEndPrmText",
        3,
        "expected a value",
    );
}

#[test]
fn dangling_reference_is_refused() {
    assert_refused("Ext_User_Prm_Data_Ref(0)=7", 2, "ExtUserPrmData = 7");
    assert_refused(
        &definition(1, "Bit(0) 0 0-1\nPrm_Text_Ref=3"),
        4,
        "PrmText = 3",
    );
}

#[test]
fn reference_to_two_different_definitions_is_refused() {
    let body = definition(1, "Unsigned8 0") + &definition(1, "Unsigned16 0");
    assert_refused(
        &(body + "Ext_User_Prm_Data_Ref(0)=1"),
        8,
        "on lines 2 and 5",
    );
}

#[test]
fn block_longer_than_declared_is_refused() {
    let body =
        "Module=\"A\" 1\nExt_Module_Prm_Data_Len=1\nExt_User_Prm_Data_Const(0)=1,2\nEndModule";
    assert_refused(body, 4, "at most 1 bytes, as Ext_Module_Prm_Data_Len says");
    assert_refused(
        "User_Prm_Data_Len=1\nUser_Prm_Data=1,2",
        3,
        "User_Prm_Data_Len",
    );
}

#[test]
fn huge_offset_is_refused() {
    assert_refused("Ext_User_Prm_Data_Const(255)=1", 2, "at most 255 bytes");
    assert_refused(
        "Ext_User_Prm_Data_Const(4000000000)=1",
        2,
        "an offset in bytes",
    );
}

#[test]
fn binary_file_is_refused() {
    assert_refused("PK\x03\x04\0\0data", 2, "a zero byte");
}

#[test]
fn long_text_list_is_shared_by_its_references() {
    let texts: String = (0..5000)
        .map(|code| format!("Text({code})=\"T\"\n"))
        .collect();
    let file = format!(
        "Ident_Number=1\nPrmText=1\n{texts}EndPrmText\n{}{}",
        definition(1, "Unsigned16 0\nPrm_Text_Ref=1"),
        "Ext_User_Prm_Data_Ref(0)=1\n".repeat(5000)
    );
    let fields = Gsd::parse(file.as_bytes()).unwrap().parameters.fields;
    assert_eq!(fields[0].texts.len(), 5000);
    assert!(Arc::ptr_eq(&fields[0].texts, &fields[4999].texts));
}

#[test]
fn huge_definition_with_very_many_references_is_refused() {
    let file = format!(
        "Ident_Number=1\n{}{}",
        definition(1, &format!("Unsigned8 0 0{}", ",1".repeat(50_000))),
        "Ext_User_Prm_Data_Ref(0)=1\n".repeat(5000)
    );
    let error = Gsd::parse(file.as_bytes()).unwrap_err();
    assert!(error.to_string().contains("too many references"), "{error}");
}

#[test]
fn oversized_file_is_refused() {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("oversized.gsd");
    File::create(&path)
        .unwrap()
        .set_len(MAX_FILE_SIZE as u64 + 1)
        .unwrap();
    let error = Gsd::read(&path).unwrap_err();
    std::fs::remove_file(path).unwrap();
    assert_eq!(
        error.to_string(),
        "expected a GSD of at most 16 MiB, found a larger file"
    );
}

#[test]
#[cfg(unix)]
fn endless_device_is_refused() {
    let error = Gsd::read(Path::new("/dev/zero")).unwrap_err();
    assert!(error.to_string().contains("at most 16 MiB"), "{error}");
}
