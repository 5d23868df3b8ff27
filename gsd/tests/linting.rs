//! A sane GSD is written without findings, and each broken rule is found.

use busway_gsd::{Allowed, DataType, Field, Gsd, Layout, Module, Rate, lint};

fn sane() -> Gsd {
    let texts = vec![(0, "Off".into()), (1, "On".into())];
    let bit = DataType::Bits { first: 0, last: 0 };
    let switch =
        |name, offset| Field::new(name, offset, bit, 1, Allowed::Range(0, 1), texts.clone());
    let address = Field::new(
        "Address",
        1,
        DataType::Unsigned8,
        5,
        Allowed::Range(1, 247),
        vec![],
    );
    let layout = Layout::new(vec![3], vec![address]);
    let mut gsd = Gsd::default();
    gsd.vendor = "Acme".into();
    gsd.modular = true;
    gsd.rates = vec![Rate::new(19_200, 60)];
    gsd.diagnosis_bits = vec![(8, "Timeout".into())];
    gsd.parameters = Layout::new(vec![], vec![switch("Heater", 0), switch("Fan", 1)]);
    gsd.modules = vec![
        Module::new("Read", vec![0x51], layout.clone()),
        Module::new("Write", vec![0x62], layout),
    ];
    gsd
}

/// Makes one edit, and expects one finding: on the line that starts with `at`, if not empty.
#[track_caller]
fn assert_finds(from: &str, to: &str, at: &str, is_error: bool, message: &str) {
    let text = sane().to_text().replacen(from, to, 1);
    let findings = lint("ACME0001.GSD", text.as_bytes());
    let [finding] = &findings[..] else {
        panic!("{findings:#?}")
    };
    let line = finding
        .line
        .map_or("", |line| text.lines().nth(line - 1).unwrap());
    assert!(
        line.starts_with(at) && line.is_empty() == at.is_empty(),
        "{finding:?} on {line}"
    );
    assert!(
        finding.message.contains(message) && finding.is_error == is_error,
        "{finding:?}"
    );
}

/// Expects an error on the edited line.
#[track_caller]
fn assert_error(from: &str, to: &str, message: &str) {
    assert_finds(from, to, to, true, message);
}

#[test]
fn written_gsd_has_no_findings() {
    assert_eq!(lint("acme0001.gse", sane().to_text().as_bytes()), []);
}

#[test]
fn shared_definitions_are_written_once() {
    let text = sane().to_text();
    assert_eq!(text.matches("EndPrmText").count(), 1);
    assert_eq!(text.matches("EndExtUserPrmData").count(), 3);
    assert!(text.ends_with(
        "Module = \"Write\" 0x62\r\n2\r\nExt_Module_Prm_Data_Len = 2\r\n\
         Ext_User_Prm_Data_Const(0) = 0x03,0x05\r\nExt_User_Prm_Data_Ref(1) = 3\r\nEndModule\r\n"
    ));
}

#[test]
fn text_cannot_break_out_of_its_quotes() {
    let mut gsd = sane();
    gsd.model = "5\" µ\r\nFail_Safe=1".into();
    let read = Gsd::parse(gsd.to_text().as_bytes()).unwrap();
    assert_eq!(
        (read.model.as_str(), read.fail_safe),
        ("5' ???Fail_Safe=1", false)
    );
}

#[test]
fn a_long_file_name_is_a_warning_and_an_odd_one_an_error() {
    for name in [
        "acme00001.gsd",
        "acme.txt",
        "acme",
        "a b.gsd",
        ".gsd",
        "a.b.gsd",
    ] {
        let findings = lint(name, sane().to_text().as_bytes());
        assert!(
            matches!(&findings[..], [only] if only.message.contains("file name") && only.is_error != (name == "acme00001.gsd")),
            "{name}"
        );
    }
}

#[test]
fn encoding_must_be_latin_1_with_crlf() {
    assert_finds("Acme", "Äcme", "Vendor_Name", true, "found UTF-8");
    assert_finds("#", "\u{FEFF}#", "\u{FEFF}#", true, "byte-order mark");
    assert_finds("Acme\"\r", "Acme\"", "Vendor_Name", false, "found LF alone");
    assert_finds(
        "Acme\"\r\n",
        "Acme\"\r",
        "Vendor_Name",
        true,
        "found CR alone",
    );
    let latin1: Vec<_> = sane()
        .to_text()
        .replace("Acme", "Äcme")
        .chars()
        .map(|c| c as u8)
        .collect();
    assert_eq!(lint("a.gsd", &latin1), []);
}

#[test]
fn mandatory_keywords_must_be_there() {
    for keyword in [
        "#Profibus_DP",
        "Model_Name",
        "Station_Type",
        "Max_Module",
        "Max_User_Prm_Data_Len",
    ] {
        assert_finds(keyword, ";", "", true, keyword);
    }
    assert_finds(
        "Ext_Module",
        ";",
        "Module = \"Read\"",
        true,
        "Ext_Module_Prm_Data_Len = 2",
    );
    assert_finds("EndPrmText", "", "PrmText", true, "expected EndPrmText");
}

#[test]
fn names_and_texts_have_at_most_32_characters() {
    for (name, at) in [
        ("Acme", "Vendor"),
        ("Off", "Text(0)"),
        ("Fan", "ExtUser"),
        ("Read", "Module"),
        ("Timeout", "Unit"),
    ] {
        assert_finds(
            name,
            &"x".repeat(33),
            at,
            true,
            "at most 32 characters, found 33",
        );
    }
}

#[test]
fn each_rate_needs_a_max_tsdr_that_tools_accept() {
    assert_finds("MaxTsdr", ";", "19.2_supp", true, "expected MaxTsdr_19.2");
    assert_error("MaxTsdr_19.2 = 60", "MaxTsdr_19.2 = 1024", "1 to 1023");
    assert_finds("19.2_supp = 1", "", "", true, "a supported rate");
}

#[test]
fn lengths_must_agree() {
    for (keyword, sane, wrong, message) in [
        ("Max_User_Prm_Data_Len", 237, 238, "0 to 237"),
        ("Max_User_Prm_Data_Len", 237, 3, "at least 4"),
        ("Max_Module", 244, 0, "1 to 244"),
        ("Max_Input_Len", 244, 3, "at least 4 for module \"Read\""),
        ("Max_Output_Len", 244, 5, "at least 6 for module \"Write\""),
        ("Max_Data_Len", 488, 5, "at least 6"),
        ("Max_Diag_Data_Len", 9, 8, "at least 9"),
    ] {
        assert_error(
            &format!("{keyword} = {sane}"),
            &format!("{keyword} = {wrong}"),
            message,
        );
    }
}

#[test]
fn values_must_fit_their_range_and_type() {
    assert_error(
        "Unsigned8 5 1-247",
        "Unsigned8 5 6-247",
        "a default among 6 to 247, found 5",
    );
    assert_error(
        "Unsigned8 5 1-247",
        "Unsigned8 5 1-256",
        "fit Unsigned8, found 256",
    );
    assert_error(
        "Unsigned8 5 1-247",
        "Unsigned8 5 247-1",
        "the lowest value first",
    );
}

#[test]
fn fields_must_not_overlap() {
    assert_error(
        "Ext_User_Prm_Data_Ref(1) = 2",
        "Ext_User_Prm_Data_Ref(0) = 2",
        "an overlap",
    );
}

#[test]
fn references_and_names_must_be_unique_and_whole() {
    assert_error("Prm_Text_Ref = 1", "Prm_Text_Ref = 9", "PrmText = 9");
    assert_error(
        "Module = \"Write\"",
        "Module = \"Read\" 0x00,",
        "a new module name",
    );
    assert_error(
        "Module = \"Write\" 0x62",
        "Module = \"Write\" 0x82,0x00",
        "82 00, cut short",
    );
    assert_error("Text(1)", "Text(0)", "a new value");
    assert_finds("\n2\r", "\n1\r", "1", true, "a new module reference number");
    assert_finds(
        "EndPrmText",
        "EndPrmText\r\nPrmText = 1\r\nText(0) = \"Off\"\r\nText(1) = \"On\"\r\nEndPrmText",
        "PrmText = 1",
        true,
        "a new PrmText number",
    );
}

#[test]
fn constants_that_differ_from_the_defaults_are_a_warning() {
    assert_finds(
        "0x03,0x05",
        "0x03,0x00",
        "Ext_User_Prm_Data_Ref(1)",
        false,
        "its default 5",
    );
}

#[test]
fn old_parameters_of_another_length_are_a_warning() {
    assert_finds(
        "FMS_supp = 0",
        "User_Prm_Data = 1",
        "User_Prm_Data",
        false,
        "expected 2 bytes",
    );
}

#[test]
fn a_masters_file_is_not_held_to_a_slaves_rules() {
    let mut master = sane();
    master.is_master = true;
    master.modules.clear();
    let text = master.to_text();
    assert!(Gsd::parse(text.as_bytes()).unwrap().is_master);
    let findings = lint("a.gsd", text.as_bytes());
    assert!(matches!(&findings[..], [only] if !only.is_error && only.message.contains("a master")));
}
