//! The responder never panics or spins, sends only whole frames, and passes on outputs of the right length.

#![no_main]

use std::time::Instant;

use busway_core::role::{Identity, Report, Snapshot, Station, StationAddress, Verdict};
use busway_profibus::internal::{Gateways, Note, Parsed, Rate, Responder, Telegram, parse};

struct Accepting;

impl Gateways for Accepting {
    fn snapshot(&mut self, _: StationAddress) -> Snapshot {
        Snapshot::new(Verdict::Accepted, &[7; 244], 2, &[1; 62], true)
    }

    fn report(&mut self, _: StationAddress, report: Report<'_>) {
        assert!(!matches!(report, Report::Outputs(outputs) if outputs.len() != 2));
    }

    fn note(&mut self, _: Note<'_>) {}
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut now = Instant::now();
    let mut responder = Responder::new(
        now,
        Rate::of(19_200).filter(|_| input.len().is_multiple_of(2)),
        None,
    );
    let mut identity = Identity::default();
    (identity.fail_safe, identity.sync, identity.freeze) = (true, true, true);
    responder.set_stations(vec![Station::new(
        StationAddress::new(1).unwrap(),
        "g",
        identity,
    )]);
    for step in busway_fuzz::script(input) {
        let end = now + step.pause;
        while let Some(due) = responder.poll_timeout().filter(|&due| due <= end) {
            now = now.max(due);
            if let Some(reply) = responder.poll_transmit(now, &mut Accepting) {
                assert!(
                    matches!(parse(reply.bytes()), Parsed::Whole(_, length) if length == reply.bytes().len())
                );
            }
            responder.handle_timeout(now, &mut Accepting);
            assert!(
                responder.waiting_since().is_some()
                    || responder.poll_timeout().is_none_or(|due| due > now),
                "a shell would spin"
            );
        }
        now = end;
        if step.damaged {
            responder.handle_damage(now, &mut Accepting);
        }
        match *step.bytes {
            [to, from, control, sap, ref data @ ..] if step.framed => {
                let dsap = (sap < 64).then_some(sap);
                responder.handle_bytes(
                    now,
                    &Telegram {
                        to: to & 127,
                        from: from & 3,
                        control,
                        dsap,
                        ssap: dsap.map(|_| 62),
                        data,
                    }
                    .encode(),
                    &mut Accepting,
                );
            }
            _ => responder.handle_bytes(now, step.bytes, &mut Accepting),
        }
    }
});
