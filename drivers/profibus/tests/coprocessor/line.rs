//! The board on its DP line.

use busway_dp::internal::Symbol;
use busway_profibus::internal::Terms;
use proptest::prelude::*;

use crate::bench::*;

const SYNC: u8 = 0x20;
const FREEZE: u8 = 0x08;
const CLEAR: u8 = 0x02;

/// Commands that follow each other with no time for the board to do anything else.
fn commands(commands: &[u8]) -> Vec<Symbol> {
    let mut all = Vec::new();
    for &command in commands {
        all.extend(symbols(&frame(
            127,
            MASTER,
            0x46,
            Some([58, 62]),
            &[command, 0],
        )));
        all.push(Symbol::Pause);
    }
    all
}

#[test]
fn a_verdict_on_older_parameters_does_not_start_data_exchange() {
    let mut bench = Bench::new(TERMS);
    bench.ask(Some(61), &PARAMETERS);
    bench.ask(Some(62), &[0x31]);
    for (answered, is_ready) in [(0, false), (1, false), (2, true)] {
        bench.tell(&snapshot(answered, &[0xAA, 0xBB]));
        assert_eq!(bench.ask(Some(60), &[])[9] == 0, is_ready);
    }
}

#[test]
fn freeze_keeps_the_inputs_of_its_moment_though_a_snapshot_follows_at_once() {
    let mut bench = Bench::exchanging(TERMS);
    bench.wires.symbols.push(Symbol::Pause);
    bench.wires.symbols.extend(commands(&[FREEZE]));
    bench.tell(&snapshot(2, &[3, 4]));
    assert_eq!(bench.ask(None, &[1, 1]), inputs(0x08, &[0xAA, 0xBB]));
    bench.put(&commands(&[FREEZE]));
    assert_eq!(bench.ask(None, &[1, 1]), inputs(0x08, &[3, 4]));
}

#[test]
fn any_number_of_commands_in_a_row_are_obeyed_in_order_before_the_next_request() {
    for operates in 1..40 {
        let mut bench = Bench::exchanging(TERMS);
        bench.put(&commands(&[SYNC]));
        bench.ask(None, &[2, 2]);
        assert!(bench.heard().is_empty());

        let burst = [vec![SYNC | 0x10, CLEAR], vec![0; operates]].concat();
        let request = bench.request(None, &[3, 3]);
        bench.put(&[commands(&burst), symbols(&request)].concat());
        assert_eq!(
            bench.heard(),
            ["Outputs([2, 2])", "Clear", "Outputs([3, 3])"]
        );
    }
}

#[test]
fn an_overtaken_request_is_acted_on_and_its_reply_kept_for_the_retry() {
    let mut bench = Bench::exchanging(TERMS);
    let request = symbols(&bench.request(None, &[2, 2]));
    assert_eq!(bench.put(&[&request[..], &[Symbol::Damaged]].concat()), []);
    assert_eq!(bench.put(&request), inputs(0x08, &[0xAA, 0xBB]));
    bench.wait(ms(10));
    assert_eq!(bench.heard(), ["Outputs([2, 2])"]);
    assert_eq!(bench.dropped_replies, 1);
}

#[test]
fn a_capture_has_each_frame_once_whether_or_not_the_transceiver_echoes() {
    for echoes in [false, true] {
        let mut bench = Bench::exchanging(Terms {
            traffic: true,
            ..TERMS
        });
        let request = frame(SLAVE, MASTER, 0x49, None, &[]);
        let reply = bench.put(&symbols(&request));
        if echoes {
            bench.put(&symbols(&reply));
        }
        bench.put(&symbols(&[0xDC, 2, 2, 0xE5, 0x77]));
        bench.put(&[]);
        let expected = [
            format!("Traffic(Received, {request:?})"),
            format!("Traffic(Sent, {reply:?})"),
            "Traffic(Received, [220, 2, 2])".to_owned(),
            "Traffic(Received, [229])".to_owned(),
            "Traffic(Noise, [119])".to_owned(),
        ];
        assert_eq!(bench.heard(), expected);
    }
}

#[test]
fn only_a_request_that_follows_a_pause_counts_even_right_after_a_sound_frame() {
    let mut bench = Bench::exchanging(TERMS);
    let request = bench.request(None, &[2, 2]);
    assert_eq!(
        bench.put(&symbols(&[&[0xDC, 2, 2], &request[..]].concat())),
        []
    );
    assert!(bench.heard().is_empty());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn after_anything_only_a_request_that_follows_a_pause_is_answered(
        noise in prop::collection::vec(
            prop_oneof![
                1 => Just(Symbol::Damaged),
                1 => Just(Symbol::Pause),
                4 => prop::sample::select(&[0x10, 0x68, 0xA2, 0xDC, 0xE5, 0x16, 3][..]).prop_map(Symbol::Byte),
                8 => any::<u8>().prop_map(Symbol::Byte),
            ],
            0..600,
        ),
        last: u8,
    ) {
        let mut bench = Bench::exchanging(TERMS);
        let request = symbols(&bench.request(None, &[2, 2]));
        prop_assert_eq!(bench.put(&[noise, symbols(&[last]), request.clone()].concat()), []);
        prop_assert!(bench.heard().is_empty());
        prop_assert_eq!(bench.put(&request), inputs(0x08, &[0xAA, 0xBB]));
    }
}
