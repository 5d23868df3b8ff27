//! A bad line, a bad link and a bad board.

use std::time::Duration;

use busway_coprocessor::internal::{SelfTest, ToBoard};
use busway_dp::internal::{RATES, Rate};
use busway_profibus::internal::Terms;
use fastrand::Rng;
use rig::master::frame;

use crate::bench::*;
use crate::pico::{MILLISECOND, levels};

const FAST: u32 = 12_000_000;

fn exchanging(baud: u32) -> Bench {
    let mut bench = Bench::new(baud, &[(2, 2)]);
    bench.start_up(0);
    bench
}

fn outputs(bench: &mut Bench) -> Vec<Vec<u8>> {
    bench.wait(2 * MILLISECOND);
    std::mem::take(&mut bench.host.gateways[0].outputs)
}

fn is_answered(bench: &mut Bench) -> bool {
    bench.send(&frame(address(0), 0x49, None, &[]));
    bench.reply().is_some()
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn every_rate_is_answered_2_percent_off() {
    for baud in RATES {
        let mut bench = Bench::new(baud, &[(2, 2)]);
        for error in [0.98, 1.02] {
            bench.bit = bench.pico.bit * error;
            bench.pause = (bench.bit * SYNC_PAUSE as f64) as u64;
            bench.send(&[0xDC, 2, 2]);
            assert!(is_answered(&mut bench), "{baud} baud, bits of {error}");
        }
    }
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn the_search_passes_every_other_rate_in_silence_and_finds_12m_from_tokens() {
    let terms = Terms {
        timeout: Duration::from_secs(2),
        rate: None,
        traffic: false,
    };
    let mut bench = Bench::with(FAST, terms, &[(2, 2)]);
    while bench.host.baud == 0 {
        assert!(bench.pico.now < 2200 * MILLISECOND, "it was not found");
        for _ in 0..4 {
            bench.send(&[0xDC, 2, 2]);
        }
        bench.wait(10 * MILLISECOND);
    }
    assert_eq!(bench.host.baud, FAST);
    assert!(is_answered(&mut bench));
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn the_longest_frames_pass_2_percent_off() {
    for baud in [1_500_000, FAST] {
        let mut bench = Bench::new(baud, &[(244, 244)]);
        bench.start_up(0);
        for error in [0.98, 1.02] {
            bench.bit = bench.pico.bit * error;
            bench.pause = (bench.bit * SYNC_PAUSE as f64) as u64;
            let sent: Vec<Vec<u8>> = [1, 12]
                .map(|first| (first..=255).take(244).collect())
                .into();
            for outputs in &sent {
                assert_eq!(data(&bench.ask(0, None, outputs)).unwrap().len(), 244);
            }
            assert_eq!(outputs(&mut bench), sent);
        }
    }
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn a_request_with_any_wrong_bit_or_cut_anywhere_is_ignored_and_its_retry_answered() {
    let mut bench = exchanging(FAST);
    let length = levels(&frame(address(0), 0x5D, None, &[0, 0])).len();
    for bit in 0..length {
        for is_cut in [false, true] {
            let sent = [bit as u8, 1 + u8::from(is_cut)];
            let request = bench.request(0, None, &sent);
            let mut spoiled = levels(&request);
            if is_cut {
                // The end delimiter's last bits are those of an idle line.
                spoiled.truncate(bit.min(length - 3));
            } else {
                spoiled[bit] = !spoiled[bit];
            }
            bench.put(&spoiled);
            assert_eq!(bench.reply(), None, "bit {bit}");
            bench.send(&request);
            assert!(bench.reply().is_some(), "the retry after bit {bit}");
            assert_eq!(outputs(&mut bench), [sent]);
        }
    }
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn noise_and_requests_without_their_pause_get_no_reply_and_give_no_output() {
    let mut bench = exchanging(FAST);
    let mut rng = Rng::with_seed(1);
    let inner = bench.request(0, None, &[6, 6]);
    for _ in 0..100 {
        let noise: Vec<bool> = (0..rng.usize(1..3000)).map(|_| rng.bool()).collect();
        bench.bit = bench.pico.bit * (0.1 + 3.0 * rng.f64());
        bench.put(&noise);
        bench.bit = bench.pico.bit;
        assert_eq!(bench.reply(), None);
    }
    let outer = frame(NEIGHBOUR, 0x5D, None, &inner);
    for start in 0..7 {
        bench.send(&outer[start..outer.len() - 2]);
        assert_eq!(bench.reply(), None, "a neighbour's data, from byte {start}");
    }
    for idle_bits in [0, 11, 22] {
        bench.put(&[levels(&[0xDC, 2, 2]), vec![true; idle_bits], levels(&inner)].concat());
        assert_eq!(bench.reply(), None, "after {idle_bits} idle bits");
    }
    assert!(outputs(&mut bench).is_empty());
    assert!(is_answered(&mut bench));
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn min_tsdr_is_kept_and_no_reply_comes_once_another_has_begun_to_speak() {
    let mut bench = exchanging(FAST);
    bench.ask(0, SET_PRM, &Bench::parameters(255, &[]));
    for _ in 0..20 {
        assert!(is_answered(&mut bench));
        assert!(bench.delay >= 255.0, "{}", bench.delay);
    }
    let request = levels(&frame(address(0), 0x49, None, &[]));
    for idle_bits in (0..255).step_by(5) {
        let other = levels(&frame(NEIGHBOUR, 0x5D, None, &[0; 30]));
        bench.put(&[request.clone(), vec![true; idle_bits], other].concat());
        assert_eq!(bench.reply(), None);
    }
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn without_a_sound_host_the_board_is_silent_on_the_line() {
    type Spoiler = fn(&mut Bench);
    let spoilers: [(Spoiler, u64); 3] = [
        (|_| {}, 52),
        (|bench| bench.pico.to_usb.extend(b"AT\r\0"), 1),
        (|bench| bench.pico.event = Some("close"), 1),
    ];
    for (case, (spoil, wait_ms)) in spoilers.into_iter().enumerate() {
        let terms = Terms {
            timeout: Duration::from_millis(50),
            rate: Rate::of(FAST),
            traffic: false,
        };
        let mut bench = Bench::with(FAST, terms, &[(2, 2)]);
        bench.start_up(0);
        bench.wait(MILLISECOND);
        assert!(bench.pico.lamp);
        bench.host.is_silent = true;
        spoil(&mut bench);
        bench.wait(wait_ms * MILLISECOND);
        assert!(!is_answered(&mut bench), "case {case}");
    }
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn the_hardware_watchdog_catches_a_loop_that_stands_still() {
    let mut bench = exchanging(FAST);
    bench.wait(150 * MILLISECOND);
    assert!(!bench.pico.watchdog_ran_out);
    bench.host.is_silent = true;
    bench.pico.event = Some("hang");
    bench.wait(101 * MILLISECOND);
    assert!(bench.pico.watchdog_ran_out);
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn the_self_test_sends_nothing_and_finds_a_line_that_is_stuck_low() {
    let mut bench = Bench::new(9600, &[]);
    bench.tell_board(&ToBoard::SelfTest);
    bench.wait(20 * MILLISECOND);
    assert_eq!(bench.host.self_test, Some(SelfTest::Passed));
    bench.tell_board(&ToBoard::SelfTest);
    bench.put(&[false; 200]);
    assert_eq!(bench.host.self_test, Some(SelfTest::LineLow));
}
