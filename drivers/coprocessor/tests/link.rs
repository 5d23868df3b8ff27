//! The link's frames and messages, as another board would have to make them.

use busway_coprocessor::internal::*;
use busway_dp::internal::{Departure, Description, Report, Verdict};
use proptest::prelude::*;
use serde::Serialize;

fn wire(sequence: u8, message: &impl Serialize) -> Vec<u8> {
    encode(sequence, message, &mut [0; MAX_WIRE])
        .unwrap()
        .to_vec()
}

fn bytes_of(message: &impl Serialize) -> Vec<u8> {
    let mut frames = decode(&wire(0, message), 64);
    frames.remove(0).unwrap().1
}

fn decode(stream: &[u8], piece: usize) -> Vec<Result<(u8, Vec<u8>), Garbled>> {
    let mut decoder = Decoder::default();
    let mut frames = Vec::new();
    for mut bytes in stream.chunks(piece) {
        while let Some(frame) = decoder.pull(&mut bytes) {
            frames.push(frame.map(|(sequence, message)| (sequence, message.to_vec())));
        }
    }
    frames
}

#[test]
fn a_frame_is_as_the_specification_shows_it() {
    // The CRC is from Python's zlib.crc32.
    let ping = ToBoard::Ping { statistics: false };
    assert_eq!(
        wire(1, &ping),
        [0x03, 0x01, 0x02, 0x05, 0xA7, 0xD1, 0xB5, 0xCC, 0x00]
    );
}

#[test]
fn the_hosts_messages_keep_their_bytes() {
    let session = Session {
        id: 7,
        timeout_ms: 500,
        baud: 9600,
        traffic: true,
    };
    let station = ToBoard::Station {
        slot: 1,
        generation: 2,
        description: Description {
            address: 23,
            ident: 0x1234,
            fail_safe: true,
            sync: false,
            freeze: true,
            watchdog_base_1ms: false,
            max_tsdr: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
            configuration: &[0x31],
        },
    };
    let snapshot = StationSnapshot {
        slot: 1,
        answered: 2,
        verdict: Verdict::BadConfiguration,
        alarm: true,
        output_len: 5,
        inputs: &[6, 7],
        diagnosis: &[8],
    };
    let messages: [(ToBoard<'_>, &[u8]); 6] = [
        (ToBoard::Start(session), &[0, 7, 0xF4, 3, 0x80, 75, 1]),
        (ToBoard::Stop, &[1]),
        (
            station,
            &[
                3, 1, 2, 23, 20, 1, 0, 2, 0, 3, 0, 4, 0, 5, 0, 6, 0, 7, 0, 8, 0, 9, 0, 10, 0, 1,
                0x31, 0xB4, 36, 1, 0, 1, 0,
            ],
        ),
        (ToBoard::Remove { slot: 9 }, &[4, 9]),
        (
            ToBoard::Snapshot(snapshot),
            &[5, 1, 2, 0, 0, 0, 4, 1, 5, 2, 6, 7, 1, 8],
        ),
        (ToBoard::SelfTest, &[6]),
    ];
    for (message, bytes) in messages {
        assert_eq!(bytes_of(&message), bytes);
        assert_eq!(read(bytes), Some(message));
    }
}

#[test]
fn the_boards_messages_keep_their_bytes() {
    let hello = Hello {
        link_version: LINK_VERSION,
        session: 7,
        ending: Ending::Garbage,
        capacity: 16,
        firmware: "1",
    };
    let report = |report| FromBoard::Report {
        slot: 1,
        generation: 2,
        report,
    };
    let summary = Summary {
        count: 7,
        sum: 8,
        least: 9,
        most: 10,
    };
    let counters = Counters {
        received_bytes: 1,
        sent_bytes: 2,
        dropped_bytes: 3,
        dropped_replies: 4,
        late_replies: 5,
        lost_traffic: 6,
        turnarounds: summary,
    };
    let of_station = FromBoard::StationCounters {
        slot: 1,
        generation: 2,
        retries: 3,
        cycles: summary,
    };
    let overloaded = FromBoard::Overloaded {
        slot: 1,
        generation: 2,
    };
    let messages: [(FromBoard<'_>, &[u8]); 15] = [
        (FromBoard::Hello(hello), &[0, 1, 7, 4, 16, 1, b'1']),
        (FromBoard::Pong, &[1]),
        (FromBoard::Rate(9600), &[2, 0x80, 75]),
        (
            report(Report::Parameters {
                data: &[9],
                ident: 8,
            }),
            &[3, 1, 2, 0, 1, 9, 8],
        ),
        (report(Report::Configuration(&[9])), &[3, 1, 2, 1, 1, 9]),
        (report(Report::Entered), &[3, 1, 2, 2]),
        (report(Report::Outputs(&[9])), &[3, 1, 2, 3, 1, 9]),
        (report(Report::Clear), &[3, 1, 2, 4]),
        (report(Report::Left(Departure::LinkDown)), &[3, 1, 2, 5, 5]),
        (report(Report::Watchdog(true)), &[3, 1, 2, 6, 1]),
        (overloaded, &[4, 1, 2]),
        (
            FromBoard::Counters(counters),
            &[5, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
        ),
        (of_station, &[6, 1, 2, 3, 7, 8, 9, 10]),
        (FromBoard::Traffic(TrafficKind::Noise, &[9]), &[7, 2, 1, 9]),
        (FromBoard::SelfTest(SelfTest::LineLow), &[8, 3]),
    ];
    for (message, bytes) in messages {
        assert_eq!(bytes_of(&message), bytes);
        assert_eq!(read(bytes), Some(message));
    }
}

/// Bytes with runs of every length between their zeros.
fn contents() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![300 => 1..=255_u8, 1 => Just(0)];
    prop_oneof![
        prop::collection::vec(byte, 0..310),
        prop::collection::vec(0..3_u8, 0..310)
    ]
}

proptest! {
    #[test]
    fn frames_agree_with_another_implementation_of_cobs(data in contents(), piece in 1..70_usize) {
        let message = FromBoard::Traffic(TrafficKind::Sent, &data);
        let ours = wire(9, &message);
        let content = cobs::decode_vec(&ours[..ours.len() - 1]).unwrap();
        prop_assert_eq!(read(&content[1..content.len() - 4]), Some(message));

        let theirs = [cobs::encode_vec(&content), vec![0]].concat();
        let expected = Ok((9, bytes_of(&message)));
        prop_assert_eq!(decode(&[ours, theirs].concat(), piece), [expected.clone(), expected]);
    }

    #[test]
    fn a_damaged_frame_is_never_taken_and_the_next_one_is(
        data in contents(),
        at: prop::sample::Index,
        flip in 1..=255_u8,
    ) {
        let mut stream = wire(1, &FromBoard::Traffic(TrafficKind::Sent, &data));
        let at = at.index(stream.len() - 1);
        stream[at] ^= flip;
        stream.extend(wire(2, &FromBoard::Pong));
        let frames = decode(&stream, 16);
        prop_assert!(frames[0].is_err());
        prop_assert_eq!(frames.into_iter().flatten().collect::<Vec<_>>(), [(2, vec![1])]);
    }

    #[test]
    fn after_any_garbage_a_zero_brings_it_back_in_step(garbage in prop::collection::vec(any::<u8>(), 0..2000)) {
        let stream = [garbage, vec![0], wire(2, &FromBoard::Pong)].concat();
        prop_assert_eq!(decode(&stream, 16).pop(), Some(Ok((2, vec![1]))));
    }
}
