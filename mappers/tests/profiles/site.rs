//! The site file: what it accepts, and what it says of a mistake.

use busway_mappers::internal::PROFILES;

use crate::bench::*;

#[test]
fn every_example_loads_without_a_warning() {
    let hall = [include_str!("../../../profiles/examples/hall.toml")];
    for text in PROFILES.iter().map(|profile| profile.example).chain(hall) {
        let site = load(
            text,
            &[(
                "hall.csv",
                include_bytes!("../../../profiles/examples/hall.csv"),
            )],
        )
        .unwrap();
        assert_eq!(
            [
                site.warnings,
                site.gateways[0].blueprint.describe().warnings
            ]
            .concat(),
            [""; 0]
        );
    }
}

#[test]
fn a_mistake_gets_its_line_its_cause_and_a_suggestion() {
    for (from, to, words) in [
        (
            "version = 1",
            "version = 2",
            &["site.toml:1:", "upgrade busway"][..],
        ),
        ("version = 1", "", &["`version = 1`"]),
        (
            "[bus.dp]",
            "[buss.dp]",
            &["site.toml:2:", "did you mean `bus`"],
        ),
        (
            "address = 23",
            "adress = 23",
            &[
                "site.toml:11:",
                "unknown key `adress`",
                "did you mean `address`",
            ],
        ),
        (
            "address = 23",
            "address = 127",
            &["site.toml:11:", "0 to 126"],
        ),
        (
            "address = 23",
            "address = 0",
            &["site.toml:11:", "1 to 126"],
        ),
        (
            "address = 23",
            "address = \"23\"",
            &["the text \"23\"", "whole number"],
        ),
        (
            "address = 23",
            "address = ",
            &["site.toml:11:", "not valid TOML"],
        ),
        (
            "address = 23",
            "",
            &["site.toml:8:", "`address` is missing"],
        ),
        ("profile =", "profil =", &["did you mean `profile`"]),
        (
            "\"lmp-100\"",
            "\"lmp100\"",
            &["site.toml:9:", "did you mean `lmp-100`"],
        ),
        (
            "\"lmp-100\"",
            "\"mine.toml\"",
            &["mine.toml", "No such file"],
        ),
        (
            "field = \"field\"",
            "field = \"feld\"",
            &["no bus `feld`", "did you mean `field`"],
        ),
        (
            "field = \"field\"",
            "field = \"dp\"",
            &["client role", "cyclic device role"],
        ),
        (
            "field = \"field\"",
            "field = \"field\"\nsafe_state = \"zeros\"",
            &["did you mean `zero`"],
        ),
        (
            "field = \"field\"",
            "field = \"field\"\nattempts = 3",
            &["unknown key `attempts`"],
        ),
        (
            "\"modbus-master\"",
            "\"modbus-slave\"",
            &["client role", "modbus-master"],
        ),
        (
            "\"modbus-master\"",
            "\"modbus_master\"",
            &["site.toml:6:", "did you mean `modbus-master`"],
        ),
        (
            "driver = \"modbus",
            "drvier = \"modbus",
            &["did you mean `driver`"],
        ),
        (
            "port = \"dp\"",
            "port = \"dp\"\nbaud = 115200",
            &["site.toml:5:", "187500"],
        ),
        ("port = \"dp\"", "", &["site.toml:2:", "`port` is missing"]),
        (
            "port = \"field\"",
            "port = \"dp\"",
            &["site.toml:7:", "`dp` and `field` are both on port"],
        ),
        (
            "port = \"field\"",
            "port = \"field\"\nparity = \"evn\"",
            &["site.toml:8:", "did you mean `even`"],
        ),
        (
            "port = \"field\"",
            "port = \"field\"\ndata_bits = 7",
            &["RTU needs 8"],
        ),
        (
            "port = \"field\"",
            "port = \"field\"\necho = \"yes\"",
            &["true or false"],
        ),
        (
            "port = \"field\"",
            "port = \"field\"\ntcp = \"127.0.0.1:502\"",
            &["site.toml:7:", "take one of them out"],
        ),
        (
            "port = \"field\"",
            "tcp = \"127.0.0.1\"",
            &["an address and a port"],
        ),
        (
            "version = 1",
            "version = 1\n[http]\nlisten = \"9464\"",
            &["site.toml:3:", "127.0.0.1:9464"],
        ),
    ] {
        assert_mentions(
            &load(&site_text("lmp-100", "").replace(from, to), &[])
                .err()
                .expect(to),
            words,
        );
    }
}

#[test]
fn gateways_share_a_dp_bus_but_neither_an_address_nor_a_field_bus() {
    let second = |address: u8, field: &str| {
        let more = format!(
            "[bus.other]\ndriver = \"modbus-master\"\nport = \"other\"\n[gateway.h]\nprofile = \"digigate\"\ncontroller = \"dp\"\naddress = {address}\nfield = \"{field}\""
        );
        load(&site_text("lmp-100", &more), &[])
    };
    assert_eq!(second(24, "other").unwrap().gateways.len(), 2);
    assert_mentions(
        &second(23, "other").err().unwrap(),
        &["gateway `g` already has address 23"],
    );
    assert_eq!(second(24, "field").unwrap().users_of("field"), 2);
}

#[test]
fn an_unlisted_rate_an_unused_bus_and_an_overridden_line_are_warnings() {
    let text = site_text(
        "lmp-100",
        "[bus.spare]\ndriver = \"modbus-master\"\nport = \"spare\"",
    );
    let site = load(
        &text
            .replace("port = \"dp\"", "port = \"dp\"\nbaud = 1500000")
            .replace("port = \"field\"", "port = \"field\"\nbaud = 9600"),
        &[],
    )
    .unwrap();
    assert_eq!(site.buses.len(), 2);
    assert_mentions(
        &[
            site.warnings,
            site.gateways[0].blueprint.describe().warnings,
        ]
        .concat()
        .join("\n"),
        &["bus spare", "1500000 baud", "override its baud"],
    );
}

#[test]
fn a_profile_file_of_ones_own_can_bring_its_own_names() {
    let profile = PROFILES[0]
        .text
        .replace("\"Retries\"]", "\"Tentativas\"]")
        .replace("BWAYB5A1.gsd", "mine.gsd");
    let gsd = crate::gsd_files::lmp100(false)
        .to_text()
        .replace("Modbus retries", "Tentativas");
    let site = load(
        &site_text("mine.toml", ""),
        &[
            ("mine.toml", profile.as_bytes()),
            ("mine.gsd", gsd.as_bytes()),
        ],
    )
    .unwrap();
    assert!(
        site.gateways[0].blueprint.describe().sections[2]
            .rows
            .iter()
            .any(|row| row[0] == "Tentativas" && row[2] == "Modbus retries")
    );
}
