//! Devices in the site file, and maps that may be misread.

use busway_core::internal::Site;

use crate::bench::*;

const MAP: &str = "name,address,type,access\nvolts1,holding:0,f32\nVolts2,holding:2,f32\nenergy,holding:4,u16\nlimit,holding:6,u32,write\n";

fn site(more: &str, map: &str) -> Result<Site, String> {
    load(&site_text("native", more), &[("m.csv", map.as_bytes())])
}

fn warnings(more: &str, map: &str) -> String {
    let site = site(more, map).unwrap();
    site.gateways[0].blueprint.describe().warnings.join("\n")
}

#[test]
fn one_map_serves_many_devices_in_the_order_of_the_file() {
    let more = "point = [{ name = 'own', slave = 9, address = 'holding:0', type = 'u16' }]\n\
                [gateway.g.device.zeta]\nslave = 2\nmap = 'm.csv'\nonly = ['ENERGY', 'volts*']\n\
                [gateway.g.device.alpha]\nslave = 1\nmap = 'm.csv'\nonly = 'energy'";
    let site = site(more, MAP).unwrap();
    let points = site.gateways[0]
        .points
        .iter()
        .map(|point| (point.name.as_str(), point.slave));
    let expected = [
        ("own", 9),
        ("zeta.volts1", 2),
        ("zeta.Volts2", 2),
        ("zeta.energy", 2),
        ("alpha.energy", 1),
    ];
    assert_eq!(points.collect::<Vec<_>>(), expected);
}

#[test]
fn a_devices_settings_hold_for_its_slave_in_points_too() {
    let map =
        "name,slave,address,type\na,1,40001,u16\nb,1,40002,u16\nc,2,40001,u16\nd,2,40002,u16\n";
    let site = site(
        "points = 'm.csv'\n[gateway.g.device.old]\nslave = 2\nmax_registers = 1",
        map,
    );
    assert_eq!(
        Bench::of(&site.unwrap()).run(100).traffic(),
        ["1 f3 0+2", "2 f3 0+1", "2 f3 1+1"]
    );
}

#[test]
fn a_vendors_profile_takes_a_devices_map_and_not_its_settings() {
    let named = |more: &str| {
        let device = format!("[gateway.g.device.d]\nslave = 1\nmap = 'm.csv'\n{more}");
        load(&site_text("lmp-100", &device), &[("m.csv", MAP.as_bytes())])
    };
    assert_eq!(named("").unwrap().gateways[0].points[2].name, "d.energy");
    assert_mentions(
        &named("pause_ms = 5").err().unwrap(),
        &["`pause_ms` is for the profile `native`"],
    );
}

#[test]
fn mistakes_in_a_device_name_their_cause() {
    for (more, words) in [
        ("only = ['volt']", "no row of the map is called `volt`"),
        ("only = []", "chooses no row"),
        ("max_register = 4", "did you mean `max_registers`"),
        ("max_registers = 1", "(d.volts1): a f32 has 2 registers"),
        (
            "write_function = 'single'",
            "(d.limit): a u32 has 2 registers",
        ),
        ("bus = 'feld'", "did you mean `field`"),
        (
            "pause_ms = 5\n[gateway.g.device.e]\nslave = 1\npause_ms = 6",
            "has other settings",
        ),
        (
            "[gateway.g.device.e]\nslave = 1\nmap = 'm.csv'",
            "overlapping writes",
        ),
    ] {
        let more = format!("[gateway.g.device.d]\nslave = 1\nmap = 'm.csv'\n{more}");
        assert_mentions(&site(&more, MAP).err().expect(&more), &[words]);
    }
    let with_slave = "name,slave,address,type\na,2,40001,u16";
    let error = site("[gateway.g.device.d]\nslave = 1\nmap = 'm.csv'", with_slave)
        .err()
        .unwrap();
    assert_mentions(&error, &["a device's map has no `slave`"]);
    assert_mentions(
        &site("points = 'm.csv'", MAP).err().unwrap(),
        &["no column `slave`", "device.NAME"],
    );
}

#[test]
fn mistakes_in_the_new_columns_name_their_cause() {
    for (row, words) in [
        ("a,1,holding:0,u8", "needs its lowest bit"),
        ("a,1,holding:0.12,u8", "runs past bit 15"),
        ("a,1,holding:0,u16,0x10000", "fits a u16"),
        ("a,1,holding:0,u16,none", "fits a u16"),
        ("a,1,holding:0,u16,1,,write", "for a point that is read"),
        ("a,1,holding:0,u16,,fs", "names `fs`, which is no point"),
        ("a,2,holding:0,u16,,sf", "another device"),
        ("a,1,holding:0,u16,,a", "expected another point"),
    ] {
        let map = format!(
            "name,slave,address,type,invalid,scale_from,access\nsf,1,holding:1,i16,0x8000\n{row}"
        );
        assert_mentions(
            &site("points = 'm.csv'", &map).err().expect(row),
            &["row 3", words],
        );
    }
}

#[test]
fn a_map_that_may_be_misread_keeps_its_meaning_and_gets_a_warning() {
    let map = "name,slave,address,type,Scalefactor,unit,Division factor,Mixed Endian,Invalid\n\
               volts,1,40001,u16,10,0.1V,100,TRUE,when off\nserial,1,40002,string[6],,1/min,,,\n";
    assert_mentions(
        &warnings("points = 'm.csv'", map),
        &[
            "use `busway import`: \"Scalefactor\"",
            "use `busway import`: `serial` (string[6])",
            "use `busway import`: `volts` (0.1V)",
            "`busway import` can apply: \"Division factor\", \"Mixed Endian\"",
            "ignored: \"Division factor\", \"Mixed Endian\", \"Invalid\"",
        ],
    );
    let site = site("points = 'm.csv'", map).unwrap();
    assert_eq!(
        Bench::of(&site).run(100).points()[0],
        "volts 10000 0.1V good"
    );
}

#[test]
fn an_address_that_contradicts_its_own_row_is_refused() {
    let row = |heading: &str, address: &str, cell: &str| {
        site(
            "points = 'm.csv'",
            &format!("name,slave,address,type,{heading}\na,1,{address},u16,{cell}"),
        )
        .err()
    };
    for (heading, cell) in [
        ("Table", "Holding"),
        ("Function code", "3"),
        ("FC", "0x03/0x10"),
    ] {
        assert_mentions(
            &row(heading, "32260", cell).unwrap(),
            &["means input:2259", "holding:32260"],
        );
        assert_eq!(row(heading, "40001", cell), None);
    }
    for (heading, cell) in [
        ("Function", "Input"),
        ("Function", "Pump 4"),
        ("Table", "4"),
        ("FC", "3/4"),
    ] {
        assert_eq!(row(heading, "40001", cell), None, "{heading} {cell}");
    }
    assert_mentions(
        &row("Function", "100", "4").unwrap(),
        &["input:100", "30100"],
    );
}

#[test]
fn a_slave_above_247_on_a_serial_line_gets_a_warning() {
    let text = warnings("[gateway.g.device.d]\nslave = 250\nmap = 'm.csv'", MAP);
    assert_mentions(&text, &["slave 250 on bus field", "above 247"]);
}

#[test]
fn the_messages_about_a_header_show_all_that_is_wrong() {
    let error = |map: &str| site("points = 'm.csv'", map).err().unwrap();
    assert_mentions(
        &error("Meter\nRegister;Signal;Format\n1;a;b"),
        &[
            "no header",
            "row 2 has \"Register\", \"Signal\", \"Format\"",
            "busway import",
        ],
    );
    assert_mentions(
        &error("name,unit,scale,Register\na,V,1,2"),
        &["`slave`, and no `address`, and no `type`", "\"Register\""],
    );
    let quoted = "name,slave,address,type,notes\na,1,40001,u16,\"Modes:\n0, 1, 2, 3, 4\"\n";
    assert!(site("points = 'm.csv'", quoted).is_ok());
}
