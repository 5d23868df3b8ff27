//! What a vendor's GSD may lack or spell otherwise, and what is refused rather than guessed.

use busway_core::internal::Site;
use busway_core::role::Verdict;
use busway_gsd::{Allowed, DataType, Field, Gsd, Layout, Module, Rate};
use busway_mappers::internal::PROFILES;

use crate::bench::*;
use crate::gsd_files::{digigate, lmp100, pm127_master, pm127_slave};
use crate::lmp100::READ;

pub(crate) fn with(profile: &str, gsd: &Gsd, aliases: &str) -> Result<Site, String> {
    let aliases = if aliases.is_empty() {
        String::new()
    } else {
        format!("[gateway.g.aliases]\n{aliases}")
    };
    load(
        &site_text(profile, &format!("gsd = \"v.gsd\"\n{aliases}")),
        &[("v.gsd", &latin_1(gsd))],
    )
}

/// The file as a vendor writes it. Our own writer puts "?" for an accent in a parameter's name.
fn latin_1(gsd: &Gsd) -> Vec<u8> {
    let mut text = gsd.to_text();
    for field in &gsd.parameters.fields {
        if !field.name.is_ascii() {
            let written = field.name.replace(|c: char| !c.is_ascii(), "?");
            text = text.replace(&written, &field.name);
        }
    }
    text.chars().map(|c| u8::try_from(c).unwrap()).collect()
}

pub(crate) fn edited(mut gsd: Gsd, from: &str, to: &str) -> Gsd {
    for field in &mut gsd.parameters.fields {
        field.name = field.name.replace(from, to);
        field.texts = field
            .texts
            .iter()
            .map(|(code, text)| {
                (
                    *code,
                    if text == from {
                        to.to_owned()
                    } else {
                        text.clone()
                    },
                )
            })
            .collect();
    }
    gsd
}

pub(crate) fn field<'a>(gsd: &'a mut Gsd, name: &str) -> &'a mut Field {
    gsd.parameters
        .fields
        .iter_mut()
        .find(|field| field.name == name)
        .unwrap()
}

/// All the warnings of a site's gateway, a line each.
pub(crate) fn warnings(site: &Site) -> String {
    site.gateways[0].blueprint.describe().warnings.join("\n")
}

#[track_caller]
fn assert_unusable(profile: &str, gsd: &Gsd, words: &[&str]) {
    assert_mentions(
        &with(profile, gsd, "").err().expect("it was accepted"),
        &[&["v.gsd"], words].concat(),
    );
}

#[test]
fn a_masters_gsd_is_called_that() {
    let mut gsd = lmp100(false);
    gsd.is_master = true;
    gsd.modules.clear();
    let refusal = with("lmp-100", &gsd, "").err().unwrap();
    assert!(refusal.contains("it describes a master"), "{refusal}");
}

#[test]
fn what_older_firmware_lacks_takes_its_default() {
    let mut gsd = edited(lmp100(false), "None with 1 stop bit", "None");
    gsd.parameters
        .fields
        .retain(|field| !field.name.contains("Byte swap") && field.name != "Control register");
    let site = with("lmp-100", &gsd, "").unwrap();
    assert!(
        site.gateways[0].blueprint.describe().sections[2]
            .rows
            .contains(
                &["(not in the GSD)", "default: Enabled", "Control register"]
                    .map(String::from)
                    .into()
            )
    );
    let mut bench = Bench::of(&site);
    bench
        .set(&[("Modbus parity", "None")])
        .rule(1, "Write Single Register", [1, 1, 1], &[])
        .start()
        .output(16, &[1, 2])
        .run(10);
    assert_eq!(
        (bench.sent[0].1.line.unwrap().to_string(), bench.writes()),
        ("19200 8N1".into(), vec!["1 f6 0+1 0102".to_owned()])
    );
}

#[test]
fn a_default_is_not_taken_when_the_gsd_may_only_have_another_name() {
    let gsd = edited(lmp100(false), "Byte swap", "Swap MSB/LSB");
    assert_unusable("lmp-100", &gsd, &["\"Byte swap\"", "R01 Swap MSB/LSB"]);
    for (alias, data) in [("Byte swap", "0201"), ("", "0102")] {
        let mut bench =
            Bench::of(&with("lmp-100", &gsd, &format!("\"Swap MSB/LSB\" = \"{alias}\"")).unwrap());
        bench
            .rule(
                2,
                "Write Single Register",
                [1, 1, 1],
                &[("Swap MSB/LSB", "Yes")],
            )
            .start()
            .output(16, &[1, 2])
            .run(10);
        assert_eq!(bench.writes(), [format!("1 f6 0+1 {data}")]);
    }
}

#[test]
fn a_missing_parameter_or_unknown_text_is_named_with_its_nearest_and_a_site_can_map_it() {
    for (from, to, alias, words) in [
        (
            "Modbus retries",
            "Modbus re-sends",
            "\"Modbus re-sends\" = \"Modbus retries\"",
            ["\"Modbus retries\"", "nearest: \"Modbus re-sends\""],
        ),
        (
            "Start address",
            "First variable",
            "\"First variable\" = \"Start address\"",
            ["\"R01 Start address\"", "R01 First variable"],
        ),
        (
            "R07 Enabled",
            "Active seven",
            "\"Active seven\" = \"R07 Enabled\"",
            ["\"R07 Enabled\"", "Active seven"],
        ),
        (
            "Odd",
            "Impar",
            "Impar = \"Odd\"",
            ["\"Impar\"", "Modbus parity"],
        ),
        (
            "Read Coils",
            "02 Read Coils",
            "\"02 Read Coils\" = \"Read Coils\"",
            ["\"02 Read Coils\"", "nearest: \"Read Coils\""],
        ),
        (
            "scan time (ms)",
            "scan time (s)",
            "\"Modbus scan time (s)\" = \"Scan time\"",
            ["\"Modbus scan time\"", "(s)"],
        ),
    ] {
        let gsd = edited(lmp100(false), from, to);
        assert_unusable("lmp-100", &gsd, &words);
        with("lmp-100", &gsd, alias).unwrap();
    }
    with(
        "lmp-100",
        &edited(lmp100(false), "Read Coils", "FC01: Read Coils"),
        "",
    )
    .unwrap();
}

#[test]
fn an_alias_that_does_nothing_is_an_error() {
    for alias in ["Impar = \"Odd\"", "Even = \"Evn\""] {
        assert_mentions(
            &with("lmp-100", &lmp100(false), alias).err().unwrap(),
            &["site.toml:15", "no effect"],
        );
    }
}

#[test]
fn a_parameter_that_matches_twice_is_refused() {
    let twice = edited(lmp100(false), "Control register", "Retries");
    assert_unusable(
        "lmp-100",
        &twice,
        &[
            "matches twice",
            "\"Modbus retries\" at byte 5",
            "\"Retries\" at byte 8",
        ],
    );
    with("lmp-100", &twice, "Retries = \"\"").unwrap();
    assert_unusable(
        "lmp-100",
        &edited(lmp100(false), "R02 Enabled", "Rule 1 enabled"),
        &["\"R01 Enabled\" matches twice"],
    );
    assert_unusable(
        "lmp-100",
        &edited(lmp100(false), "R02 Enabled", "Enabled"),
        &["no rule number"],
    );
}

#[test]
fn codes_without_texts_count_only_when_they_are_the_values_or_the_site_explains_them() {
    let mut gsd = lmp100(true);
    field(&mut gsd, "Modbus interframe silence").texts = [].into();
    assert_unusable("lmp-100-m", &gsd, &["interframe silence", "no texts"]);
    let aliases: String = [0, 10, 100, 500, 1000]
        .iter()
        .zip(0..)
        .map(|(ms, code)| format!("\"Modbus interframe silence: {code}\" = \"{ms} ms\"\n"))
        .collect();
    with("lmp-100-m", &gsd, &aliases).unwrap();
    *field(&mut gsd, "Modbus interframe silence") = Field::new(
        "Interframe silence",
        6,
        DataType::Unsigned8,
        100,
        Allowed::List(vec![0, 10, 100]),
        vec![],
    );
    let mut bench = Bench::of(&with("lmp-100-m", &gsd, "").unwrap());
    bench
        .add("2 words input", &[])
        .add("8 words output", &[])
        .rule(1, READ, [1, 1, 1], &[])
        .rule(2, READ, [1, 1, 1], &[]);
    assert_eq!(bench.start().run(110).times(), [0, 105]);
}

#[test]
fn an_invalid_enabled_flag_has_its_diagnostic_bit() {
    let mut gsd = lmp100(true);
    gsd.parameters.constants.push(0);
    let enabled = field(&mut gsd, "R01 Enabled");
    (enabled.offset, enabled.data_type) = (201, DataType::Unsigned8);
    let mut bench = Bench::of(&with("lmp-100-m", &gsd, "").unwrap());
    bench
        .rule(1, READ, [1, 1, 1], &[("Enabled", "2")])
        .assert_refused(Verdict::BadParameters, &["R01 Enabled"]);
    assert_eq!(bench.diagnostics(), [(4, 0x01)]);
}

#[test]
fn rules_may_stand_in_the_module_of_a_compact_station() {
    let mut gsd = lmp100(false);
    let mut rules = gsd.parameters.fields.split_off(8);
    rules.iter_mut().for_each(|field| field.offset -= 9);
    (gsd.modules[0].parameters, gsd.parameters) = (
        Layout::new(vec![], rules),
        Layout::new(vec![], gsd.parameters.fields),
    );
    let mut bench = Bench::of(&with("lmp-100", &gsd, "").unwrap());
    bench.project.parameters = Bench::new("lmp-100", "")
        .rule(38, READ, [5, 6, 7], &[])
        .project
        .parameters
        .clone();
    assert_eq!(bench.start().run(10).traffic(), ["5 f3 5+7"]);
}

#[test]
fn another_devices_gsd_is_refused() {
    let gsds = [
        ("lmp-100", lmp100(false)),
        ("lmp-100-m", lmp100(true)),
        ("pm-127-master", pm127_master()),
        ("pm-127-slave", pm127_slave()),
        ("digigate", digigate()),
    ];
    for (profile, _) in &gsds {
        for (owner, gsd) in &gsds {
            assert_eq!(
                with(profile, gsd, "").is_ok(),
                profile == owner,
                "{owner} under {profile}"
            );
        }
    }
    assert_unusable(
        "pm-127-master",
        &pm127_slave(),
        &["use profile `pm-127-slave`"],
    );
    let mut modular = lmp100(true);
    modular.ident_number = 0x0E6C;
    assert_unusable("lmp-100", &modular, &["R33", "lmp-100-m"]);
}

#[test]
fn modules_that_could_be_read_in_two_ways_are_refused_unless_both_mean_the_same() {
    let mut gsd = pm127_master();
    let position = |name: &str| {
        gsd.modules
            .iter()
            .position(|module| module.name == name)
            .unwrap()
    };
    let [holding, input, plain, consistent] = [
        "Read 1 Words (4xxxx)",
        "Read 1 Words (3xxxx)",
        "Read 2 Words (4xxxx)",
        "Read 2 Words (4xxxx) Consistent",
    ]
    .map(position);
    gsd.modules[input].identifiers = gsd.modules[holding].identifiers.clone();
    gsd.modules[consistent].identifiers = gsd.modules[plain].identifiers.clone();
    let mut bench = Bench::of(&with("pm-127-master", &gsd, "").unwrap());
    assert_eq!(
        bench
            .command("Read 2 Words (4xxxx)", 1, 0)
            .start()
            .run(TRANSACTION)
            .traffic(),
        ["1 f3 0+2"]
    );
    bench
        .command("Read 1 Words (4xxxx)", 1, 0)
        .assert_refused(Verdict::BadConfiguration, &["slot 2", "(4xxxx)", "(3xxxx)"]);
}

#[test]
fn an_unknown_module_is_refused_only_when_used_and_one_that_belies_its_name_at_once() {
    let mut gsd = pm127_slave();
    gsd.modules
        .push(Module::new("Control", vec![0x20], Layout::default()));
    let site = with("pm-127-slave", &gsd, "").unwrap();
    assert_mentions(
        &site.gateways[0].blueprint.describe().warnings[0],
        &["\"Control\""],
    );
    Bench::of(&site)
        .add("Status", &[])
        .start()
        .add("Control", &[])
        .assert_refused(Verdict::BadConfiguration, &["slot 2", "Control"]);
    Bench::of(&with("pm-127-slave", &gsd, "Control = \"8 Bits Output (1xxxx)\"").unwrap())
        .add("Control", &[])
        .start();
    gsd.modules[0].identifiers = vec![0x11];
    assert_unusable("pm-127-slave", &gsd, &["\"Status\"", "1 input"]);
}

#[test]
fn a_digigates_gsd_gives_the_ident_number_and_the_modules() {
    let mut gsd = digigate();
    (gsd.ident_number, gsd.modules) = (
        0x1234,
        vec![
            Module::new("3 In/Out", vec![0x72], Layout::default()),
            Module::new("5 In/Out", vec![0x74], Layout::default()),
        ],
    );
    let site = load(
        &site_text("digigate", "gsd = \"v.gsd\""),
        &[("v.gsd", gsd.to_text().as_bytes())],
    )
    .unwrap();
    assert_eq!(
        (
            Bench::of(&site).add("3 In/Out", &[]).start().inputs().len(),
            site.gateways[0].blueprint.identity().ident
        ),
        (6, 0x1234)
    );
}

#[test]
fn an_asics_promises_get_a_warning_with_the_slot_time_and_ours_get_none() {
    let mut gsd = lmp100(false);
    assert!(
        with("lmp-100", &gsd, "").unwrap().gateways[0]
            .blueprint
            .describe()
            .warnings
            .is_empty()
    );
    gsd.rates = [
        (9600, 60),
        (19_200, 60),
        (1_500_000, 150),
        (12_000_000, 800),
    ]
    .map(|(baud, bits)| Rate::new(baud, bits))
    .into();
    let warnings = with("lmp-100", &gsd, "").unwrap().gateways[0]
        .blueprint
        .describe()
        .warnings;
    assert_mentions(
        &warnings[0],
        &["slot time to at least 150 bit times at 19200, 7550 bit times at 1500000"],
    );
    assert_mentions(&warnings[1], &["12000000"]);
}

#[test]
fn check_names_the_slot_time_for_our_own_gsds_too() {
    for profile in PROFILES.iter().filter(|profile| profile.name != "bridge") {
        let site = load(profile.example, &[]).unwrap();
        let sections = site.gateways[0].blueprint.describe().sections;
        let titles: String = sections.into_iter().map(|section| section.title).collect();
        assert_mentions(
            &titles,
            &["slot time", "1050 bit times at 187500", "User-defined"],
        );
    }
}

#[test]
fn services_that_busway_lacks_get_a_warning() {
    let mut gsd = lmp100(false);
    gsd.dpv1 = true;
    gsd.set_slave_address = true;
    let site = with("lmp-100", &gsd, "").unwrap();
    let warnings = site.gateways[0].blueprint.describe().warnings;
    assert_mentions(&warnings[0], &["DPV1_Slave", "DP-V0"]);
    assert_mentions(&warnings[1], &["Set_Slave_Add_supp", "`address`"]);
}

#[test]
fn an_oversized_or_unreadable_gsd_is_refused() {
    let site = site_text("lmp-100", "gsd = \"v.gsd\"");
    assert_mentions(
        &load(&site, &[("v.gsd", &vec![b' '; (16 << 20) + 1])])
            .err()
            .unwrap(),
        &["v.gsd", "16 MB"],
    );
    assert_mentions(
        &load(&site, &[("v.gsd", b"hello")]).err().unwrap(),
        &["site.toml:13", "v.gsd"],
    );
    assert_mentions(&load(&site, &[]).err().unwrap(), &["v.gsd", "No such file"]);
}

#[test]
fn nor_is_a_default_taken_beside_an_unknown_parameter_of_the_same_shape() {
    assert_unusable(
        "lmp-100",
        &edited(lmp100(false), "Byte swap", "Endianness"),
        &["R01 Endianness"],
    );
    assert_unusable(
        "lmp-100",
        &edited(lmp100(false), "Control register", "Ctrl. reg."),
        &["Ctrl. reg."],
    );
}

#[test]
fn a_function_may_show_its_code_in_hexadecimal_if_it_agrees() {
    let accepted = |to| {
        with(
            "lmp-100",
            &edited(lmp100(false), "Write Multiple Coils", to),
            "",
        )
        .is_ok()
    };
    assert!(
        accepted("0F Write Multiple Coils") && accepted("Write Multiple Coils (0x0F) (default)")
    );
    assert!(!accepted("Write Multiple Coils (0x10)"));
}

#[test]
fn an_address_that_counts_from_zero_is_refused() {
    let mut gsd = lmp100(false);
    field(&mut gsd, "R01 Start address").allowed = Allowed::Range(0, 65_534);
    assert_unusable("lmp-100", &gsd, &["R01 Start address", "counts from 1"]);
}

#[test]
fn a_module_whose_fixed_count_belies_its_name_is_refused() {
    let mut gsd = pm127_master();
    let module = gsd
        .modules
        .iter_mut()
        .find(|module| module.name == "Read 4 Words (4xxxx)")
        .unwrap();
    let mut fields = module.parameters.fields.clone();
    fields.retain(|field| field.name != "No. of Points");
    fields.push(Field::new(
        "No. of Points",
        6,
        DataType::Unsigned8,
        2,
        Allowed::Range(2, 2),
        vec![],
    ));
    module.parameters = Layout::new(module.parameters.constants.clone(), fields);
    assert_unusable("pm-127-master", &gsd, &["Read 4 Words", "4 points"]);
}
