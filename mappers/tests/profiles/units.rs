//! An alias to a parameter of another unit converts the number, or is refused.

use busway_core::internal::Site;
use busway_core::role::Verdict;
use busway_gsd::{Allowed, Gsd};
use proptest::prelude::*;

use crate::bench::*;
use crate::binding::{edited, field, with};
use crate::gsd_files::{lmp100, pm127_master};
use crate::lmp100::READ;

const TIMEOUT: &str = "Modbus response timeout (ms)";

/// An LMP-100 whose GSD calls the parameter `ours` by the name `theirs`, with an alias for that.
fn renamed(gsd: Gsd, ours: &str, theirs: &str) -> Result<Site, String> {
    let alias = format!("\"{theirs}\" = \"{ours}\"");
    with("lmp-100", &edited(gsd, ours, theirs), &alias)
}

/// The timeout on the line, in milliseconds, when the PLC sets the parameter `name` to `value`.
fn timeout(site: &Site, name: &str, value: &str) -> u128 {
    let mut bench = Bench::of(site);
    bench.set(&[(name, value)]).rule(1, READ, [1, 1, 1], &[]);
    bench.start().run(1).sent[0].1.timeout.as_millis()
}

#[test]
fn a_scan_time_in_seconds_stays_in_seconds_under_the_advised_alias() {
    let name = "Modbus scan time (s)";
    let gsd = edited(lmp100(false), "Modbus scan time (ms)", name);
    let advice = with("lmp-100", &gsd, "").err().unwrap();
    assert_mentions(&advice, &[name, "= \"Modbus scan time\""]);

    let site = with(
        "lmp-100",
        &gsd,
        "\"Modbus scan time (s)\" = \"Modbus scan time\"",
    )
    .unwrap();
    let rows = site.gateways[0].blueprint.describe().sections[2]
        .rows
        .concat();
    assert!(rows.contains(&"Modbus scan time, in units of 1000 ms".to_owned()));
    let mut bench = Bench::of(&site);
    bench.set(&[(name, "10")]).rule(1, READ, [1, 1, 1], &[]);
    assert_eq!(bench.start().run(25_000).times(), [0, 10_000, 20_000]);
    let shown = ("Modbus scan time".to_owned(), "10 (10000 ms)".to_owned());
    assert!(bench.status().mapper.parameters.contains(&shown));

    bench.set(&[(name, "61")]);
    bench.assert_refused(Verdict::BadParameters, &["0 to 60000 ms", "61000 ms"]);
}

#[test]
fn the_unit_in_a_name_is_converted() {
    let mut gsd = lmp100(false);
    field(&mut gsd, TIMEOUT).allowed = Allowed::Range(1, 60_000);
    for (name, value, millis) in [
        ("Wait (s)", "2", 2000),
        ("Wait(s)", "2", 2000),
        ("WAIT_SEC", "2", 2000),
        ("Wait/s", "2", 2000),
        ("Wait in seconds", "2", 2000),
        ("Seconds to wait", "2", 2000),
        ("Espera [seg]", "2", 2000),
        ("Wait (min)", "1", 60_000),
        ("Wait (10 ms)", "20", 200),
        ("Wait (x10ms)", "20", 200),
        ("Wait x10 (ms)", "20", 200),
        ("Wait10ms", "20", 200),
        ("Wait [*100 ms]", "20", 2000),
        ("Wait (100 x ms)", "20", 2000),
        ("Wait, 100ms steps", "20", 2000),
        ("Wait (5 ms)", "20", 100),
        ("Wait (0.1 s)", "20", 2000),
        ("Wait (0,01s)", "20", 200),
        ("Wait (.1 s)", "20", 2000),
        ("Wait (1/10 s)", "20", 2000),
        ("Wait (½ s)", "2", 1000),
        ("Wait (steps of 0.1 s)", "20", 2000),
        ("Wait per slave (s)", "2", 2000),
        ("Espera (em segundos)", "2", 2000),
    ] {
        let site = renamed(gsd.clone(), TIMEOUT, name).unwrap();
        assert_eq!(timeout(&site, name, value), millis, "{name}");
    }
}

#[test]
fn a_name_with_the_manuals_unit_or_none_is_taken_as_it_is() {
    for name in [
        "Wait",
        "Wait [msec]",
        "Wait (1 ms)",
        "Min wait (ms)",
        "Wait min (ms)",
        "Slave's wait",
        "Wait cycle",
        "Wait (Modbus)",
        "Wait (RS485)",
        "Wait (all rules)",
        "COM2 wait ms",
        "Port 2 wait",
        "Wait 2 (ms)",
        "Wait (10-60000 ms)",
        "Wait (10 to 60000 ms)",
        "Wait (ms, 0=off)",
        "Wait (default 500)",
        "Wait (10 - 60000 ms)",
        "Wait in milli-seconds",
        "Wait (m sec)",
        "WaitMsec",
        "Wait per scan",
        "Scan rate/ms",
        "Espera entre ciclos",
        "Espera (milisegundos)",
        "Espera em milésimos de segundo",
    ] {
        let site = renamed(lmp100(false), TIMEOUT, name).unwrap();
        assert_eq!(timeout(&site, name, "20"), 20, "{name}");
    }
}

#[test]
fn a_unit_that_cannot_be_converted_is_refused() {
    for (ours, theirs) in [
        (TIMEOUT, "Wait (us)"),
        (TIMEOUT, "Wait (?s)"),
        (TIMEOUT, "Wait in micro seconds"),
        (TIMEOUT, "Wait, tenths of seconds"),
        (TIMEOUT, "Zeit in Zehntelsekunden"),
        (TIMEOUT, "Wait (Zehntel Sek)"),
        (TIMEOUT, "Zeit in Hundertstel Sek"),
        (TIMEOUT, "Zeit Zehntelsek"),
        (TIMEOUT, "Tempo em decimos de segundo"),
        (TIMEOUT, "Tempo em décimos"),
        (TIMEOUT, "Tiempo en centésimas de seg"),
        (TIMEOUT, "Temps en dixièmes de seconde"),
        (TIMEOUT, "Tempo in decimi di secondo"),
        (TIMEOUT, "Czas (dziesiate sek)"),
        (TIMEOUT, "Wait in fifths of a second"),
        (TIMEOUT, "Tempo em ciclos"),
        (TIMEOUT, "Scans per minute"),
        (TIMEOUT, "Scan rate per second"),
        (TIMEOUT, "Scans per 10 s"),
        (TIMEOUT, "Scans/min"),
        (TIMEOUT, "Times/s"),
        (TIMEOUT, "Abfragen pro Sekunde"),
        (TIMEOUT, "Leituras por minuto"),
        (TIMEOUT, "WaitSec"),
        (TIMEOUT, "Wait (10-ms steps)"),
        (TIMEOUT, "Wait (0.1 ms)"),
        (TIMEOUT, "Wait (x10)"),
        (TIMEOUT, "Wait (ms x10)"),
        (TIMEOUT, "Wait (s/10)"),
        (TIMEOUT, "Wait (1/s)"),
        (TIMEOUT, "Wait (1=10ms)"),
        (TIMEOUT, "Wait (max 60 s)"),
        (TIMEOUT, "Wait (1,000 ms)"),
        (TIMEOUT, "Wait ticks"),
        (TIMEOUT, "Wait in characters"),
        (TIMEOUT, "Wait (bit times)"),
        (TIMEOUT, "Wait (shakes)"),
        (TIMEOUT, "Wait (bps)"),
        ("Modbus retries", "Retry for (ms)"),
        ("Modbus retries", "Retry for (s)"),
        ("Modbus retries", "Tries (x10)"),
        ("Number of variables", "Length (bytes)"),
        ("Number of variables", "Byte count"),
        ("Number of variables", "Length (octets)"),
        ("Number of variables", "Length [B]"),
        ("Number of variables", "Byteanzahl"),
        ("Number of variables", "Number of DWords"),
        ("Start address", "Byte offset"),
    ] {
        let error = renamed(lmp100(false), ours, theirs).err().expect(theirs);
        assert_mentions(&error, &[theirs, "cannot be converted", "copy of the GSD"]);
    }
}

#[test]
fn a_count_may_have_a_plural_or_a_notation_in_its_name() {
    for (ours, theirs) in [
        ("Number of variables", "Register(s)"),
        ("Number of variables", "Length (bits or words)"),
        ("Start address", "First register (4x)"),
        ("Start address", "First register (0x0001)"),
    ] {
        let mut bench = Bench::of(&renamed(lmp100(false), ours, theirs).unwrap());
        bench.set(&[
            ("R01 Modbus function code", READ),
            (&format!("R01 {theirs}"), "5"),
        ]);
        let expected = if ours == "Start address" {
            "1 f3 4+1"
        } else {
            "1 f3 0+5"
        };
        assert_eq!(bench.start().run(TRANSACTION).traffic(), [expected]);
    }
}

#[test]
fn a_byte_may_be_the_size_of_a_parameter_that_counts_no_variables() {
    renamed(lmp100(false), "Modbus retries", "Retry byte").unwrap();
}

#[test]
fn a_text_without_a_unit_takes_that_of_the_name() {
    let mut gsd = pm127_master();
    let baud = field(&mut gsd, "Baudrate (bps)");
    baud.name = "Speed (kbit/s)".into();
    baud.texts = [(4, "9.6".into()), (5, "19.2".into())].into();
    let timeout = field(&mut gsd, "Response Timeout");
    timeout.name = "Wait (s)".into();
    timeout.texts = [(2, "300 ms".into()), (3, "2".into())].into();
    let aliases = "\"Speed (kbit/s)\" = \"Baudrate\"\n\"Wait (s)\" = \"Response Timeout\"";
    let site = with("pm-127-master", &gsd, aliases).unwrap();
    for (text, millis) in [("300 ms", 300), ("2", 2000)] {
        let mut bench = Bench::of(&site);
        bench.set(&[("Speed (kbit/s)", "19.2"), ("Wait (s)", text)]);
        bench.command("Read 1 Words (4xxxx)", 1, 0).start().run(1);
        let request = &bench.sent[0].1;
        assert_eq!(request.line.unwrap().baud, 19_200);
        assert_eq!(request.timeout, ms(millis));
    }
}

#[test]
fn what_the_site_says_of_each_code_needs_no_unit() {
    for name in ["Wait (s)", "Wait (ticks)"] {
        let mut gsd = edited(lmp100(false), TIMEOUT, name);
        field(&mut gsd, name).allowed = Allowed::List(vec![500]);
        let aliases =
            format!("\"{name}\" = \"{TIMEOUT}\"\n\"Modbus response timeout: 500\" = \"40\"");
        let site = with("lmp-100", &gsd, &aliases).unwrap();
        assert_eq!(timeout(&site, name, "500"), 40);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn any_name_is_bound_or_refused_for_its_unit(
        tail in r"([ ()\[\]x*/.,=?-]|[0-9]{1,20}|ms|s|min|to){0,8}",
    ) {
        if let Err(error) = renamed(lmp100(false), TIMEOUT, &format!("Wait {tail}")) {
            prop_assert!(error.contains("cannot be converted"), "{error}");
        }
    }
}
