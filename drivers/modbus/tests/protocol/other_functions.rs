//! The master, with functions beyond the eight of a scan.

use busway_core::role::{Access, Failure, Reply, Request};

use crate::bench::*;

fn other(pdu: &str) -> Request {
    Request::new(1, Access::OTHER, hex(pdu), ms(300))
}

#[test]
fn a_reply_of_a_standard_function_ends_with_its_last_byte_wherever_it_is_cut() {
    for (request, reply) in [
        ("07", "07 6D"),
        ("08 00 00 A5 37", "08 00 00 A5 37"),
        ("0B", "0B FF FF 01 08"),
        ("11", "11 02 42 FF"),
        ("16 00 04 00 F2 00 25", "16 00 04 00 F2 00 25"),
        ("17 00 03 00 01 00 0E 00 01 02 00 FF", "17 02 00 FE"),
        ("18 04 DE", "18 00 04 00 01 12 84"),
        ("2B 0E 01 00", "2B 0E 01 01 00 00 02 00 02 41 42 01 01 43"),
    ] {
        let frame = rtu(&format!("01 {reply}"));
        for cut in 1..frame.len() {
            let mut bench = MasterBench::new();
            assert_eq!(bench.ask(&other(request)), rtu(&format!("01 {request}")));
            bench.feed(&frame[..cut]);
            bench.wait(ms(20));
            bench.feed(&frame[cut..]);
            let fed = bench.now;
            assert_eq!(bench.result(), Reply::Data(hex(reply)));
            assert_eq!(bench.now, fed);
        }
    }
}

#[test]
fn a_makers_own_reply_is_whole_even_if_a_part_of_it_has_a_sound_checksum() {
    // Where a checksum's last byte is zero, the frame without that byte is sound too.
    let pdu = (0..=255).map(|byte| format!("41 07 {byte:02X}"));
    let pdu = pdu
        .into_iter()
        .find(|pdu| rtu(&format!("01 {pdu}")).ends_with(&[0]))
        .unwrap();
    let frame = rtu(&format!("01 {pdu}"));
    let mut bench = MasterBench::new();
    bench.ask(&other("41"));
    bench.feed(&frame[..frame.len() - 1]);
    bench.wait(ms(16));
    bench.feed(&[0]);
    assert_eq!(bench.result(), Reply::Data(hex(&pdu)));
}

#[test]
fn an_exception_and_a_broken_reply_are_told_apart() {
    let refused = MasterBench::new().transact(&other("41"), &rtu("01 C1 01"));
    assert_eq!(refused, Reply::Failed(Failure::ILLEGAL_FUNCTION));
    let broken = MasterBench::new().transact(&other("41"), &hex("01 41 01 02 03 04"));
    assert_eq!(broken, Reply::Failed(Failure::Incomplete));
}

#[test]
fn a_late_reply_is_not_taken_for_the_next_request_of_its_function() {
    let mut bench = MasterBench::new();
    bench.ask(&other("41 01"));
    assert_eq!(bench.result(), Reply::Failed(Failure::Timeout));
    let failed = bench.now;
    bench.ask(&other("41 02"));
    assert!(bench.now >= failed + ms(300));
}
