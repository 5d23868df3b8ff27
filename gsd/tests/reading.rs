//! The reader takes any spelling of a GSD, and gives it the right meaning.

use busway_gsd::{Allowed, DataType, Gsd, Rate};

const METER: &str = r#"; A meter
#Profibus_DP
Vendor_Name = "Müller; Söhne" ; two "names"
Ident_Number = 0x12AB
Modular_Station = 1
19.2_supp = 1
9.6_supp = 1
12M_supp = 0
MaxTsdr_9.6 = 60
Max_Module = 0x10
Unit_Diag_Bit(0009) = "Overheated"
PrmText = 1
Text(0) = "Off"
Text(2) = "On"
EndPrmText
ExtUserPrmData = 1 "Heater"
BitArea(4-5) 2 0,2
Prm_Text_Ref = 1
EndExtUserPrmData
ExtUserPrmData = 2 "Offset"
Signed16 -2 -300--1
EndExtUserPrmData
Ext_User_Prm_Data_Const(1) = 0x81,7
Ext_User_Prm_Data_Ref(1) = 1
Module = "Two channels" 0x51,0x20
1
Ext_Module_Prm_Data_Len = 6
Ext_User_Prm_Data_Ref(3) = 2
Ext_User_Prm_Data_Ref(0) = 2
EndModule
"#;

fn parse(text: impl AsRef<[u8]>) -> Gsd {
    Gsd::parse(text.as_ref()).unwrap()
}

fn station(body: &str) -> Gsd {
    parse(format!("#Profibus_DP\nIdent_Number=1\n{body}"))
}

#[test]
fn station_keywords_are_read() {
    let gsd = parse(METER);
    assert_eq!(
        (gsd.vendor.as_str(), gsd.ident_number),
        ("Müller; Söhne", 0x12AB)
    );
    assert_eq!(
        (gsd.modular, gsd.max_modules, gsd.max_data_len),
        (true, Some(16), None)
    );
    assert_eq!(gsd.rates[0], Rate::new(9600, 60));
    assert_eq!(
        (gsd.rates.len(), gsd.rates[1].baud, gsd.rates[1].max_tsdr),
        (2, 19_200, None)
    );
    assert_eq!(gsd.diagnosis_bits, [(9, "Overheated".to_owned())]);
}

#[test]
fn station_block_is_as_long_as_its_contents() {
    let layout = parse(METER).parameters;
    assert_eq!(layout.constants, [0, 0x81, 7]);
    assert_eq!(layout.defaults(), [0, 0xA1, 7]);
    let heater = &layout.fields[0];
    assert_eq!(heater.data_type, DataType::Bits { first: 4, last: 5 });
    assert_eq!(
        (&heater.allowed, heater.text(2)),
        (&Allowed::List(vec![0, 2]), Some("On"))
    );
}

#[test]
fn module_block_has_its_declared_length_and_fields_in_file_order() {
    let module = &parse(METER).modules[0];
    assert_eq!(module.identifiers, [0x51, 0x20]);
    assert_eq!(module.parameters.defaults(), [0xFF, 0xFE, 0, 0xFF, 0xFE, 0]);
    let fields = &module.parameters.fields;
    assert_eq!((fields[0].offset, fields[1].offset), (3, 0));
    assert_eq!(fields[1].allowed, Allowed::Range(-300, -1));
}

#[test]
fn encoding_does_not_matter() {
    let latin1: Vec<u8> = METER.chars().map(|c| c as u8).collect();
    let marked = format!("\u{FEFF}{METER}");
    let mut files = vec![
        [b"\xEF\xBB\xBF", &latin1[..]].concat(),
        [b"; 20 \xB0C\n", METER.as_bytes()].concat(),
        latin1,
    ];
    for text in [METER, &marked] {
        files.push(text.into());
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    for file in files {
        assert_eq!(parse(&file), parse(METER));
        assert_eq!(parse([&file[..], b"\x1A"].concat()), parse(METER));
    }
}

#[test]
fn line_ends_and_spacing_do_not_matter() {
    for (from, to) in [
        ("\n", "\r"),
        ("\n", "\r\n"),
        ("\n", " \t\n\n  "),
        (" = ", "="),
        (" = ", "\t=\u{A0}"),
        ("(", " ( "),
        (",", " , "),
        ("\" 0x", "\"0X"),
        ("EndModule", "End_Module"),
    ] {
        assert_eq!(
            parse(METER.replace(from, to)),
            parse(METER),
            "{from:?} as {to:?}"
        );
    }
}

#[test]
fn letter_case_of_keywords_does_not_matter() {
    for text in [METER.to_uppercase(), METER.to_lowercase()] {
        let gsd = parse(text);
        assert_eq!((gsd.ident_number, gsd.rates.len()), (0x12AB, 2));
        assert_eq!(gsd.parameters.defaults(), [0, 0xA1, 7]);
    }
}

#[test]
fn backslash_continues_a_list_past_blanks_and_comments() {
    let gsd = station("User_Prm_Data = 1,\\  \n 2,\\ ; the \"second\n; aside\n3\\\n,4\\\n0x05");
    assert_eq!(gsd.parameters.constants, [1, 2, 3, 4, 5]);
}

#[test]
fn backslash_continues_a_string() {
    let gsd = station("Info_Text = \"one \\\ntwo\\  \n; three\\ ; comment\n four\"");
    assert_eq!(gsd.info_text, "one two; three four");
}

#[test]
fn backslash_in_a_closed_string_or_a_comment_continues_nothing() {
    let gsd = station("Info_Text = \"a\\;b\\\" ; C:\\\nModular_Station = 1");
    assert_eq!((gsd.info_text.as_str(), gsd.modular), ("a\\;b\\", true));
}

#[test]
fn definition_may_follow_its_use() {
    let gsd = station(
        "Ext_User_Prm_Data_Ref(0)=5
         ExtUserPrmData=5 \"Late\"\nUnsigned8 3\nPrm_Text_Ref=9\nEndExtUserPrmData
         PrmText=9\nText(3)=\"Three\"\nEndPrmText",
    );
    let field = &gsd.parameters.fields[0];
    assert_eq!(
        (field.text(3), &field.allowed),
        (Some("Three"), &Allowed::Range(0, 255))
    );
}

#[test]
fn unknown_keywords_and_blocks_do_not_leak() {
    let gsd = station(
        r#"Info_Text = "Station"
        24V Pins = 0
        Unit_Diag_!Bit(1) = "Negated"
        X_Ext_User_Prm_Data_Const(0) = 1,2
        UnitDiagType = 129
        Unit_Diag_Bit(24) = "Of an alarm"
        EndUnitDiagType
        Vendor_Block
        Ident_Number = 2
        Module = "Not a module" 0x10
        EndModule
        End_Vendor_Block
        Module = "Safe" 0x10
        Info_Text = "Module"
        F_Ext_Module_Prm_Data_Len = 14
        F_Ext_User_Prm_Data_Ref(4) = 99
        Data_Area_Beg
        Ext_User_Prm_Data_Const(0) = 9
        Data_Area_End
        EndModule"#,
    );
    assert_eq!((gsd.ident_number, gsd.info_text.as_str()), (1, "Station"));
    assert_eq!(
        (gsd.diagnosis_bits.len(), gsd.parameters.constants.len()),
        (0, 0)
    );
    assert_eq!(
        (gsd.modules.len(), gsd.modules[0].parameters.constants.len()),
        (1, 0)
    );
}

#[test]
fn setting_named_like_the_end_of_a_block_hides_nothing() {
    assert!(station("Range_Begin = 1\nModular_Station = 1\nRange_End = 9").modular);
}

#[test]
fn title_above_the_marker_is_ignored() {
    assert_eq!(
        parse(format!("Module list of the meter\n2024\n{METER}")),
        parse(METER)
    );
}

#[test]
fn old_parameters_are_filled_up_to_their_length() {
    let gsd = station("User_Prm_Data_Len = 4\nUser_Prm_Data = 1,2");
    assert_eq!(gsd.parameters.constants, [1, 2, 0, 0]);
    assert_eq!(
        station("User_Prm_Data_Len = 0\nUser_Prm_Data = 0")
            .parameters
            .constants,
        []
    );
}

#[test]
fn ext_keywords_replace_the_old_parameters() {
    let old = "User_Prm_Data_Len = 5\nUser_Prm_Data = 1,2,3,4,5\n";
    let ext = "Ext_User_Prm_Data_Const(0) = 7,8\n";
    let module = "Module = \"M\" 0x10\nExt_Module_Prm_Data_Len = 5\nEndModule\n";
    assert_eq!(station(&[old, ext].concat()).parameters.constants, [7, 8]);
    assert_eq!(station(&[ext, old].concat()).parameters.constants, [7, 8]);
    assert_eq!(station(&[old, module].concat()).parameters.constants, []);
}

#[test]
fn badly_quoted_label_is_taken_as_it_stands() {
    let gsd = station("Revision = V1.0\nModel_Name = \"Open\nSync_Mode_supp = 1");
    assert_eq!(
        (gsd.revision.as_str(), gsd.model.as_str(), gsd.sync),
        ("V1.0", "Open", true)
    );
}

#[test]
fn stray_number_and_missing_default_are_read_with_a_warning() {
    let text = "Ident_Number=1\nExtUserPrmData=1 \"P\"\nBit(0)  0-1\nEndExtUserPrmData\n\
        Module=\"A\" 0x10\n1\nExt_User_Prm_Data_Ref(0)=1\n9\nEndModule";
    let (gsd, warnings) = Gsd::parse_with_warnings(text.as_bytes()).unwrap();
    let field = &gsd.modules[0].parameters.fields[0];
    assert_eq!((field.default, &field.allowed), (0, &Allowed::Range(0, 1)));
    assert_eq!(gsd.modules[0].identifiers, [0x10]);
    let lines: Vec<_> = warnings.iter().map(|warning| warning.line()).collect();
    assert_eq!(lines, [Some(3), Some(8)]);
}
