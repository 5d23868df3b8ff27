//! Framing on a real line: pieces, noise, tokens and neighbours.

use crate::bench::*;

fn answer() -> Vec<u8> {
    inputs(0x08, &[0xAA, 0xBB])
}

/// A neighbour's frame whose data is a valid request to us, and where that request lies in it.
fn trojan(bench: &mut Bench) -> (Vec<u8>, std::ops::Range<usize>) {
    let inner = bench.request(MASTER, None, &[6, 6]);
    (
        frame(9, MASTER, 0x5D, None, &[&inner[..], &[1, 2, 3]].concat()),
        7..7 + inner.len(),
    )
}

#[test]
fn a_request_cut_anywhere_with_a_20_ms_pause_is_answered() {
    for cut in 1..11 {
        let mut bench = Bench::exchanging();
        let request = bench.request(MASTER, None, &[1, 2]);
        bench.feed(&request[..cut]);
        assert_eq!(bench.wait(ms(20)), []);
        assert_eq!(bench.send(&request[cut..]), answer());
    }
}

#[test]
fn sd3_is_understood() {
    let mut bench = Bench::exchanging();
    bench.behind.output_len = 8;
    let request = bench.request(MASTER, None, &[1, 2, 3, 4, 5, 6, 7, 8]);
    assert_eq!(bench.send(&[&[0xA2], &request[4..]].concat()), answer());
    assert_eq!(bench.reports(), ["Outputs([1, 2, 3, 4, 5, 6, 7, 8])"]);
}

#[test]
fn tokens_neighbours_and_our_own_echo_are_stepped_over() {
    let mut bench = Bench::exchanging();
    let others = [
        vec![0xDC, SLAVE, MASTER],
        frame(9, MASTER, 0x5D, None, &[0x10; 30]),
        vec![0xE5],
        answer(),
        frame(SLAVE, 9, 0x08, None, &[7, 7]),
    ];
    let request = bench.request(MASTER, None, &[1, 2]);
    assert_eq!(bench.send(&[others.concat(), request].concat()), answer());
    assert_eq!(
        (bench.behind.noise, bench.reports()),
        (0, vec!["Outputs([1, 2])".to_owned()])
    );
}

#[test]
fn a_broadcast_is_never_answered() {
    let mut bench = Bench::exchanging();
    for request in [
        frame(127, MASTER, 0x49, None, &[]),
        frame(127, MASTER, 0x5D, Some([60, 62]), &[]),
        frame(SLAVE, 127, 0x49, None, &[]),
    ] {
        assert_eq!(bench.send(&request), []);
    }
}

#[test]
fn a_request_inside_a_neighbours_frame_is_never_acted_on_however_it_is_cut() {
    for first in 1..23 {
        for second in first..23 {
            let mut bench = Bench::exchanging();
            let (outer, _) = trojan(&mut bench);
            for piece in [&outer[..first], &outer[first..second], &outer[second..]] {
                bench.feed(piece);
                assert_eq!(bench.wait(ms(20)), []);
            }
            assert_eq!((bench.wait(ms(100)), bench.reports()), (vec![], vec![]));
        }
    }
}

#[test]
fn nor_when_any_byte_around_it_is_corrupt_and_bytes_come_one_by_one() {
    for byte_by_byte in [false, true] {
        for spoiled in 0..23 {
            let mut bench = Bench::exchanging();
            let (mut outer, inner) = trojan(&mut bench);
            outer[spoiled] ^= if inner.contains(&spoiled) { 0 } else { 0x41 };
            for piece in outer.chunks(if byte_by_byte { 1 } else { 99 }) {
                bench.feed(piece);
                assert_eq!(bench.wait(std::time::Duration::from_micros(573)), []);
            }
            assert_eq!(
                (bench.wait(ms(100)), bench.reports()),
                (vec![], vec![]),
                "byte {spoiled}"
            );
        }
    }
}

#[test]
fn noise_is_counted_and_the_next_request_is_answered() {
    for (noise, pause) in [
        (&[0x00][..], 0),
        (&[0xFF, 0x00], 0),
        (&[0x55, 0x16, 0x03], 0),
        (&[0x55, 0x68, 0x01], 5),
        (&[0x68, 99, 99, 0x68, 1], 70),
    ] {
        let mut bench = Bench::exchanging();
        bench.feed(noise);
        bench.wait(ms(pause));
        assert_eq!(bench.exchange(&[1, 2]), answer(), "{noise:02X?}");
        assert_eq!(bench.behind.noise, noise.len());
    }
}

#[test]
fn a_corrupt_or_damaged_request_is_ignored_and_its_retry_answered() {
    for spoiled in 0..11 {
        for parity in [false, true] {
            let mut bench = Bench::exchanging();
            let request = bench.request(MASTER, None, &[1, 2]);
            bench.feed(&request[..spoiled]);
            match parity {
                true => bench.responder.handle_damage(bench.now, &mut bench.behind),
                false => bench.feed(&[request[spoiled] ^ 0x04]),
            }
            assert_eq!(
                (bench.send(&request[spoiled + 1..]), bench.reports()),
                (vec![], vec![])
            );
            assert_eq!(bench.send(&request), answer(), "byte {spoiled}");
        }
    }
}

#[test]
fn a_cut_off_request_is_not_filled_up_by_the_next_frame() {
    let poll = frame(9, MASTER, 0x49, None, &[]);
    for first in 0..=255 {
        let mut bench = Bench::exchanging();
        bench.behind.output_len = 5;
        let request = bench.request(MASTER, None, &[first, 0, 0, 0, 0]);
        bench.send(&request[..request.len() - poll.len()]);
        assert_eq!((bench.send(&poll), bench.reports()), (vec![], vec![]));
    }
}

/// A station in data exchange at 187500 baud, and a neighbour's reply that ends after `data`.
fn after_a_cut_reply(data: impl Fn(&mut Bench) -> Vec<u8>) -> Bench {
    let stations = vec![station(SLAVE, |_| {})];
    let mut bench = Bench::with(Some(187_500), None, stations).started(&PARAMETERS);
    let header = [0x68, 0xF7, 0xF7, 0x68, MASTER, 9, 0x08];
    let cut = [&header[..], &data(&mut bench)].concat();
    assert_eq!(bench.send(&cut), []);
    bench
}

#[test]
fn after_a_neighbours_cut_frame_a_request_is_answered_at_its_second_try() {
    for length in 0..235 {
        for between in [&[][..], &[0xDC, MASTER, MASTER]] {
            let mut bench = after_a_cut_reply(|_| vec![0x55; length]);
            let request = bench.request(MASTER, None, &[1, 2]);
            if bench.send(&request) != answer() {
                bench.send(between);
                assert_eq!(bench.send(&request), answer(), "{length} bytes");
            }
            assert_eq!(bench.reports(), ["Outputs([1, 2])"]);
        }
    }
}

#[test]
fn also_when_each_try_shares_its_read_with_a_token() {
    let mut bench = after_a_cut_reply(|_| vec![0x55; 10]);
    let request = bench.request(MASTER, None, &[1, 2]);
    let read = [&[0xDC, MASTER, MASTER], &request[..]].concat();
    assert_eq!(bench.send(&read), []);
    assert_eq!(bench.send(&read), answer());
}

#[test]
fn a_neighbours_data_that_holds_a_request_twice_is_not_taken_for_a_retry() {
    let stations = vec![station(SLAVE, |_| {})];
    let mut bench = Bench::with(Some(187_500), None, stations).started(&PARAMETERS);
    let inner = bench.request(MASTER, None, &[6, 6]);
    let data = [&[0; 5], &inner.repeat(2)[..], &[0; 5]].concat();
    let outer = frame(MASTER, 9, 0x08, None, &data);
    let (head, rest) = outer.split_at(7 + 5 + inner.len());
    let (second, tail) = rest.split_at(inner.len());
    for piece in [head, second, tail] {
        bench.feed(piece);
        assert_eq!(bench.wait(ms(3)), []);
    }
    assert_eq!((bench.wait(ms(100)), bench.reports()), (vec![], vec![]));
}

#[test]
fn after_a_cut_frame_and_a_request_to_another_station_the_first_try_is_answered() {
    let mut bench = after_a_cut_reply(|_| vec![0x55; 10]);
    bench.send(&frame(11, MASTER, 0x5D, None, &[7]));
    assert_eq!(bench.exchange(&[1, 2]), answer());
}

#[test]
fn a_request_at_the_end_of_a_neighbours_cut_frame_is_never_acted_on() {
    for line_stays_silent in [false, true] {
        let mut bench = after_a_cut_reply(|bench| bench.request(MASTER, None, &[6, 6]));
        if !line_stays_silent {
            for _ in 0..3 {
                bench.send(&frame(11, MASTER, 0x49, None, &[]));
            }
        }
        assert_eq!(bench.wait(ms(100)), []);
        assert!(bench.reports().is_empty());
    }
}

#[test]
fn requests_in_a_neighbours_data_are_not_acted_on_when_a_fifo_hands_them_over_one_by_one() {
    let mut bench = Bench::exchanging();
    let inner = bench.request(MASTER, None, &[6, 6]);
    let outer = frame(MASTER, 9, 0x08, None, &inner.repeat(4));
    let (header, data) = outer.split_at(7);
    bench.feed(header);
    for piece in data.chunks(inner.len()) {
        // The time that these characters take at 19200 baud.
        assert_eq!(bench.wait(ms(7)), []);
        bench.feed(piece);
    }
    assert_eq!(bench.wait(ms(100)), []);
    assert!(bench.reports().is_empty());
}
