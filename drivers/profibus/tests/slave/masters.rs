//! What real masters do, beyond the usual start-up.

use busway_core::role::Verdict;

use crate::bench::*;

const NOT_READY: u8 = 0x02;
const PRM_REQ: u8 = 0x01;

fn with_user_byte(byte: u8) -> [u8; 8] {
    let mut parameters = PARAMETERS;
    parameters[7] = byte;
    parameters
}

#[test]
fn new_parameters_without_chk_cfg_are_judged_with_the_configuration_in_force() {
    for asks_for_diagnosis in [false, true] {
        let mut bench = Bench::exchanging();
        bench.service(MASTER, 61, &with_user_byte(0x78));
        if asks_for_diagnosis {
            assert_eq!(bench.diagnosis(MASTER)[0], NOT_READY);
        } else {
            assert_eq!(bench.exchange(&[9, 9]), not_active(MASTER));
        }
        assert_eq!(bench.exchange(&[1, 2]), inputs(0x08, &[0xAA, 0xBB]));
        assert_eq!(
            bench.reports(),
            [
                "Parameters { ident: 4660, data: [120] }",
                "Configuration([49])",
                "Entered",
                "Outputs([1, 2])"
            ]
        );
    }
}

#[test]
fn new_parameters_that_do_not_fit_the_configuration_ask_for_parameters() {
    let mut bench = Bench::exchanging();
    bench.service(MASTER, 61, &with_user_byte(0x78));
    bench.diagnosis(MASTER);
    bench.behind.verdict = Verdict::BadConfiguration;
    assert_eq!(bench.diagnosis(MASTER)[1] & PRM_REQ, PRM_REQ);
}

#[test]
fn another_masters_diagnosis_request_does_not_stand_in_for_chk_cfg() {
    let mut bench = Bench::exchanging();
    bench.service(MASTER, 61, &with_user_byte(0x78));
    bench.diagnosis(5);
    bench.service(MASTER, 62, &[0x33]);
    assert_eq!(bench.reports()[1..], ["Configuration([51])"]);
}

#[test]
fn a_master_that_never_sent_chk_cfg_is_asked_for_parameters() {
    let mut bench = Bench::new();
    bench.service(MASTER, 61, &PARAMETERS);
    assert_eq!(bench.exchange(&[1, 2]), not_active(MASTER));
    assert_eq!(bench.diagnosis(MASTER)[1] & PRM_REQ, PRM_REQ);
}

#[test]
fn the_watchdog_counts_in_1_ms_only_under_a_gsd_that_offers_it() {
    for (offered, user_byte, expected_ms) in [(true, 4, 20), (true, 0, 200), (false, 4, 200)] {
        let station = station(SLAVE, |identity| identity.watchdog_base_1ms = offered);
        let mut bench =
            Bench::with(Some(19_200), None, vec![station]).started(&with_user_byte(user_byte));
        let request = bench.request(MASTER, Some(60), &[]);
        bench.feed(&request);
        bench.wait(ms(expected_ms - 1));
        assert!(bench.reports().is_empty());
        bench.wait(ms(1));
        assert_eq!(bench.reports(), ["Left(Watchdog)"]);
    }
}
