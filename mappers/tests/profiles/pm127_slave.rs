use busway_core::role::{Failure, Reply, Verdict};

use crate::bench::*;

/// Inputs: status, 1 word, 8 coils, 2 words, 8 coils. Outputs: 16 bits, 1 word, 2 words.
fn slave(more: &str) -> Bench {
    let mut bench = Bench::new("pm-127-slave", more);
    for module in [
        "Status",
        "1 Word Input (4xxxx)",
        "8 Bits Input (0xxxx)",
        "16 Bits Output (1xxxx)",
        "2 Words Input (4xxxx) Consistent",
        "1 Word Output (3xxxx)",
        "8 Bits Input (0xxxx)",
        "2 Words Output (3xxxx)",
    ] {
        bench.add(module, &[]);
    }
    bench
}

impl Bench {
    pub(crate) fn serve(
        &mut self,
        bus: usize,
        (function, start, count): (u8, u16, u16),
        data: &[u8],
    ) -> Reply {
        self.gateway
            .serve(self.now, bus, access(function, start, count), data)
    }
}

#[test]
fn the_modbus_side_is_silent_until_parameterised_and_then_listens_as_told() {
    let mut bench = slave("");
    assert_eq!(
        (
            bench.gateway.listener(bench.now, 0),
            bench.serve(0, (3, 0, 1), &[])
        ),
        (None, Reply::Failed(Failure::Unavailable))
    );
    bench
        .set(&[
            ("Slave Address", "17"),
            ("Baudrate (bps)", "300"),
            ("Transmission Mode", "ASCII"),
        ])
        .start()
        .lose();
    let listener = bench.gateway.listener(bench.now, 0).unwrap();
    assert_eq!(
        (listener.slave, listener.line.unwrap().to_string().as_str()),
        (17, "300 8N1 ASCII")
    );
    bench
        .set(&[("Slave Address", "248")])
        .assert_refused(Verdict::BadParameters, &["Slave Address"]);
    assert_eq!(bench.gateway.listener(bench.now, 0), None);
}

#[test]
fn writes_reach_the_inputs_across_modules_and_read_back() {
    let mut bench = slave("");
    bench.start();
    for (request, data) in [
        ((16, 0, 2), &[1, 2, 3, 4][..]),
        ((6, 2, 1), &[5, 6]),
        ((15, 6, 4), &[0b1011]),
        ((5, 15, 1), &[1]),
    ] {
        assert_eq!(bench.serve(0, request, data), Reply::Written);
    }
    assert_eq!(
        bench.inputs(),
        [4, 1, 2, 0b1100_0000, 3, 4, 5, 6, 0b1000_0010]
    );
    assert_eq!(
        bench.serve(0, (3, 0, 3), &[]),
        Reply::registers(&[0x0102, 0x0304, 0x0506])
    );
    assert_eq!(bench.serve(0, (1, 7, 9), &[]), Reply::Data(vec![0b101, 1]));
}

#[test]
fn outputs_are_read_across_modules() {
    let mut bench = slave("");
    assert_eq!(
        bench.start().serve(0, (4, 0, 3), &[]),
        Reply::registers(&[0, 0, 0])
    );
    bench.output(0, &[0x80, 0x01, 0, 1, 0, 2, 0, 3]);
    assert_eq!(
        (
            bench.serve(0, (4, 0, 3), &[]),
            bench.serve(0, (2, 7, 3), &[])
        ),
        (Reply::registers(&[1, 2, 3]), Reply::Data(vec![0b011]))
    );
}

#[test]
fn a_request_outside_its_area_gets_exception_2_and_changes_nothing() {
    let mut bench = slave("");
    bench.start();
    for (request, data) in [
        ((16, 2, 2), &[9; 4][..]),
        ((6, 3, 1), &[9; 2]),
        ((15, 15, 2), &[3]),
        ((1, 16, 1), &[]),
        ((2, 0, 17), &[]),
        ((4, 3, 1), &[]),
    ] {
        assert_eq!(
            bench.serve(0, request, data),
            Reply::Failed(Failure::ILLEGAL_ADDRESS)
        );
    }
    assert_eq!(bench.inputs(), [0; 9]);
}

#[test]
fn the_status_counts_correct_requests_and_wraps() {
    let mut bench = slave("");
    bench.start();
    (0..258).for_each(|_| _ = bench.serve(0, (4, 0, 1), &[]));
    assert_eq!(bench.inputs()[0], 2);
}

#[test]
fn without_a_controller_the_outputs_follow_the_safe_state() {
    for (more, expected) in [("", 0), ("safe_state = \"hold\"", 7)] {
        for lose in [Bench::clear, Bench::lose] {
            assert_eq!(
                lose(slave(more).start().output(2, &[0, 7])).serve(0, (4, 0, 1), &[]),
                Reply::registers(&[expected])
            );
        }
    }
}

#[test]
fn what_the_master_wrote_survives_a_plc_restart_and_not_another_layout() {
    let mut bench = slave("");
    bench.start().serve(0, (6, 0, 1), &[1, 2]);
    assert_eq!(bench.lose().start().inputs()[1..3], [1, 2]);
    assert_eq!(
        bench.add("1 Word Input (4xxxx)", &[]).start().inputs()[1..3],
        [0, 0]
    );
}

#[test]
fn every_module_is_known_and_more_than_244_bytes_are_refused_by_slot() {
    let site = load(&site_text("pm-127-slave", ""), &[]).unwrap();
    let description = site.gateways[0].blueprint.describe();
    assert_eq!(
        (
            description.warnings.len(),
            description.sections[3].rows.len() - 1
        ),
        (0, 1 + 2 * 16 + 2 * (64 + 15))
    );
    Bench::of(&site)
        .add("64 Words Output (3xxxx)", &[])
        .add("59 Words Output (3xxxx)", &[])
        .assert_refused(Verdict::BadConfiguration, &["slot 2", "246"]);
}
