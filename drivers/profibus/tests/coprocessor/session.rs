//! What each end does when the other fails.

use std::time::{Duration, Instant};

use busway_coprocessor::internal::{Ending, FromBoard, Hello, MAX_WIRE, ToBoard, encode};
use busway_dp::internal::Verdict;
use busway_profibus::internal::{Connection, LinkError, Terms};

use crate::bench::*;
use crate::frames::not_active;

#[test]
fn a_silent_host_loses_its_stations_and_acts_on_nothing_that_waited_for_it() {
    let mut bench = Bench::exchanging(TERMS);
    bench.is_stalled = true;
    bench.wait(ms(40));
    assert!(!bench.ask(None, &[2, 2]).is_empty());
    bench.wait(ms(10));
    assert_eq!(bench.ask(None, &[3, 3]), []);

    bench.is_stalled = false;
    bench.wait(ms(1));
    assert!(matches!(bench.error, Some(LinkError::HeldUp(time)) if time > TERMS.timeout));
    assert!(bench.heard().is_empty());

    bench.connect(TERMS);
    assert_eq!(bench.ask(None, &[3, 3]), not_active(MASTER));
}

#[test]
fn a_withdrawn_station_reports_its_last_outputs_and_then_that_its_master_has_left() {
    let mut bench = Bench::exchanging(TERMS);
    bench.is_stalled = true;
    bench.ask(None, &[2, 2]);
    let ToBoard::Snapshot(mut withdrawn) = snapshot(2, &[]) else {
        unreachable!()
    };
    withdrawn.verdict = Verdict::Unconfigured;
    bench.is_stalled = false;
    bench.tell(&ToBoard::Snapshot(withdrawn));
    assert_eq!(bench.ask(None, &[3, 3]), not_active(MASTER));
    assert_eq!(bench.heard(), ["Outputs([2, 2])", "Left(Released)"]);
}

#[test]
fn a_slot_or_a_rate_that_does_not_exist_ends_the_session() {
    let overloaded = FromBoard::Overloaded {
        slot: 200,
        generation: 0,
    };
    for message in [overloaded, FromBoard::Rate(1234)] {
        // Only one of these is the next sequence number. Any other is garbage too.
        for sequence in 0..=255 {
            let mut bench = Bench::new(TERMS);
            let mut wire = [0; MAX_WIRE];
            let frame = encode(sequence, &message, &mut wire).unwrap();
            let result = bench.host.handle_bytes(bench.now(), frame, |_| {});
            assert_eq!(result, Err(LinkError::Garbage));
        }
    }
}

#[test]
fn a_board_that_is_silent_or_reset_is_noticed() {
    let mut bench = Bench::exchanging(TERMS);
    bench.wires.is_blocked = true;
    bench.wait(ms(44));
    assert_eq!(bench.error, None);
    bench.wait(ms(7));
    assert_eq!(bench.error, Some(LinkError::Silent(TERMS.timeout)));

    let mut bench = Bench::exchanging(TERMS);
    bench.board = new_board(&mut bench.wires, Ending::Watchdog);
    bench.wait(ms(1));
    assert_eq!(bench.error, Some(LinkError::Ended(Ending::Watchdog)));
}

#[test]
fn a_new_host_takes_over_a_board_that_still_waits_for_the_old_one() {
    let terms = Terms {
        timeout: Duration::from_secs(60),
        ..TERMS
    };
    let mut bench = Bench::exchanging(terms);
    bench.wires.to_board.extend([9, 1, 2]);
    bench.connect(terms);
    assert_eq!(bench.ask(None, &[3, 3]), not_active(MASTER));
}

#[test]
fn garbage_a_lost_frame_or_a_forbidden_message_takes_every_station_off_the_line() {
    let spoilers: [fn(&mut Bench); 6] = [
        |bench| bench.wires.to_board.extend(b"AT\r\0"),
        |bench| {
            bench.host.send(&snapshot(2, &[1, 2]));
            bench.host.outgoing().clear();
        },
        |bench| bench.host.send(&station(16, 5)),
        |bench| bench.host.send(&station(1, 127)),
        |bench| bench.host.send(&snapshot(2, &[1; 245])),
        |bench| bench.host.send(&ToBoard::SelfTest),
    ];
    for spoil in spoilers {
        let mut bench = Bench::exchanging(TERMS);
        spoil(&mut bench);
        bench.wait(ms(10));
        assert_eq!(bench.error, Some(LinkError::Ended(Ending::Garbage)));
        assert_eq!(bench.ask(None, &[3, 3]), []);
    }
}

#[test]
fn a_report_that_is_damaged_or_lost_ends_the_session_before_any_later_one_counts() {
    for is_lost in [false, true] {
        let mut bench = Bench::exchanging(TERMS);
        bench.is_stalled = true;
        bench.ask(None, &[2, 2]);
        if is_lost {
            bench.wires.to_host.clear();
        } else {
            bench.wires.to_host[3] ^= 0x40;
        }
        bench.ask(None, &[3, 3]);
        bench.is_stalled = false;
        bench.wait(ms(1));
        assert_eq!(bench.error, Some(LinkError::Garbage));
        assert!(bench.heard().is_empty());
    }
}

#[test]
fn a_full_queue_ends_data_exchange_after_every_change_that_it_held() {
    let mut bench = Bench::exchanging(Terms {
        timeout: Duration::from_secs(60),
        ..TERMS
    });
    bench.wires.is_blocked = true;
    let mut expected = Vec::new();
    for number in 1000..u16::MAX {
        if bench.ask(None, &number.to_be_bytes()) == not_active(MASTER) {
            break;
        }
        expected.push(format!("Outputs({:?})", number.to_be_bytes()));
    }
    *expected.last_mut().unwrap() = "Overloaded { slot: 0, generation: 0 }".to_owned();
    bench.wires.is_blocked = false;
    bench.tell(&snapshot(2, &[1, 2]));
    bench.wait(ms(100));
    assert_eq!(bench.heard(), expected);
    assert_eq!(bench.ask(None, &[3, 3]), not_active(MASTER));

    // No master can start it again before the host has made it anew.
    bench.ask(Some(61), &PARAMETERS);
    assert!(bench.heard().is_empty());
    bench.tell(&station(0, SLAVE));
    bench.ask(Some(61), &PARAMETERS);
    assert_eq!(bench.heard().len(), 1);
}

#[test]
fn nothing_is_written_to_a_port_that_is_no_board_of_this_version() {
    let terms = Terms {
        timeout: Duration::from_secs(10),
        ..TERMS
    };
    let hello = FromBoard::Hello(Hello {
        link_version: 2,
        session: 0,
        ending: Ending::PowerOn,
        capacity: 1,
        firmware: "9.9",
    });
    let mut wire = [0; MAX_WIRE];
    for (bytes, error) in [
        (&[][..], LinkError::NoBoard),
        (
            &frame(SLAVE, MASTER, 0x49, None, &[0]),
            LinkError::NotABoard,
        ),
        (encode(0, &hello, &mut wire).unwrap(), LinkError::Version(2)),
    ] {
        let start = Instant::now();
        let mut host = Connection::new(start, terms);
        let mut result = Ok(());
        if !bytes.is_empty() {
            result = host.handle_bytes(start, bytes, |message| panic!("{message:?}"));
        }
        let due = host.poll_timeout();
        assert_eq!(result.and_then(|()| host.handle_timeout(due)), Err(error));
        assert!(host.outgoing().is_empty());
    }
}
