//! Names under the vendor profiles: `points` over what the PLC's rules already carry.

use busway_core::role::Failure;

use crate::bench::*;
use crate::digigate::digigate;
use crate::lmp100::{READ, lmp};

const WD: u16 = 0x4000;
const CHANGED: u16 = 0x1000;
const STORE: u16 = 0x2000;

/// The setting `point`, from each point's name, slave, address and further keys.
fn points(points: &[(&str, u8, &str, &str)]) -> String {
    let table = |(name, slave, address, more): &(&str, u8, &str, &str)| {
        format!("{{ name = '{name}', slave = {slave}, address = '{address}', {more} }},")
    };
    format!("point = [{}]", points.iter().map(table).collect::<String>())
}

impl Bench {
    /// Each point as "name value quality".
    pub(crate) fn points(&mut self) -> Vec<String> {
        let status = self.status();
        let rows = status.rows().into_iter().take(status.plan.points.len());
        rows.map(|row| format!("{} {} {}", row.name, row.value, row.quality.name()))
            .collect()
    }
}

fn named_lmp() -> Bench {
    let names = points(&[
        (
            "temp",
            1,
            "holding:1",
            "type = 'i16', scale = 0.1, unit = 'C'",
        ),
        ("speed", 2, "holding:9", "type = 'u16'"),
        ("torn", 1, "holding:1", "type = 'u32'"),
        ("other", 3, "holding:1", "type = 'u16'"),
    ]);
    let mut bench = lmp("lmp-100", &names);
    bench.rule(1, READ, [1, 1, 2], &[]);
    bench.rule(2, READ, [1, 3, 1], &[]);
    bench.rule(3, "Write Single Register", [2, 10, 1], &[]);
    bench
}

#[test]
fn points_get_the_values_of_reads_and_acknowledged_writes_and_add_no_request() {
    let mut bench = named_lmp();
    bench.start().output(16, &[0, 77]).run(50);
    assert_eq!(bench.traffic(), ["1 f3 0+2", "1 f3 2+1", "2 f6 9+1 004D"]);
    assert_eq!(
        bench.points(),
        [
            "temp 100.1 C good",
            "speed 77 good",
            "torn  bad",
            "other  bad"
        ]
    );
}

#[test]
fn a_point_that_no_single_rule_covers_says_so() {
    let mut bench = named_lmp();
    assert!(bench.status().mapper.warnings.is_empty());
    let status = bench.start().status();
    let words = ["no enabled rule covers `torn` (slave 1, holding:1), `other` (slave 3"];
    assert_mentions(&status.mapper.warnings[0], &words);
    let (error, _) = status.row(3).health.last_error.unwrap();
    assert_eq!(error, "no enabled rule covers this point");

    bench
        .rule(2, READ, [1, 2, 2], &[])
        .rule(4, READ, [3, 2, 1], &[]);
    bench.start().run(50);
    assert!(bench.status().mapper.warnings.is_empty());
    assert_eq!(
        bench.points()[2..],
        ["torn 65602538 good", "other 3001 good"]
    );
}

#[test]
fn a_point_is_no_better_than_its_rule() {
    let mut bench = named_lmp();
    bench.start().output(16, &[0, 77]).run(50);
    bench.fail(1, Some(Failure::Timeout)).run(200);
    assert_eq!(bench.points()[..2], ["temp 100.1 C bad", "speed 77 good"]);
    bench.fail(1, None).run(200).lose().run(200);
    assert_eq!(bench.points()[..2], ["temp 100.1 C stale", "speed 0 good"]);

    // The rule now reads other registers, which must not show under the old name.
    bench.rule(1, READ, [1, 101, 2], &[]).start().run(50);
    assert_eq!(bench.points()[0], "temp 100.1 C bad");
}

#[test]
fn a_pm_127_master_names_its_commands() {
    let names = points(&[("level", 4, "holding:7", "type = 'u16'")]);
    let mut bench = Bench::new("pm-127-master", &names);
    let place = [("Slave Address", "4"), ("Starting Address", "6")];
    bench.add("Read 2 Words (4xxxx)", &place).start().run(50);
    assert_eq!(bench.points(), ["level 4007 good"]);
}

#[test]
fn a_digigate_names_only_the_words_that_its_device_has_acknowledged() {
    let names = points(&[
        ("in", 1, "holding:1", "type = 'u16'"),
        ("first", 4, "holding:7", "type = 'u16'"),
        ("second", 4, "holding:8", "type = 'u16'"),
        ("both", 4, "holding:7", "type = 'u32'"),
    ]);
    let blocks = "read = [{ slave = 1, function = 3, start = 0, count = 2 }]\n\
                  write = [{ slave = 4, function = 6, start = 7, count = 2 }]";
    let mut bench = digigate(&format!("{blocks}\n{names}"));
    bench.words(WD | CHANGED, &[0, 5]).run(50);
    assert_eq!(
        bench.points(),
        [
            "in 1001 good",
            "first  never_read",
            "second 5 good",
            "both  never_read"
        ]
    );
    bench.words(STORE, &[9, 9]).run(50);
    assert_eq!(bench.points()[1..3], ["first  never_read", "second 5 good"]);
    bench.words(WD, &[1, 2]).run(50);
    assert_eq!(
        bench.points()[1..],
        ["first 1 good", "second 2 good", "both 65538 good"]
    );
}

#[test]
fn check_warns_of_a_point_that_no_block_of_a_digigate_covers() {
    let names = points(&[("lost", 1, "input:0", "type = 'u16', period = '1s'")]);
    let site = load(&site_text("digigate", &names), &[]).unwrap();
    let warnings = site.gateways[0].blueprint.describe().warnings.join("\n");
    assert_mentions(
        &warnings,
        &["no block covers `lost`", "`period` has no effect"],
    );
}

#[test]
fn a_pm_127_slave_names_what_the_plc_and_the_foreign_master_have_written() {
    let names = points(&[
        ("set", 1, "holding:0", "type = 'u16'"),
        ("wide", 1, "holding:0", "type = 'u32'"),
        ("out", 1, "input:0", "type = 'u16'"),
    ]);
    let mut bench = Bench::new("pm-127-slave", &names);
    bench
        .add("4 Words Input (4xxxx)", &[])
        .add("1 Word Output (3xxxx)", &[]);
    bench
        .start()
        .output(0, &[0, 9])
        .serve(0, (6, 0, 1), &[0, 1]);
    assert_eq!(
        bench.points(),
        ["set 1 good", "wide  never_read", "out 9 good"]
    );
    bench.clear().serve(0, (6, 1, 1), &[0, 2]);
    assert_eq!(
        bench.points(),
        ["set 1 good", "wide 65538 good", "out 9 stale"]
    );
}

#[test]
fn subscribers_cannot_write_beside_a_plc() {
    let output = points(&[("out", 1, "holding:0", "type = 'u16', access = 'write'")]);
    for profile in ["lmp-100", "pm-127-slave", "digigate", "native"] {
        let more = format!("{output}\npublish = 'log'\npublish_writes = true\n{SUBSCRIBER_BUS}");
        let error = load(&site_text(profile, &more), &[]).err().unwrap();
        assert_mentions(&error, &["the PLC", "take out", "`publish_writes`"]);
    }
}

const TWO_BLOCKS: &str = "read = [{ slave = 4, function = 3, start = 0, count = 1 }]\n\
                          write = [{ slave = 4, function = 16, start = 7, count = 2 },\
                                   { slave = 4, function = 6, start = 8 }]";

fn named_outputs() -> Bench {
    let names = points(&[
        ("low", 4, "holding:8", "type = 'u16'"),
        ("both", 4, "holding:7", "type = 'u32'"),
    ]);
    digigate(&format!("{TWO_BLOCKS}\n{names}"))
}

#[test]
fn an_output_follows_every_block_that_writes_it() {
    let mut bench = named_outputs();
    bench.words(WD, &[1, 2, 3]).run(50);
    assert_eq!(bench.points(), ["low 3 good", "both 65539 good"]);
    bench.words(CHANGED, &[0, 2, 3]).run(50);
    assert_eq!(bench.points(), ["low 3 good", "both 3 good"]);
}

#[test]
fn an_output_is_unknown_after_its_device_was_away() {
    for failure in [Failure::Timeout, Failure::Unavailable] {
        let mut bench = named_outputs();
        bench.words(WD, &[1, 2, 3]).run(50);
        bench.fail(4, Some(failure)).run(8000);
        bench.fail(4, None).run(8000);
        assert_eq!(bench.points(), ["low 3 stale", "both 65539 stale"]);
        assert_eq!(bench.status().row(3).quality.name(), "stale");
        bench.words(CHANGED, &[1, 5, 3]).run(50);
        assert_eq!(bench.points(), ["low 5 good", "both 65539 stale"]);
    }
}

#[test]
fn a_read_that_waits_behind_a_dead_device_turns_stale() {
    let mut bench = named_lmp();
    bench.set(&[
        ("Modbus response timeout (ms)", "10000"),
        ("Modbus retries", "2"),
    ]);
    bench.rule(2, READ, [2, 3, 1], &[]).start().run(1000);
    bench.fail(2, Some(Failure::Timeout)).run(9000);
    assert_eq!(bench.points()[0], "temp 100.1 C good");
    assert_eq!(bench.run(5000).points()[0], "temp 100.1 C stale");
}

#[test]
fn a_value_that_is_no_number_says_so() {
    let mut bench = lmp("lmp-100", &points(&[("f", 1, "holding:0", "type = 'f32'")]));
    bench.devices.set(1, 0, &[0xFFFF, 0xFFFF]);
    bench.rule(1, READ, [1, 1, 2], &[]).start().run(50);
    let (error, _) = bench.status().row(0).health.last_error.unwrap();
    assert_mentions(&error, &["not a number"]);
}
