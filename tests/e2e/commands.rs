//! The commands that need no line.

use rig::build::{repository, succeed};
use rig::gateway::*;
use rig::*;
use serde_json::Value;

const PROFILES: [&str; 6] = [
    "lmp-100",
    "lmp-100-m",
    "pm-127-master",
    "pm-127-slave",
    "digigate",
    "native",
];

#[test]
fn every_profiles_demo_carries_values_both_ways() {
    for profile in PROFILES {
        let (code, out, log) = outcome(busway().args(["demo", profile, "--seconds", "3"]));
        assert_eq!(code, 0, "{out}{log}");
        assert_mentions(&out, &["Status page: http://127.0.0.1:", "°C -> PLC 2"]);
    }
}

#[test]
fn a_demo_too_short_for_any_value_fails() {
    let (code, _, error) = outcome(busway().args(["demo", "--seconds", "0"]));
    assert_eq!(code, 1);
    assert_mentions(&error, &["did not go both ways"]);
}

#[test]
fn every_profile_is_listed_starts_a_valid_site_and_exports_a_clean_gsd() {
    let site = Site::new(Drivers::Bundled, "");
    assert_mentions(&succeed(&mut site.command("profiles")), &PROFILES);
    for profile in PROFILES {
        std::fs::write(
            site.path("new.toml"),
            succeed(&mut site.command(&format!("init {profile}"))),
        )
        .unwrap();
        assert_mentions(
            &succeed(&mut site.command("check new.toml")),
            &[&format!("profile {profile},"), "new.toml is valid"],
        );
        succeed(&mut site.command(&format!("gsd export {profile} --output OURS.gsd")));
        assert_eq!(
            succeed(&mut site.command("gsd lint OURS.gsd")),
            "OURS.gsd: no findings\n"
        );
        assert_eq!(
            succeed(&mut site.command("gsd export --site new.toml")),
            std::fs::read_to_string(site.path("OURS.gsd")).unwrap()
        );
    }
}

#[test]
fn a_site_file_reads_the_same_however_it_was_saved() {
    let site = Site::new(Drivers::Bundled, "");
    let text = std::fs::read_to_string(repository("profiles/examples/native.toml")).unwrap();
    let utf16 = format!("\u{feff}{text}")
        .replace('\n', "\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let results = [
        text.clone().into_bytes(),
        format!("\u{feff}{text}").into_bytes(),
        utf16,
        text.chars().map(|c| c as u8).collect(),
    ]
    .map(|bytes| {
        std::fs::write(site.path("site.toml"), bytes).unwrap();
        succeed(&mut site.command("map site.toml --format csv"))
    });
    assert!(
        results[0].contains("temp,f32,°C") && results.iter().all(|result| *result == results[0])
    );
}

#[test]
fn bad_usage_exits_2_with_the_cause() {
    let site = Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", ""));
    std::fs::write(
        site.path("typo.toml"),
        "version = 1\n[bus.dp]\ndriver = \"profibus-dp-slave\"\nprot = \"x\"\n",
    )
    .unwrap();
    for (words, cause) in [
        ("run typo.toml", "typo.toml:4: unknown key `prot`"),
        ("check typo.toml", "did you mean `port`?"),
        ("check absent.toml", "No such file"),
        ("init lmp100", "did you mean `lmp-100`?"),
        ("demo digigat", "did you mean `digigate`?"),
        ("gsd export --site site.toml --gateway h", "no gateway `h`"),
        ("gsd export lmp-100 --ident 0D8A", "misread"),
        ("gsd export lmp-100 --rates 115200", "no PROFIBUS rate"),
        ("gsd export lmp-100 --max-tsdr 1024", "1023"),
        ("gsd show site.toml", "site.toml"),
        ("map site.toml", "profile `native`"),
        ("monitor absent", "does not exist"),
        ("scan absent", "does not exist"),
    ] {
        let (code, out, error) = outcome(&mut site.command(words));
        assert_eq!((code, out.as_str()), (2, ""), "{words}");
        assert_mentions(&error, &[cause]);
    }
}

#[test]
fn an_exported_gsd_takes_an_ident_number_rates_and_max_tsdr() {
    let site = Site::new(
        Drivers::Bundled,
        &one_gateway("pm-127-slave", "", "gsd = \"MINE.gsd\""),
    );
    succeed(
        &mut site
            .command("gsd export pm-127-slave --ident 0x1A2B --rates 1500000,19200 --max-tsdr 900 --output MINE.gsd"),
    );
    let shown: Value =
        serde_json::from_str(&succeed(&mut site.command("gsd show MINE.gsd --json"))).unwrap();
    assert_eq!(
        (
            &shown["ident_number"],
            shown["modules"].as_array().unwrap().len()
        ),
        (&0x1A2B.into(), 191)
    );
    assert_eq!(
        shown["rates"].to_string(),
        r#"[{"baud":19200,"max_tsdr":900},{"baud":1500000,"max_tsdr":900}]"#
    );
    assert_mentions(
        &succeed(&mut site.command("gsd show MINE.gsd")),
        &[
            "0x1A2B",
            "Slave Address",
            "8 Bits Input (0xxxx): 1 bytes in",
        ],
    );
    let (code, out, warnings) = outcome(&mut site.command("check site.toml"));
    assert_eq!(code, 0);
    assert_mentions(
        &(out + &warnings),
        &["ident number 1A2B", "byte 4", "7550 bit times at 1500000"],
    );
    std::fs::write(
        site.path("MINE.gsd"),
        std::fs::read_to_string(site.path("MINE.gsd"))
            .unwrap()
            .replace("900", "2000"),
    )
    .unwrap();
    assert_eq!(outcome(&mut site.command("gsd lint MINE.gsd")).0, 1);
}

#[test]
fn gsd_show_says_when_a_file_describes_a_master() {
    let site = Site::new(Drivers::Bundled, "");
    let text = "#Profibus_DP\nVendor_Name = \"Acme\"\nIdent_Number = 0x1234\nStation_Type = 1\n";
    std::fs::write(site.path("cpu.gsd"), text).unwrap();
    assert_mentions(
        &succeed(&mut site.command("gsd show cpu.gsd")),
        &["describes a DP master"],
    );
    assert_mentions(
        &succeed(&mut site.command("gsd show cpu.gsd --json")),
        &["\"master\": true"],
    );
}

#[test]
fn check_prints_the_digigates_tables_and_map_the_native_layout() {
    let run = |words: &str| {
        succeed(
            busway()
                .args(words.split(' '))
                .current_dir(repository("profiles/examples")),
        )
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
    };
    assert_mentions(
        &run("check digigate.toml"),
        &[
            "4 8-9 read block 1 1 holding:3 (function 3)",
            "2 4-5 write block 1 1 holding:101",
        ],
    );
    assert_mentions(
        &run("map hall.toml"),
        &["energy f64 kWh read holding:6 discrete:4 incomer 255 input:256"],
    );
    assert_mentions(
        &run("map native.toml --format scl"),
        &["TYPE \"hall_outputs\"", "\"fan_speed\" : UInt;"],
    );
    assert_mentions(&run("completions bash"), &["--capture", "doctor"]);
}

#[test]
fn exports_warn_of_what_the_register_map_had_skipped() {
    let site = Site::new(
        Drivers::Bundled,
        &one_gateway("native", "", "points = \"map.csv\""),
    );
    std::fs::write(
        site.path("map.csv"),
        "name,slave,address,type\na,1,40001,u16\n#b,1,40002,u16\n",
    )
    .unwrap();
    for command in [
        "map site.toml --format scl",
        "gsd export --site site.toml",
        "check site.toml",
    ] {
        let (code, out, errors) = outcome(&mut site.command(command));
        assert_eq!((code, out.contains("warning")), (0, false));
        assert_mentions(
            &errors,
            &["warning: gateway g: map.csv: these rows are skipped as titles or comments: 3"],
        );
    }
}

#[test]
fn a_site_file_in_another_code_page_or_with_a_no_break_space_gets_its_cause() {
    let site = Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", ""));
    let clean = std::fs::read(site.path("site.toml")).unwrap();
    for (line, code, words) in [
        (&b"# \xCD\xE0\xF1\xEE\xF1"[..], 0, "save it as UTF-8"),
        (b"safe_state = \"\x95\x5C\"", 2, "save it as UTF-8"),
        (
            "safe_state\u{a0}= \"hold\"".as_bytes(),
            2,
            "a no-break space",
        ),
        (
            "safe_state = \"hold\"\u{a0}".as_bytes(),
            2,
            "a no-break space",
        ),
        (
            "\u{3000}safe_state = \"hold\"".as_bytes(),
            2,
            "a special space",
        ),
        ("safe_state = \"hold\u{a0}\"".as_bytes(), 2, "hold\\u{a0}"),
    ] {
        std::fs::write(site.path("site.toml"), [&clean, line].concat()).unwrap();
        let (found, _, remarks) = outcome(&mut site.command("check site.toml"));
        assert_eq!(found, code, "{remarks}");
        assert_mentions(&remarks, &[words]);
    }
}
