use busway_profibus::internal::{Frame, Framer, Piece, Rate, Telegram, Time};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::bench::*;

/// Bytes that often look like the start of a frame.
fn noise() -> impl Strategy<Value = Vec<u8>> {
    vec(
        prop_oneof![
            any::<u8>(),
            proptest::sample::select(&[0x10, 0x68, 0xA2, 0xDC, 0xE5, 0x16, 5, SLAVE][..])
        ],
        0..1500,
    )
}

proptest! {
    #[test]
    fn any_telegram_survives_encoding_and_any_cut(
        (to, from, control) in (0..128_u8, 0..128_u8, any::<u8>()),
        saps in any::<(Option<u8>, Option<u8>)>(),
        data in vec(any::<u8>(), 0..=244),
        cut in any::<prop::sample::Index>(),
    ) {
        let telegram = Telegram { to, from, control, dsap: saps.0, ssap: saps.1, data: &data };
        let (bytes, now) = (telegram.encode(), Time(0));
        let mut framer = Framer::new(Rate::SLOWEST);
        let (first, second) = bytes.split_at(cut.index(bytes.len()));
        framer.push(now, first);
        prop_assert_eq!(framer.next(now), None);
        framer.push(now, second);
        prop_assert_eq!(framer.next(now), Some(Piece::Frame { frame: Frame::Telegram(telegram), bytes: &bytes, overtaken: false }));
    }

    #[test]
    fn after_any_noise_and_a_silence_the_station_answers(bursts in vec((noise(), 0..10_u64), 0..6)) {
        let mut bench = Bench::new();
        for (bytes, pause) in bursts {
            bench.feed(&bytes);
            bench.wait(ms(pause));
        }
        bench.wait(ms(100));
        prop_assert_eq!(bench.send(&frame(SLAVE, MASTER, 0x49, None, &[])), frame(MASTER, SLAVE, 0, None, &[]));
    }

    #[test]
    fn any_request_gets_one_valid_reply_and_outputs_have_their_length(
        requests in vec((1..4_u8, proptest::option::of(54..63_u8), vec(any::<u8>(), 0..9)), 0..40),
    ) {
        let mut bench = Bench::exchanging();
        for (master, sap, data) in requests {
            let request = bench.request(master, sap, &data);
            bench.feed(&request);
            let reply = bench.wait(ms(20));
            let mut framer = Framer::new(Rate::SLOWEST);
            framer.push(Time(0), &reply);
            let whole = matches!(framer.next(Time(0)), Some(Piece::Frame { bytes, .. }) if bytes == reply);
            prop_assert!(whole);
            for report in bench.reports().iter().filter(|report| report.starts_with("Outputs")) {
                prop_assert_eq!((master, data.len(), report), (MASTER, 2, &format!("Outputs({data:?})")));
            }
        }
    }
}
