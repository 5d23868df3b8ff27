//! What real devices do, and what `native` makes of it.

use busway_core::role::{Access, Failure};

use crate::bench::*;

/// A gateway with one device `d`, slave 1, whose map has these columns after `name,address,type`.
fn device(columns: &str, rows: &str, settings: &str) -> Bench {
    let text = site_text(
        "native",
        &format!("[gateway.g.device.d]\nslave = 1\nmap = 'm.csv'\n{settings}"),
    );
    let map = format!("name,address,type{columns}\n{rows}");
    let mut bench = Bench::of(&load(&text, &[("m.csv", map.as_bytes())]).unwrap());
    bench.start();
    bench
}

fn registers(addresses: impl Iterator<Item = usize>, settings: &str) -> Bench {
    let rows: String = addresses
        .map(|address| format!("p{address},holding:{address},u16\n"))
        .collect();
    device("", &rows, settings)
}

impl Bench {
    fn quirk(&mut self, quirk: impl FnMut(Access) -> Option<Failure> + 'static) -> &mut Self {
        self.devices.quirk = Some(Box::new(quirk));
        self
    }

    fn is_all_good(&mut self) -> bool {
        self.points().iter().all(|point| point.ends_with(" good"))
    }

    fn requests_in_ten_seconds(&mut self) -> usize {
        self.traffic();
        self.run(10_000).traffic().len()
    }
}

#[test]
fn the_value_that_means_none_turns_its_point_bad() {
    let rows = "a,holding:0,i16,0x8000,0.1,\nb,holding:1,i16,32768,,\nc,holding:2,i32,-2147483648,,CDAB\n\
                d,holding:4,u32,0xFFFFFFFF,,\ne,holding:6,f32,-999.5,,\n";
    let mut bench = device(",invalid,scale,order", rows, "");
    bench
        .devices
        .set(1, 0, &[0x8001, 1, 0x8000, 0, 0xFFFF, 0xFFFE, 0x3F80, 0]);
    let good = [
        "d.a -3276.7",
        "d.b 1",
        "d.c 32768",
        "d.d 4294967294",
        "d.e 1",
    ];
    assert_eq!(
        bench.run(100).points(),
        good.map(|point| format!("{point} good"))
    );
    bench.devices.set(
        1,
        0,
        &[0x8000, 0x8000, 0, 0x8000, 0xFFFF, 0xFFFF, 0xC479, 0xE000],
    );
    assert_eq!(
        bench.run(1000).points(),
        good.map(|point| format!("{point} bad"))
    );
}

const SUNSPEC: &str =
    "amps,holding:0,u16,amps_sf,\nother,holding:1,u16,,\namps_sf,holding:60,i16,,10s\n";

#[test]
fn a_power_of_ten_comes_in_the_same_read_as_its_value() {
    let mut bench = device(",scale_from,period", SUNSPEC, "only = ['amps']");
    for (raw, power, shown) in [
        (253, -1, "25.3 good"),
        (3, 2, "300 good"),
        (7, i16::MIN, "300 bad"),
    ] {
        bench.devices.set(1, 0, &[raw]);
        bench.devices.set(1, 60, &[power as u16]);
        assert_eq!(bench.run(1000).points()[0], format!("d.amps {shown}"));
    }
    assert_eq!(bench.traffic()[..2], ["1 f3 0+61", "1 f3 60+1"]);
}

#[test]
fn a_power_of_ten_that_no_read_can_bring_along_is_taken_from_its_point() {
    let mut limited = device(",scale_from,period", SUNSPEC, "max_registers = 40");
    let mut holed = device(",scale_from,period", SUNSPEC, "");
    holed.devices.holes.insert(30);
    for bench in [&mut limited, &mut holed] {
        bench.devices.set(1, 60, &[-2_i16 as u16]);
        assert_eq!(bench.run(2500).points()[0], "d.amps 10 good");
        // The same 10 A in other steps, changed at any moment.
        for (raw, power) in [(100, -1), (10, 0), (1000, -2)]
            .into_iter()
            .cycle()
            .take(30)
        {
            bench.devices.set(1, 0, &[raw]);
            bench.devices.set(1, 60, &[power as i16 as u16]);
            for _ in 0..347 {
                assert!(bench.run(TRANSACTION).points()[0].starts_with("d.amps 10 "));
            }
        }
        bench.devices.holes.insert(60);
        assert_eq!(bench.run(12_000).points()[0], "d.amps 10 bad");
    }
}

#[test]
fn bytes_bit_fields_and_bcd_are_read() {
    let rows = "low,holding:0.0,u8,\nhigh,holding:0.8,i8,\nfield,holding:0.4,u3,\nswapped,holding:0.0,u8,BA\n\
                hour,holding:1.8,bcd8,\ncount,holding:1,bcd32,\nbroken,holding:0,bcd16,\n";
    let mut bench = device(",order", rows, "");
    bench.devices.set(1, 0, &[0xFE5A, 0x1234, 0x5678]);
    let values = [
        "low 90 good",
        "high -2 good",
        "field 5 good",
        "swapped 254 good",
        "hour 12 good",
        "count 12345678 good",
        "broken  bad",
    ];
    assert_eq!(
        bench.run(100).points(),
        values.map(|value| format!("d.{value}"))
    );
}

#[test]
fn a_part_of_a_register_is_written_without_its_neighbours_and_only_if_it_fits() {
    let mut bench = device(
        ",access",
        "field,holding:0.4,i4,write\ncode,holding:1,bcd16,write\n",
        "",
    );
    bench.devices.set(1, 0, &[0xA00B]);
    let outputs = |field: i16, code: u16| [field.to_be_bytes(), code.to_be_bytes()].concat();
    assert_eq!(
        bench.output(0, &outputs(-2, 1234)).run(100).writes(),
        ["1 f6 0+1 A0EB", "1 f6 1+1 1234"]
    );
    assert!(
        bench
            .output(0, &outputs(8, 10_000))
            .run(100)
            .writes()
            .is_empty()
    );
    assert_eq!(bench.points(), ["d.field -2 bad", "d.code 1234 bad"]);
}

const OUTPUTS: &str = "speed,holding:0,u16,write\nrun,coil:0,bool,write\n";

fn takes_only(functions: [u8; 2]) -> impl FnMut(Access) -> Option<Failure> {
    move |access| {
        (!functions.contains(&access.function().code())).then_some(Failure::ILLEGAL_FUNCTION)
    }
}

#[test]
fn the_other_write_function_is_tried_after_exception_1_and_then_kept() {
    let mut bench = device(",access", OUTPUTS, "");
    bench
        .quirk(takes_only([15, 16]))
        .output(0, &[0, 7, 1, 0])
        .run(100);
    assert_eq!(
        bench.writes(),
        [
            "1 f6 0+1 0007",
            "1 f16 0+1 0007",
            "1 f5 0+1 01",
            "1 f15 0+1 01"
        ]
    );
    assert!(bench.is_all_good());
    assert_eq!(
        bench.lose().run(100).writes(),
        ["1 f16 0+1 0000", "1 f15 0+1 00"]
    );

    // Another device has taken its place.
    bench
        .quirk(takes_only([5, 6]))
        .start()
        .output(0, &[0, 8, 0, 0])
        .run(100);
    assert_eq!(bench.writes()[..2], ["1 f16 0+1 0008", "1 f6 0+1 0008"]);
}

#[test]
fn a_write_function_that_is_set_is_the_only_one() {
    for (setting, functions) in [("multiple", ["f16", "f15"]), ("single", ["f6", "f5"])] {
        let mut bench = device(",access", OUTPUTS, &format!("write_function = '{setting}'"));
        bench
            .quirk(takes_only([0, 0]))
            .output(0, &[0, 7, 1, 0])
            .run(100);
        assert_eq!(
            bench.writes(),
            [
                format!("1 {} 0+1 0007", functions[0]),
                format!("1 {} 0+1 01", functions[1])
            ]
        );
    }
}

#[test]
fn a_read_that_is_too_long_is_split_however_the_device_fails_it() {
    for failure in [
        Failure::Timeout,
        Failure::DEVICE_FAILURE,
        Failure::ILLEGAL_FUNCTION,
        Failure::BadReply,
        Failure::Incomplete,
        Failure::NO_REPLY,
    ] {
        let mut bench = registers(0..100, "");
        bench
            .quirk(move |access| (access.count() > 40).then_some(failure))
            .run(10_000);
        // The merged reads that are tried now and then disturb no point.
        for _ in 0..300 {
            assert!(bench.run(100).is_all_good(), "{failure}");
        }
        assert_eq!(bench.requests_in_ten_seconds(), 40, "{failure}");
    }
}

#[test]
fn a_read_across_a_gap_that_the_device_ignores_is_split_there() {
    let mut bench = registers((0..10).chain(12..20), "");
    bench.devices.ignored.extend(10..12);
    assert!(bench.run(30_000).is_all_good());
    bench.traffic();
    assert_eq!(bench.run(1000).traffic(), ["1 f3 0+10", "1 f3 12+8"]);
}

#[test]
fn a_device_that_is_off_gets_no_read_split() {
    let mut bench = registers(0..100, "");
    bench.fail(1, Some(Failure::Timeout)).run(60_000);
    assert!(
        bench
            .sent
            .iter()
            .all(|(_, request)| [1, 100].contains(&request.access.count()))
    );
    assert!(bench.fail(1, None).run(2000).is_all_good());
    assert_eq!(bench.requests_in_ten_seconds(), 10);
}

#[test]
fn max_registers_bounds_every_read() {
    let mut bench = registers(0..3, "max_registers = 1");
    assert_eq!(
        bench.run(100).traffic(),
        ["1 f3 0+1", "1 f3 1+1", "1 f3 2+1"]
    );
}

#[test]
fn splits_that_did_not_help_are_undone() {
    for outage in [30, 100, 500, 1000, 4000, 20_000] {
        for (longest, requests) in [(125, 10), (40, 40)] {
            let limit =
                move |access: Access| (access.count() > longest).then_some(Failure::ILLEGAL_VALUE);
            let mut bench = registers(0..100, "");
            bench.quirk(limit).run(5000);
            bench.fail(1, Some(Failure::ILLEGAL_ADDRESS)).run(outage);
            assert!(bench.fail(1, None).run(3000).is_all_good(), "{outage} ms");
            assert_eq!(
                bench.run(20_000).requests_in_ten_seconds(),
                requests,
                "{outage} ms"
            );
        }
    }
}

#[test]
fn a_split_read_is_whole_again_once_the_device_takes_it() {
    let mut bench = registers(0..100, "");
    bench.quirk(|access| (access.count() > 40).then_some(Failure::ILLEGAL_VALUE));
    assert_eq!(bench.run(5000).requests_in_ten_seconds(), 40);
    bench.quirk(|_| None);
    assert!(bench.run(20_000).is_all_good());
    assert_eq!(bench.requests_in_ten_seconds(), 10);
}

#[test]
fn missing_registers_cost_few_requests_and_only_their_own_points() {
    let mut bench = registers(0..64, "");
    bench.devices.holes.extend(32..64);
    let points = bench.run(5000).points();
    assert!(points[..32].iter().all(|point| point.ends_with(" good")));
    assert!(points[32..].iter().all(|point| point.ends_with(" bad")));
    assert!(bench.requests_in_ten_seconds() <= 30);
    bench.devices.holes.remove(&50);
    assert_eq!(bench.run(35_000).points()[50], "d.p50 1050 good");
}

#[test]
fn a_busy_device_is_asked_again_within_its_attempts() {
    for failure in [Failure::BUSY, Failure::NO_REPLY] {
        let mut bench = registers(0..1, "");
        let mut failures = [Some(failure), None].into_iter().cycle();
        bench.quirk(move |_| failures.next().flatten());
        assert_eq!(bench.run(100).times(), [0, 55]);
        for _ in 0..100 {
            assert!(bench.run(50).is_all_good());
        }
        assert!(!bench.fail(1, Some(failure)).run(1000).is_all_good());
    }
}

#[test]
fn a_device_gets_its_pause_and_its_timeout_while_the_others_use_the_line() {
    let rows = "a,holding:0,u16,0,\nb,holding:200,u16,0,\nc,holding:400,u16,0,\nout,holding:600,u16,,write\nbit,holding:601.2,bool,,write\n";
    let fast = "pause_ms = 500\nresponse_timeout_ms = 40\n[gateway.g.device.fast]\nslave = 2\nmap = 'm.csv'\nonly = 'a'";
    let mut bench = device(",period,access", rows, fast);
    bench.devices.ignored.insert(400);
    for value in 0..600_u16 {
        let bit = u8::from(value >= 300);
        bench
            .output(0, &[(value >> 8) as u8, value as u8, bit, 0])
            .run(100);
    }
    let (slow, fast): (Vec<_>, Vec<_>) = bench
        .sent
        .drain(..)
        .partition(|(_, request)| request.slave == 1);
    assert!(slow.windows(2).all(|pair| pair[1].0 >= pair[0].0 + 505));
    assert!(
        slow.len() > 110 && fast.len() > 11_000,
        "{} and {}",
        slow.len(),
        fast.len()
    );
    for start in [0, 200, 400, 600, 601] {
        assert!(
            slow.iter()
                .filter(|(_, request)| request.access.start() == start)
                .count()
                >= 4,
            "{start}"
        );
    }
    assert_eq!((slow[0].1.timeout, fast[0].1.timeout), (ms(40), ms(300)));
    assert_eq!(
        bench.lose().run(3000).writes(),
        ["1 f6 600+1 0000", "1 f6 601+1 0641"]
    );
}

#[test]
fn a_search_among_many_gaps_or_past_a_silent_point_takes_seconds() {
    let neighbour = "[gateway.g.device.other]\nslave = 2\nmap = 'm.csv'\nonly = 'p1'";
    let mut gaps = registers((0..90).filter(|address| address % 3 != 2), neighbour);
    gaps.devices
        .ignored
        .extend((0..90).filter(|address| address % 3 == 2));
    assert!(gaps.run(15_000).is_all_good());

    let mut silent = registers(0..100, neighbour);
    silent.quirk(|access| (access.count() > 40 || access.start() == 0).then_some(Failure::Timeout));
    assert!(
        silent.run(20_000).points()[1..]
            .iter()
            .all(|point| point.ends_with(" good"))
    );
}

#[test]
fn a_device_that_refuses_everything_for_a_while_gets_no_burst() {
    let mut bench = registers(0..100, "");
    bench.run(1500).traffic();
    assert_eq!(
        bench
            .fail(1, Some(Failure::ILLEGAL_ADDRESS))
            .run(4000)
            .traffic()
            .len(),
        8
    );
}

#[test]
fn the_safe_values_of_one_register_go_in_one_write_and_its_pause_holds_nobody_up() {
    let flags: String = (0..12)
        .map(|bit| format!("b{bit},holding:0.{bit},bool,write\n"))
        .collect();
    let other = "pause_ms = 500\nonly = 'b*'\n[gateway.g.device.other]\nslave = 2\nmap = 'm.csv'\nonly = 'speed'";
    let mut bench = device(
        ",access",
        &format!("{flags}speed,holding:1,u16,write\n"),
        other,
    );
    bench.devices.set(1, 0, &[0xA000]);
    bench.output(0, &[0xFF, 0x0F, 0, 7]).run(14_000).traffic();
    assert_eq!(
        bench.lose().run(20).traffic(),
        ["1 f3 0+1", "2 f6 1+1 0000"]
    );
    assert_eq!(bench.run(5000).traffic(), ["1 f6 0+1 A000"]);
    assert!(bench.is_all_good());
}
