//! Global_Control and fail-safe.

use std::time::Duration;

use crate::bench::*;

const CLEAR: u8 = 0x02;
const UNFREEZE: u8 = 0x04;
const FREEZE: u8 = 0x08;
const UNSYNC: u8 = 0x10;
const SYNC: u8 = 0x20;

#[test]
fn in_clear_no_outputs_are_real_and_inputs_still_return() {
    let mut bench = Bench::exchanging();
    bench.control(MASTER, CLEAR, 0);
    for outputs in [[0, 0], [1, 2]] {
        assert_eq!(bench.exchange(&outputs), inputs(0x08, &[0xAA, 0xBB]));
    }
    bench.control(MASTER, 0, 0);
    bench.exchange(&[0, 0]);
    assert_eq!(bench.reports(), ["Clear", "Outputs([0, 0])"]);
}

#[test]
fn an_empty_telegram_is_clear_under_fail_safe() {
    let mut bench = Bench::exchanging();
    bench.exchange(&[1, 2]);
    assert_eq!(bench.exchange(&[]), inputs(0x08, &[0xAA, 0xBB]));
    assert_eq!(bench.read(MASTER, 57), [0, 0]);
    bench.exchange(&[3, 4]);
    assert_eq!(
        bench.reports(),
        ["Outputs([1, 2])", "Clear", "Outputs([3, 4])"]
    );
}

#[test]
fn zeros_from_a_master_that_was_already_in_clear_are_not_real() {
    let mut bench = Bench::new();
    bench.control(MASTER, CLEAR, 0);
    let mut bench = bench.started(&PARAMETERS);
    for outputs in [[0, 0], [0, 1], [0, 0]] {
        bench.exchange(&outputs);
    }
    assert_eq!(
        bench.reports(),
        ["Clear", "Outputs([0, 1])", "Outputs([0, 0])"]
    );
}

#[test]
fn only_the_owner_commands_and_only_its_groups_obey() {
    let mut bench = Bench::exchanging();
    bench.control(5, CLEAR, 0);
    bench.control(MASTER, CLEAR, 0x06);
    assert!(bench.reports().is_empty());
    bench.control(MASTER, CLEAR, 0x03);
    assert_eq!(bench.reports(), ["Clear"]);
}

#[test]
fn sync_holds_outputs_until_the_next_sync_and_unsync_wins() {
    let mut bench = Bench::exchanging();
    bench.control(MASTER, SYNC, 0);
    assert_eq!(bench.diagnosis(MASTER)[1], 0x2C);
    bench.exchange(&[1, 1]);
    bench.exchange(&[2, 2]);
    assert!(bench.reports().is_empty());
    bench.control(MASTER, SYNC, 0);
    bench.exchange(&[3, 3]);
    assert_eq!(bench.reports(), ["Outputs([2, 2])"]);
    bench.control(MASTER, SYNC | UNSYNC, 0);
    bench.exchange(&[4, 4]);
    assert_eq!(bench.reports(), ["Outputs([3, 3])", "Outputs([4, 4])"]);
    assert_eq!(bench.diagnosis(MASTER)[1], 0x0C);
}

#[test]
fn clear_acts_at_once_under_sync_and_drops_what_was_held() {
    let mut bench = Bench::exchanging();
    bench.control(MASTER, SYNC, 0);
    bench.exchange(&[1, 1]);
    bench.control(MASTER, CLEAR, 0);
    bench.control(MASTER, SYNC, 0);
    assert_eq!(bench.reports(), ["Clear"]);
}

#[test]
fn freeze_holds_inputs_until_the_next_freeze_and_unfreeze_wins() {
    let mut bench = Bench::exchanging();
    bench.control(MASTER, FREEZE, 0);
    bench.behind.inputs = vec![1, 1];
    assert_eq!(bench.exchange(&[0, 0]), inputs(0x08, &[0xAA, 0xBB]));
    assert_eq!(
        (bench.read(5, 56), bench.diagnosis(MASTER)[1]),
        (vec![0xAA, 0xBB], 0x1C)
    );
    bench.control(MASTER, FREEZE, 0);
    bench.behind.inputs = vec![2, 2];
    assert_eq!(bench.exchange(&[0, 0]), inputs(0x08, &[1, 1]));
    bench.control(MASTER, FREEZE | UNFREEZE, 0);
    assert_eq!(bench.exchange(&[0, 0]), inputs(0x08, &[2, 2]));
}

#[test]
fn sync_and_freeze_need_to_be_asked_for_in_the_parameters() {
    let mut bench = Bench::new().started(&[0x80, 1, 1, 0, 0x12, 0x34, 0]);
    bench.control(MASTER, SYNC | FREEZE, 0);
    assert_eq!(bench.diagnosis(MASTER)[1], 0x04);
}

#[test]
fn zeros_from_a_master_that_has_not_said_its_state_wait_until_it_shows() {
    let zeros = || {
        let mut bench = Bench::exchanging();
        assert_eq!(
            (bench.exchange(&[0, 0]), bench.reports().len()),
            (inputs(0x08, &[0xAA, 0xBB]), 0)
        );
        bench
    };
    let mut bench = zeros();
    bench.control(MASTER, CLEAR, 0);
    assert_eq!(bench.reports(), ["Clear"]);
    let mut bench = zeros();
    bench.exchange(&[0, 1]);
    assert_eq!(
        bench.reports(),
        ["Outputs([0, 1])"],
        "withheld zeros are dropped"
    );
    let mut bench = zeros();
    let cycles = (1..)
        .find(|_| !bench.exchange(&[0, 0]).is_empty() && bench.reports() == ["Outputs([0, 0])"]);
    assert_eq!(cycles, Some(200));
}

/// How long the master sends zeros before they count.
fn time_until_zeros_count(bench: &mut Bench) -> Duration {
    let start = bench.now;
    while bench.reports() != ["Outputs([0, 0])"] {
        assert!(bench.now - start < ms(20_000), "the zeros never counted");
        bench.exchange(&[0, 0]);
    }
    bench.now - start
}

#[test]
fn zeros_are_doubted_for_more_than_three_watchdog_times() {
    let mut bench = Bench::new().started(&[0x88, 100, 1, 0, 0x12, 0x34, 0]);
    let doubted = time_until_zeros_count(&mut bench);
    assert!((ms(3100)..ms(3500)).contains(&doubted), "{doubted:?}");
}

#[test]
fn operate_is_forgotten_when_the_master_is_lost_or_starts_over() {
    for silence in [ms(0), ms(500)] {
        let mut bench = Bench::exchanging();
        bench.control(MASTER, 0, 0);
        bench.exchange(&[0x40, 1]);
        bench.wait(silence);

        let mut bench = bench.started(&PARAMETERS);
        bench.exchange(&[0, 0]);
        bench.exchange(&[0, 0]);
        bench.control(MASTER, CLEAR, 0);
        assert_eq!(bench.reports(), ["Clear"]);
    }
}

#[test]
fn clear_is_forgotten_when_the_master_is_lost() {
    let mut bench = Bench::exchanging();
    bench.control(MASTER, CLEAR, 0);
    bench.wait(ms(500));

    let mut bench = bench.started(&PARAMETERS);
    assert!(time_until_zeros_count(&mut bench) >= ms(1000));
}

#[test]
fn empty_telegrams_do_not_make_the_zeros_that_follow_real() {
    let mut bench = Bench::exchanging();
    bench.exchange(&[]);
    assert_eq!(bench.reports(), ["Clear"]);
    assert!(time_until_zeros_count(&mut bench) >= ms(1000));
}
