use busway_core::mapper::LampState;
use busway_core::role::Failure;

use crate::bench::*;

const RD: u16 = 0x8000;
const WD: u16 = 0x4000;
const CHANGED: u16 = 0x1000;
const STORE: u16 = 0x2000;
const NONE: [&str; 0] = [];

const BLOCKS: &str = "
    attempts = 1
    response_timeout_ms = 10
    read = [{ slave = 1, function = 3, start = 0, count = 2 }, { slave = 1, function = 4, start = 5, count = 1 }, { slave = 2, function = 3, start = 0, count = 1 }]
    write = [{ slave = 3, function = 16, start = 100, count = 4 }, { slave = 4, function = 6, start = 7, count = 2 }]";

pub(crate) fn digigate(settings: &str) -> Bench {
    let mut bench = Bench::new("digigate", settings);
    bench.add("122 words in, 122 words out", &[]).start();
    bench
}

impl Bench {
    pub(crate) fn words(&mut self, control: u16, table: &[u16]) -> &mut Self {
        self.output(
            0,
            &[control]
                .iter()
                .chain(table)
                .flat_map(|word| word.to_be_bytes())
                .collect::<Vec<_>>(),
        )
    }

    pub(crate) fn word(&self, index: usize) -> u16 {
        u16::from_be_bytes([self.inputs()[index * 2], self.inputs()[index * 2 + 1]])
    }
}

#[test]
fn modbus_is_scanned_from_power_up_and_data_shows_before_any_handshake() {
    let mut bench = Bench::new("digigate", BLOCKS);
    assert_eq!(
        (bench.run(200).times(), bench.lamp("Status")),
        (vec![0, 5, 10, 100, 105, 110], LampState::Flashing)
    );
    bench
        .add("4 words input", &[])
        .add("1 word output", &[])
        .start();
    assert_eq!(
        (
            [0, 1, 2, 3].map(|index| bench.word(index)),
            bench.lamp("Status")
        ),
        ([0, 1000, 1001, 1005], LampState::On)
    );
    assert_eq!(bench.lose().run(100).traffic().len(), 3);
}

#[test]
fn the_site_sets_attempts_timeouts_and_the_gap() {
    let settings = "scan_interval_ms = 500\nattempts = 3\nresponse_timeout_ms = 40\nbyte_timeout_ms = 7\ncommand_gap_ms = 10\nread = [{ slave = 1, function = 3, start = 0, count = 1 }]";
    let mut bench = digigate(settings);
    bench.fail(1, Some(Failure::Timeout)).run(510);
    assert_eq!(
        (bench.sent[0].1.byte_timeout, bench.sent[0].1.line),
        (Some(ms(7)), None)
    );
    assert_eq!(bench.times(), [0, 50, 100, 500]);
}

#[test]
fn a_bit_takes_a_word_unless_it_is_packed() {
    let mut bench = digigate(
        "read = [{ slave = 1, function = 1, start = 0, count = 2 }, { slave = 1, function = 2, start = 0, count = 19, packed = true }]
         write = [{ slave = 1, function = 15, start = 0, count = 3 }, { slave = 1, function = 15, start = 20, count = 18, packed = true }, { slave = 1, function = 5, start = 50 }]",
    );
    assert_eq!(
        bench.run(10).inputs()[2..10],
        [0, 1, 0, 0, 0x92, 0x49, 0, 0x04]
    );
    assert_eq!(
        bench
            .words(WD, &[1, 0, 0xFF00, 0x8001, 0xFFFE, 1])
            .run(50)
            .writes(),
        ["1 f15 0+3 05", "1 f15 20+18 018002", "1 f5 50+1 01"]
    );
    assert_eq!(
        bench
            .words(CHANGED, &[1, 1, 1, 0x8001, 0x0001, 1])
            .run(50)
            .writes(),
        ["1 f15 1+1 01", "1 f15 36+2 01"]
    );
}

#[test]
fn dv_follows_rd_once_a_scan_that_began_after_it_has_ended() {
    let mut bench = digigate(BLOCKS);
    assert_eq!(bench.run(2).words(RD, &[]).run(112).word(0), 0);
    assert_eq!(bench.run(1).word(0), 0x9000);
    assert_eq!(
        (bench.words(0, &[]).run(99).word(0), bench.run(1).word(0)),
        (0x9000, 0x1000)
    );
    assert_eq!(
        digigate("").words(RD, &[]).run(10).word(0),
        0x9000,
        "even with nothing to read"
    );
}

#[test]
fn words_are_written_only_on_request_as_they_were_in_its_telegram() {
    let mut bench = digigate(BLOCKS);
    assert_eq!(bench.words(0, &[1, 2, 3, 4, 5, 6]).run(302).writes(), NONE);
    bench.words(WD, &[]).words(WD, &[9; 6]);
    assert_eq!(
        (bench.run(17).word(0), bench.run(1).word(0)),
        (0, 0x6000),
        "writing first leaves the reset state at 10"
    );
    assert_eq!(
        bench.run(300).writes(),
        [
            "3 f16 100+4 0001000200030004",
            "4 f6 7+1 0005",
            "4 f6 8+1 0006"
        ]
    );
    assert_eq!(bench.words(WD | RD, &[]).run(200).word(0), 0xF000);
}

#[test]
fn write_type_01_sends_only_what_changed_since_the_last_write_or_store() {
    let mut bench = digigate(BLOCKS);
    assert_eq!(
        bench
            .words(WD | CHANGED, &[1, 0, 3, 4, 0, 6])
            .run(100)
            .writes(),
        ["3 f16 100+1 0001", "3 f16 102+2 00030004", "4 f6 8+1 0006"]
    );
    assert_eq!(
        (
            bench.words(STORE, &[7, 7]).word(0) & WD,
            bench.run(100).writes().len()
        ),
        (0, 0)
    );
    assert_eq!(
        bench.words(WD | CHANGED, &[7, 8]).run(100).writes(),
        ["3 f16 101+1 0008"]
    );
}

#[test]
fn a_reserved_request_is_acknowledged_and_does_nothing() {
    let mut bench = digigate(BLOCKS);
    assert_eq!(
        (
            bench.words(WD | 0x3000, &[1]).word(0),
            bench.words(0x0301, &[2]).word(0)
        ),
        (WD, 0)
    );
    assert_eq!(
        bench.run(100).traffic(),
        ["1 f3 0+2", "1 f4 5+1", "2 f3 0+1"]
    );
}

#[test]
fn words_that_do_not_travel_are_never_written() {
    let mut bench = Bench::new("digigate", BLOCKS);
    bench
        .add("1 word input", &[])
        .add("4 words output", &[])
        .start();
    assert_eq!(
        bench.words(WD, &[1, 2, 3]).run(100).writes(),
        ["3 f16 100+3 000100020003"]
    );
}

#[test]
fn a_failed_write_is_acknowledged_flagged_and_still_counts_as_changed() {
    let mut bench = digigate(BLOCKS);
    bench
        .fail(3, Some(Failure::Exception(2)))
        .words(WD, &[1, 2, 3, 4, 5, 6])
        .run(500)
        .writes();
    assert_eq!(bench.fail(3, None).run(500).word(0), 0x6000 | 5 << 9 | 3);
    assert_eq!(
        (bench.words(CHANGED, &[]).run(100).writes(), bench.word(0)),
        (vec!["3 f16 100+4 0001000200030004".to_owned()], 0x2000)
    );
}

#[test]
fn the_error_word_has_the_latest_type_and_one_address_or_a_count_of_slaves() {
    let mut bench = digigate(&format!("scans_before_disconnect = 99\n{BLOCKS}"));
    bench.run(100);
    for (failure, code) in [
        (Failure::Parity, 1),
        (Failure::Checksum, 2),
        (Failure::Incomplete, 3),
        (Failure::BadReply, 3),
        (Failure::Timeout, 4),
        (Failure::Exception(1), 5),
    ] {
        assert_eq!(
            (bench.fail(2, Some(failure)).run(100).word(0), bench.word(4)),
            (code << 9 | 2, 2000)
        );
    }
    assert_eq!(
        bench.fail(1, Some(Failure::Checksum)).run(10).word(0),
        2 << 9 | 0x100 | 2
    );
    assert_eq!(
        bench.fail(2, None).run(90).word(0),
        2 << 9 | 0x100 | 1,
        "two commands of one slave"
    );
    assert_eq!(bench.fail(1, None).run(100).word(0), 0);
}

#[test]
fn a_dead_block_is_skipped_for_the_factor_and_tried_in_the_next_scan() {
    let mut bench = digigate(
        "attempts = 2\nresponse_timeout_ms = 10\nread = [{ slave = 1, function = 3, start = 0, count = 1 }]",
    );
    assert_eq!(
        bench.fail(1, Some(Failure::Timeout)).run(2000).times(),
        [0, 10, 100, 110, 200, 210, 1300, 1310]
    );
    assert_eq!(bench.word(0), 4 << 9 | 1);
    assert_eq!(
        (bench.fail(1, None).run(650).times(), bench.word(0)),
        (vec![2400, 2500, 2600], 0)
    );
}

#[test]
fn a_slave_disconnected_on_request_is_no_failure_and_stays_so_until_reconnected() {
    let mut bench = digigate(BLOCKS);
    bench.fail(1, Some(Failure::Timeout)).run(100).traffic();
    assert_eq!(bench.words(WD | 0x0101, &[1; 6]).word(0), WD);
    assert_eq!(
        bench.lose().start().words(WD, &[]).run(200).traffic(),
        ["2 f3 0+1"; 2]
    );
    assert_eq!(
        bench.fail(1, None).words(0x0201, &[]).run(100).traffic(),
        ["1 f3 0+2", "1 f4 5+1", "2 f3 0+1"]
    );
    assert_eq!(
        bench
            .words(WD | 0x0103, &[])
            .words(0, &[1; 6])
            .run(100)
            .writes(),
        ["4 f6 7+1 0001", "4 f6 8+1 0001"]
    );
}

#[test]
fn the_handshake_survives_clear_and_a_loss_and_neither_writes() {
    let mut bench = digigate(BLOCKS);
    bench.words(WD | RD, &[1; 6]).run(200).writes();
    assert_eq!(
        bench
            .clear()
            .run(200)
            .lose()
            .run(200)
            .start()
            .clear()
            .run(200)
            .word(0),
        0xF000
    );
    assert_eq!(bench.words(WD | RD, &[2; 6]).run(200).writes(), NONE);
    assert_eq!(
        bench
            .lose()
            .start()
            .words(RD | CHANGED, &[1, 1, 1, 1, 1, 3])
            .run(200)
            .writes(),
        ["4 f6 8+1 0003"]
    );
}

#[test]
fn a_broadcast_is_never_retried() {
    let mut bench = digigate("attempts = 3\nwrite = [{ slave = 0, function = 6, start = 1 }]");
    assert_eq!(
        bench
            .fail(0, Some(Failure::Unavailable))
            .words(WD, &[42])
            .run(500)
            .writes(),
        ["0 f6 1+1 002A"]
    );
}

#[test]
fn a_table_over_121_words_and_other_slips_are_refused_by_block() {
    let site = |settings: &str| load(&site_text("digigate", settings), &[]);
    let block = |count: u32| format!("{{ slave = 1, function = 3, start = 0, count = {count} }}");
    let rows = site(&format!("read = [{}, {}]", block(120), block(1)))
        .unwrap()
        .gateways[0]
        .blueprint
        .describe()
        .sections
        .remove(2)
        .rows;
    assert_eq!(
        rows[122],
        [
            "121",
            "242-243",
            "read block 2",
            "1",
            "holding:0 (function 3)"
        ]
    );
    assert_mentions(
        &site(&format!("read = [{}, {}]", block(120), block(2)))
            .err()
            .unwrap(),
        &["read block 2", "121"],
    );
    assert_mentions(
        &site(&format!("write = [{}]", block(1))).err().unwrap(),
        &["write block 1", "5, 6, 15 or 16"],
    );
    assert_mentions(
        &site("read = [{ slave = 1, function = 3, start = 65535, count = 2 }]")
            .err()
            .unwrap(),
        &["read block 1", "65535"],
    );
    assert_mentions(
        &load(&site_text("digigate", "").replace("23", "126"), &[])
            .err()
            .unwrap(),
        &["0 to 125"],
    );
    assert_mentions(
        &load(
            &site_text("digigate", "").replace("port = \"field\"", "port = \"field\"\nbaud = 600"),
            &[],
        )
        .err()
        .unwrap(),
        &["1200 to 115200"],
    );
}
