//! The names in the SCL export: a point keeps its own, and no two members collide.

use std::collections::HashSet;

use busway_mappers::internal::Cpu;
use proptest::prelude::*;

use crate::bench::*;
use crate::native::native;

/// The export of a gateway whose points are the registers `names`.
fn export(gateway: &str, names: &[&str]) -> String {
    let mut map = "name,slave,address,type\n".to_owned();
    for (index, name) in names.iter().enumerate() {
        map += &format!("\"{}\",1,holding:{index},u16\n", name.replace('"', "\"\""));
    }
    let text = site_text("native", "points = \"map.csv\"")
        .replace("gateway.g", &format!("gateway.\"{gateway}\""));
    let site = load(&text, &[("map.csv", map.as_bytes())]).unwrap();
    native(&site).layout_scl(Cpu::S7_1500).unwrap()
}

/// The names of the members of type `kind`, in order.
fn members<'a>(scl: &'a str, kind: &str) -> Vec<&'a str> {
    let ending = format!("\" : {kind};");
    scl.lines()
        .filter_map(|line| line.trim().strip_prefix('"')?.split_once(&ending))
        .map(|(name, _)| name)
        .collect()
}

#[test]
fn generated_names_give_way_to_the_points() {
    let names = [
        "pump",
        "PUMP_OK",
        "pump_ok_2",
        "spare_inputs_1_7",
        "g_inputs",
    ];
    let scl = export("g", &names);
    assert_eq!(members(&scl, "UInt"), names);
    let bits = members(&scl, "Bool");
    assert_eq!(bits[..2], ["pump_ok_3", "PUMP_OK_ok"]);
    assert_eq!(bits[15], "spare_inputs_1_7_2");
    assert_mentions(&scl, &["\"pump_ok_3\" : Bool; // the quality of pump\n"]);
    assert!(scl.starts_with("// For an S7-1500\n\nTYPE \"g_inputs_2\"\n"));
}

#[test]
fn a_point_keeps_a_name_in_any_script_and_the_file_says_that_it_is_utf_8() {
    let names = ["温度", "压力", "Tür 1", "flow-rate", "flow_rate"];
    let scl = export("车间-1", &names);
    assert_eq!(members(&scl, "UInt"), names);
    assert_eq!(members(&scl, "Bool")[..2], ["温度_ok", "压力_ok"]);
    assert!(scl.starts_with("\u{FEFF}// For an S7-1500\n\nTYPE \"车间_1_inputs\"\n"));
}

#[test]
fn a_name_that_scl_cannot_hold_is_changed_and_gives_way() {
    let scl = export("g", &["pipe 2\"", "pipe 2_", "όρος", "όροσ"]);
    assert_eq!(
        members(&scl, "UInt"),
        ["pipe 2__2", "pipe 2_", "όρος", "όροσ_2"]
    );
    assert_mentions(&scl, &["// the point όροσ\n"]);
}

#[test]
fn names_that_differ_in_more_than_letter_case_are_both_kept() {
    let names = ["Maß", "MASS", "ﬂow", "FLOW"];
    assert_eq!(members(&export("g", &names), "UInt"), names);
}

#[test]
fn a_comment_names_a_point_as_it_is_written_and_opens_no_other_comment() {
    let scl = export("g", &["a\"b", "c\"(*", "t+1", "t+1_ok"]);
    assert_mentions(
        &scl,
        &[
            "// the point a\"b\n",
            "// the point c\"( *\n",
            "// the quality of t+1\n",
        ],
    );
}

proptest! {
    #[test]
    fn no_two_members_collide(names in prop::collection::hash_set("a(_ok|_2|_|\"){0,3}", 1..12)) {
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        let scl = export("g", &names);
        let values = members(&scl, "UInt");
        for (name, member) in names.iter().zip(&values) {
            prop_assert!(name == member || name.contains('"'));
        }
        let distinct: HashSet<&str> = values.into_iter().chain(members(&scl, "Bool")).collect();
        prop_assert_eq!(distinct.len(), names.len() + 16);
    }
}

#[test]
fn each_cpu_gets_only_types_that_it_has_with_the_same_sizes() {
    let rows = ["u16", "u32", "i32", "i64", "f64"].map(|kind| format!("{kind},1,40001,{kind}\n"));
    let map = format!("name,slave,address,type\n{}", rows.concat());
    let site = crate::native::site(map.as_bytes(), "").unwrap();
    let pair = "Array[0..1] of DWord";
    for (cpu, name, types) in [
        (
            Cpu::S7_300,
            "S7-300 or S7-400",
            ["Word", "DWord", "DInt", pair, pair],
        ),
        (
            Cpu::S7_1200,
            "S7-1200",
            ["UInt", "UDInt", "DInt", pair, "LReal"],
        ),
        (
            Cpu::S7_1500,
            "S7-1500",
            ["UInt", "UDInt", "DInt", "LInt", "LReal"],
        ),
    ] {
        let scl = native(&site).layout_scl(cpu).unwrap();
        assert!(scl.starts_with(&format!("// For an {name}\n")));
        let declared = scl
            .lines()
            .filter_map(|line| line.split_once("\" : ")?.1.split(';').next());
        assert_eq!(
            declared.filter(|&kind| kind != "Bool").collect::<Vec<_>>(),
            types
        );
        assert_eq!(
            native(&site).scl_warning(cpu).is_some(),
            types.contains(&pair)
        );
    }
}
