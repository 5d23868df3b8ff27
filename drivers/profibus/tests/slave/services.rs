//! States, services, the lock and retries.

use busway_core::role::Verdict;

use crate::bench::*;

fn with_mode(mode: u8) -> Vec<u8> {
    [&[mode], &PARAMETERS[1..]].concat()
}

#[test]
fn at_power_up_the_station_asks_for_parameters() {
    let mut bench = Bench::new();
    assert_eq!(
        bench.send(&[0x10, 0x17, 0x02, 0x49, 0x62, 0x16]),
        [0x10, 0x02, 0x17, 0x00, 0x19, 0x16]
    );
    assert_eq!(
        bench.diagnosis(MASTER),
        [0x02, 0x05, 0x00, 0xFF, 0x12, 0x34]
    );
    assert_eq!(bench.exchange(&[1, 2]), not_active(MASTER));
    assert_eq!(bench.read(MASTER, 59), [0x30]);
    assert!(bench.reports().is_empty());
}

#[test]
fn a_pending_verdict_is_not_ready_and_does_not_ask_for_parameters() {
    let mut bench = Bench::new();
    bench.behind.verdict = Verdict::Pending;
    assert_eq!(bench.service(MASTER, 61, &PARAMETERS), ACK);
    assert_eq!(bench.service(MASTER, 62, &[0x31]), ACK);
    assert_eq!(
        bench.diagnosis(MASTER),
        [0x02, 0x0C, 0x00, MASTER, 0x12, 0x34]
    );
    assert_eq!(bench.exchange(&[1, 2]), not_active(MASTER));
    bench.behind.verdict = Verdict::Accepted;
    assert_eq!(
        bench.diagnosis(MASTER),
        [0x00, 0x0C, 0x00, MASTER, 0x12, 0x34]
    );
    assert_eq!(bench.exchange(&[1, 2]), inputs(0x08, &[0xAA, 0xBB]));
    assert_eq!(
        bench.reports(),
        [
            "Parameters { ident: 4660, data: [119] }",
            "Configuration([49])",
            "Entered",
            "Outputs([1, 2])"
        ]
    );
}

#[test]
fn a_refusal_shows_in_the_diagnosis_until_the_next_parameters() {
    for (verdict, bits) in [
        (Verdict::BadParameters, 0x42),
        (Verdict::BadConfiguration, 0x06),
    ] {
        let mut bench = Bench::new();
        assert_eq!(bench.service(MASTER, 61, &PARAMETERS), ACK);
        assert_eq!(bench.service(MASTER, 62, &[0x31]), ACK);
        bench.behind.verdict = verdict;
        for _ in 0..2 {
            assert_eq!(bench.diagnosis(MASTER)[..4], [bits, 0x05, 0x00, 0xFF]);
        }
        bench.behind.verdict = Verdict::Accepted;
        bench.started(&PARAMETERS);
    }
}

#[test]
fn another_ident_a_short_telegram_or_a_zero_watchdog_is_a_parameter_fault() {
    for (parameters, report) in [
        (
            &[0x80, 1, 1, 0, 0x0D, 0x8A, 0][..],
            "Parameters { ident: 3466, data: [] }",
        ),
        (&[0x80, 1, 1], "Left(Malformed)"),
        (&[0x88, 0, 1, 0, 0x12, 0x34, 0], "Left(Malformed)"),
    ] {
        let mut bench = Bench::exchanging();
        assert_eq!(bench.service(MASTER, 61, parameters), ACK);
        assert_eq!(bench.diagnosis(MASTER)[..4], [0x42, 0x05, 0x00, 0xFF]);
        assert_eq!(bench.reports(), [report]);
    }
}

#[test]
fn a_mode_that_the_gsd_lacks_is_not_supported() {
    let mut bench = Bench::with(
        Some(19_200),
        None,
        vec![station(SLAVE, |identity| identity.sync = false)],
    );
    bench.service(MASTER, 61, &PARAMETERS);
    assert_eq!(bench.diagnosis(MASTER)[..2], [0x12, 0x05]);
}

#[test]
fn another_master_may_read_but_neither_take_nor_write() {
    let mut bench = Bench::exchanging();
    bench.exchange(&[1, 2]);
    bench.reports();
    for (sap, data) in [(61, &PARAMETERS[..]), (61, &with_mode(0x40)), (62, &[0x99])] {
        assert_eq!(bench.service(5, sap, data), ACK);
    }
    let write = bench.request(5, None, &[9, 9]);
    assert_eq!(bench.send(&write), not_active(5));
    assert_eq!(bench.diagnosis(5), [0x00, 0x0C, 0x00, MASTER, 0x12, 0x34]);
    assert_eq!(
        [bench.read(5, 59), bench.read(5, 56), bench.read(5, 57)],
        [vec![0x31], vec![0xAA, 0xBB], vec![1, 2]]
    );
    assert!(bench.reports().is_empty());
}

#[test]
fn unlock_releases_the_station_for_another_master() {
    for mode in [0x40, 0xC0] {
        let mut bench = Bench::exchanging();
        bench.service(MASTER, 61, &with_mode(mode));
        assert_eq!(bench.reports(), ["Left(Released)"]);
        bench.service(5, 61, &PARAMETERS);
        assert_eq!(bench.diagnosis(MASTER)[3], 5);
    }
}

#[test]
fn set_slave_add_and_dp_v1_are_not_active() {
    let mut bench = Bench::exchanging();
    for sap in [55, 51, 50, 49, 0] {
        assert_eq!(
            bench.service(MASTER, sap, &[1, 2, 3, 4]),
            not_active(MASTER)
        );
    }
    assert_eq!(Bench::new().service(MASTER, 56, &[]), not_active(MASTER));
}

#[test]
fn a_wrong_output_length_leaves_data_exchange() {
    for (fail_safe, outputs) in [(true, &[1][..]), (true, &[1, 2, 3]), (false, &[])] {
        let mut bench = Bench::with(
            Some(19_200),
            None,
            vec![station(SLAVE, |identity| identity.fail_safe = fail_safe)],
        )
        .started(&PARAMETERS);
        assert_eq!(bench.exchange(outputs), not_active(MASTER));
        assert_eq!(bench.reports(), ["Left(WrongLength)"]);
        assert_eq!(bench.diagnosis(MASTER)[..2], [0x06, 0x05]);
    }
}

#[test]
fn a_station_without_inputs_acknowledges_and_can_still_signal_a_diagnosis() {
    let mut bench = Bench::exchanging();
    bench.behind.inputs.clear();
    assert_eq!(bench.exchange(&[1, 2]), ACK);
    bench.behind.diagnosis = vec![1];
    assert_eq!(bench.exchange(&[1, 2]), inputs(0x0A, &[]));
}

#[test]
fn a_change_of_diagnosis_is_signalled_until_the_owner_reads_it() {
    let mut bench = Bench::exchanging();
    for (block, expected) in [([0, 4], [0x08, 3, 0, 4]), ([0, 0], [0x00, 3, 0, 0])] {
        bench.behind.diagnosis = block.to_vec();
        assert_eq!(bench.exchange(&[0, 0]), inputs(0x0A, &[0xAA, 0xBB]));
        bench.diagnosis(5);
        assert_eq!(bench.exchange(&[0, 0]), inputs(0x0A, &[0xAA, 0xBB]));
        let diagnosis = bench.diagnosis(MASTER);
        assert_eq!([&diagnosis[..1], &diagnosis[6..]].concat(), expected);
        assert_eq!(bench.exchange(&[0, 0]), inputs(0x08, &[0xAA, 0xBB]));
    }
}

#[test]
fn a_retry_gets_the_stored_reply_and_is_not_acted_on() {
    let mut bench = Bench::exchanging();
    let request = bench.request(MASTER, None, &[1, 2]);
    let first = bench.send(&request);
    bench.behind.inputs = vec![3, 4];
    assert_eq!(bench.send(&request), first);
    assert_eq!(
        (bench.behind.retries, bench.reports()),
        (1, vec!["Outputs([1, 2])".to_owned()])
    );
    assert_eq!(bench.exchange(&[1, 2]), inputs(0x08, &[3, 4]));
}

#[test]
fn a_new_sequence_or_another_master_is_no_retry() {
    let mut bench = Bench::exchanging();
    for (master, control) in [
        (MASTER, 0x6D),
        (MASTER, 0x6D),
        (5, 0x7D),
        (MASTER, 0x7D),
        (MASTER, 0x4D),
        (MASTER, 0x4D),
    ] {
        bench.behind.inputs[0] += 1;
        let reply = bench.send(&frame(SLAVE, master, control, Some([56, 62]), &[]));
        assert_eq!(reply[9], bench.behind.inputs[0]);
    }
    assert_eq!(bench.behind.retries, 0);
}

#[test]
fn the_same_configuration_again_changes_nothing_and_another_is_judged() {
    let mut bench = Bench::exchanging();
    bench.service(MASTER, 62, &[0x31]);
    assert!(bench.reports().is_empty());
    bench.service(MASTER, 62, &[0x33]);
    assert_eq!(bench.reports(), ["Configuration([51])"]);
}

#[test]
fn a_gateway_that_fails_takes_its_station_out_of_data_exchange() {
    let mut bench = Bench::exchanging();
    bench.behind.verdict = Verdict::Unconfigured;
    assert_eq!(bench.exchange(&[1, 2]), not_active(MASTER));
    assert_eq!(bench.diagnosis(MASTER)[..2], [0x02, 0x05]);
}

#[test]
fn stations_on_one_port_have_their_own_state_and_watchdog() {
    let stations = || vec![station(SLAVE, |_| {}), station(9, |_| {})];
    let mut bench = Bench::with(Some(19_200), None, stations()).started(&PARAMETERS);
    bench.slave = 9;
    assert_eq!(bench.diagnosis(MASTER)[..2], [0x02, 0x05]);
    let mut bench = bench.started(&PARAMETERS);
    bench
        .responder
        .set_stations([stations(), vec![station(3, |_| {})]].concat());
    for count in 1..=3 {
        bench.wait(ms(100));
        assert_eq!(
            bench.exchange(&[0, count]),
            frame(MASTER, 9, 0x08, None, &[0xAA, 0xBB])
        );
    }
    assert_eq!(
        bench.reports(),
        [
            "9: Outputs([0, 1])",
            "Left(Watchdog)",
            "9: Outputs([0, 2])",
            "9: Outputs([0, 3])"
        ]
    );
}

#[test]
fn the_same_parameters_again_leave_data_exchange_alone_and_others_end_it() {
    let mut bench = Bench::exchanging();
    bench.service(MASTER, 61, &PARAMETERS);
    assert_eq!(
        (bench.exchange(&[1, 2]), bench.reports().len()),
        (inputs(0x08, &[0xAA, 0xBB]), 1)
    );
    bench.service(MASTER, 61, &[&PARAMETERS[..7], &[0x78]].concat());
    assert_eq!(bench.exchange(&[1, 2]), not_active(MASTER));
}

#[test]
fn the_same_parameters_with_their_configuration_are_a_new_start() {
    let mut bench = Bench::exchanging();
    bench.service(MASTER, 61, &PARAMETERS);
    bench.service(MASTER, 62, &[0x31]);
    assert_eq!(
        bench.reports(),
        [
            "Parameters { ident: 4660, data: [119] }",
            "Configuration([49])"
        ]
    );
}
