//! Response delays, the watchdog and the search for the rate.

use std::time::Duration;

use crate::bench::*;

fn bits(count: u64) -> Duration {
    Duration::from_nanos((count * 1_000_000_000).div_ceil(19_200))
}

fn status_request() -> Vec<u8> {
    frame(SLAVE, MASTER, 0x49, None, &[])
}

fn assert_delay(bench: &mut Bench, count: u64) {
    bench.feed(&status_request());
    assert_eq!(bench.wait(bits(count) - Duration::from_nanos(1)), []);
    assert_eq!(bench.wait(Duration::from_nanos(1)).len(), 6);
}

#[test]
fn no_reply_comes_before_min_tsdr_which_set_prm_alone_can_change() {
    let mut bench = Bench::exchanging();
    assert_delay(&mut bench, 11);
    for (sent, expected) in [(50, 50), (0, 50), (3, 11)] {
        assert_eq!(bench.service(MASTER, 61, &[0x00, 0, 0, sent, 0, 0, 0]), ACK);
        assert_delay(&mut bench, expected);
    }
    assert!(bench.reports().is_empty());
    assert_eq!(bench.exchange(&[1, 2]), inputs(0x08, &[0xAA, 0xBB]));
}

#[test]
fn a_reply_past_max_tsdr_is_sent_and_known_to_be_late() {
    let mut bench = Bench::new();
    bench.feed(&status_request());
    let reply = bench
        .responder
        .poll_transmit(bench.now + ms(500), &mut bench.behind)
        .unwrap();
    assert_eq!(reply.latest, bench.now + bits(60));
}

#[test]
fn a_reply_is_dropped_once_the_stated_slot_time_has_run_out() {
    for (late, dropped) in [(280, 0), (295, 1)] {
        let mut bench = Bench::with(Some(19_200), Some(300), vec![station(SLAVE, |_| {})]);
        bench.feed(&status_request());
        let reply = bench
            .responder
            .poll_transmit(bench.now + bits(late), &mut bench.behind);
        assert_eq!(
            (reply.is_none(), bench.behind.dropped_replies),
            (dropped == 1, dropped)
        );
    }
}

#[test]
fn a_reply_is_dropped_when_the_master_has_spoken_again() {
    let mut bench = Bench::new();
    assert_eq!(
        bench.send(&[&status_request()[..], &[0xDC, 2, 2]].concat()),
        []
    );
    bench.feed(&status_request());
    assert_eq!(bench.send(&[0xDC, 2, 2]), []);
    assert_eq!(bench.behind.dropped_replies, 2);
}

#[test]
fn the_watchdog_expires_after_exactly_its_time_and_releases_the_station() {
    let mut bench = Bench::exchanging();
    let request = bench.request(MASTER, None, &[1, 2]);
    bench.feed(&request);
    bench.wait(ms(200) - Duration::from_nanos(1));
    assert_eq!(bench.reports(), ["Outputs([1, 2])"]);
    bench.wait(Duration::from_nanos(1));
    assert_eq!(bench.reports(), ["Left(Watchdog)"]);
    assert_eq!(bench.send(&request), not_active(MASTER));
    assert_eq!(
        bench.diagnosis(MASTER),
        [0x02, 0x05, 0x00, 0xFF, 0x12, 0x34]
    );
}

#[test]
fn status_polls_broadcasts_and_other_masters_do_not_feed_the_watchdog() {
    let mut bench = Bench::exchanging();
    for _ in 0..14 {
        bench.send(&status_request());
        bench.control(MASTER, 0, 0);
        bench.diagnosis(5);
    }
    assert_eq!(bench.reports(), ["Left(Watchdog)"]);
}

#[test]
fn without_a_watchdog_the_station_stays_until_its_port_is_lost() {
    let mut bench = Bench::new().started(&[0x80, 1, 1, 0, 0x12, 0x34, 0]);
    bench.wait(ms(3_600_000));
    assert!(bench.reports().is_empty());
    bench
        .responder
        .handle_port_lost(bench.now, &mut bench.behind);
    assert_eq!(bench.reports(), ["Left(LinkDown)"]);
}

/// A master at `baud` sends `frame` every 20 ms; at any other rate the port hears damage.
fn search(bench: &mut Bench, baud: u32, frame: &[u8]) -> Duration {
    let start = bench.now;
    while bench.responder.is_searching() || bench.responder.rate().baud() != baud {
        if bench.responder.rate().baud() == baud {
            bench.feed(frame);
        } else {
            bench.feed(&[0xE5, 0x68, 0x80]);
            bench.responder.handle_damage(bench.now, &mut bench.behind);
        }
        assert_eq!(bench.wait(ms(20)), []);
        assert!(bench.now - start < ms(10_000));
    }
    bench.now - start
}

#[test]
fn the_rate_is_found_in_silence_from_frames_to_anyone_and_found_again() {
    let fast = station(SLAVE, |identity| identity.rates.push((12_000_000, 800)));
    let mut bench = Bench::with(None, None, vec![fast]);
    assert!(search(&mut bench, 12_000_000, &frame(9, MASTER, 0x49, None, &[])) < ms(2500));
    assert_eq!(bench.send(&status_request()).len(), 6);
    assert!(search(&mut bench, 45_450, &[0xDC, 2, 2]) < ms(3500));
    bench.wait(ms(9900));
    assert!(!bench.responder.is_searching());
    bench.wait(ms(200));
    assert!(bench.responder.is_searching());
}

#[test]
fn above_its_gsds_rates_a_station_answers_only_if_the_site_names_the_rate() {
    let stations = || {
        let fast = station(9, |identity| identity.rates.push((1_500_000, 150)));
        vec![station(SLAVE, |_| {}), fast]
    };
    let mut bench = Bench::with(None, None, stations());
    search(&mut bench, 1_500_000, &status_request());
    assert_eq!(bench.send(&status_request()), []);
    assert_eq!(bench.service(MASTER, 61, &PARAMETERS), []);
    assert!(bench.reports().is_empty());
    assert_eq!(bench.send(&frame(9, MASTER, 0x49, None, &[])).len(), 6);

    let mut bench = Bench::with(Some(1_500_000), None, stations());
    assert_eq!(bench.send(&status_request()).len(), 6);
}

#[test]
fn a_rate_that_the_port_refuses_is_not_tried_again() {
    let mut bench = Bench::with(None, None, vec![]);
    let mut tried = Vec::new();
    for _ in 0..600 {
        while bench.responder.rate().baud() > 19_200 {
            tried.push(bench.responder.rate().baud());
            assert!(bench.responder.refuse_rate(bench.now));
        }
        bench.wait(ms(100));
    }
    assert_eq!(
        tried,
        [
            45_450, 93_750, 187_500, 500_000, 1_500_000, 3_000_000, 6_000_000, 12_000_000
        ]
    );
}

#[test]
fn the_gateway_hears_when_the_watchdog_is_off_and_when_it_is_on_again() {
    let mut bench = Bench::exchanging();
    let mut unwatched = PARAMETERS;
    unwatched[0] &= !0x08;
    for (parameters, report) in [
        (unwatched, "Watchdog(false)"),
        (PARAMETERS, "Watchdog(true)"),
    ] {
        bench.service(MASTER, 61, &parameters);
        assert_eq!(bench.reports(), [report]);
    }
}
