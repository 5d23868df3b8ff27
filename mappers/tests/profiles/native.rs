//! The native profile at work: values, the plan, writes, the layout and what is served.

use std::any::Any;

use busway_core::image::Quality;
use busway_core::internal::Site;
use busway_core::role::{Area, Failure, Reply, Verdict};
use busway_mappers::internal::Native;
use proptest::prelude::*;

use crate::bench::*;

pub(crate) fn site(csv: &[u8], more: &str) -> Result<Site, String> {
    load(
        &site_text("native", &format!("points = \"map.csv\"\n{more}")),
        &[("map.csv", csv)],
    )
}

pub(crate) fn native(site: &Site) -> &Native {
    (&*site.gateways[0].blueprint as &dyn Any)
        .downcast_ref()
        .unwrap()
}

pub(crate) fn bench(columns: &str, rows: &str) -> Bench {
    let mut bench = Bench::of(
        &site(
            format!("name,slave,address,type{columns}\n{rows}").as_bytes(),
            "",
        )
        .unwrap(),
    );
    bench.start();
    bench
}

/// A gateway with no PLC, which serves its points on bus 1.
pub(crate) fn served(csv: &str, more: &str) -> Result<Site, String> {
    let more = format!(
        "points = \"map.csv\"\nserve = \"scada\"\n{more}\n[bus.scada]\ndriver = \"modbus-slave\"\nlisten = \"127.0.0.1:0\""
    );
    load(
        &site_text("native", &more).replace("controller = \"dp\"\naddress = 23\n", ""),
        &[("map.csv", csv.as_bytes())],
    )
}

#[test]
fn each_type_and_order_reaches_the_plc_high_byte_first_and_goes_back_the_same() {
    let pi = std::f64::consts::PI.to_be_bytes();
    for (kind, order, registers, plc, shown) in [
        ("u16", "", &[0xFFFE][..], &[0xFF, 0xFE][..], "65534"),
        ("i16", "BADC", &[0xFEFF], &[0xFF, 0xFE], "-2"),
        ("u32", "ABCD", &[0x0102, 0x0304], &[1, 2, 3, 4], "16909060"),
        ("u32", "CDAB", &[0x0304, 0x0102], &[1, 2, 3, 4], "16909060"),
        (
            "i32",
            "BADC",
            &[0xFFFF, 0xFEFF],
            &[0xFF, 0xFF, 0xFF, 0xFE],
            "-2",
        ),
        (
            "f32",
            "DCBA",
            &[0x9A19, 0x6643],
            &[0x43, 0x66, 0x19, 0x9A],
            "230.1",
        ),
        (
            "u64",
            "CDAB",
            &[0xFFFE, 0xFFFF, 0xFFFF, 0xFFFF],
            &[255, 255, 255, 255, 255, 255, 255, 254],
            "18446744073709551614",
        ),
        (
            "i64",
            "",
            &[0x8000, 0, 0, 1],
            &[0x80, 0, 0, 0, 0, 0, 0, 1],
            "-9223372036854775807",
        ),
        (
            "f64",
            "",
            &[0x4009, 0x21FB, 0x5444, 0x2D18],
            &pi,
            "3.141592653589793",
        ),
        ("string3", "", &[0x4142, 0x4300], b"ABC\0", "ABC"),
        ("string4", "DCBA", &[0x4241, 0x4443], b"ABCD", "ABCD"),
    ] {
        let mut bench = bench(
            ",order,access",
            &format!("in,1,40001,{kind},{order},\nout,2,40001,{kind},{order},write"),
        );
        bench.devices.set(1, 0, registers);
        assert_eq!(
            bench.output(0, plc).run(20).inputs(),
            [&[0b11, 0], plc].concat(),
            "{kind} {order}"
        );
        assert_eq!(
            (0..registers.len())
                .map(|address| bench.devices.get(2, Area::HoldingRegisters, address))
                .collect::<Vec<_>>(),
            registers
        );
        assert_eq!(
            bench
                .status()
                .rows()
                .iter()
                .map(|row| row.value.as_str())
                .collect::<Vec<_>>(),
            [shown; 2]
        );
    }
}

#[test]
fn a_scaled_value_is_a_float_that_keeps_its_digits() {
    let mut bench = bench(
        ",scale,offset",
        "temp,1,40001,i16,0.1,\nkelvin,1,40001,i16,0.1,273.15\nenergy,1,40002,u32,0.001,",
    );
    bench.devices.set(1, 0, &[253, 0xFFFF, 0xFFFF]);
    assert_eq!(
        bench.run(10).inputs()[2..],
        [
            &25.3_f32.to_be_bytes()[..],
            &298.45_f32.to_be_bytes(),
            &4_294_967.295_f64.to_be_bytes()
        ]
        .concat()
    );
    assert_eq!(
        bench
            .status()
            .rows()
            .iter()
            .map(|row| row.number.unwrap())
            .collect::<Vec<_>>(),
        [25.3, 298.45, 4_294_967.295]
    );
}

#[test]
fn a_value_that_does_not_fit_is_refused_and_flagged_never_wrapped() {
    let mut bench = bench(",scale,access", "set,1,40001,i16,0.1,write");
    for (value, writes) in [
        (-3276.8, &["1 f6 0+1 8000"][..]),
        (3276.8, &[]),
        (f32::NAN, &[]),
        (25.26, &["1 f6 0+1 00FD"]),
        (f32::INFINITY, &[]),
        (25.26, &["1 f6 0+1 00FD"]),
    ] {
        assert_eq!(
            bench.output(0, &value.to_be_bytes()).run(2000).writes(),
            writes
        );
        assert_eq!(bench.inputs()[0] == 1, !writes.is_empty());
    }
    assert_mentions(
        &bench.status().rows()[0]
            .health
            .last_error
            .as_ref()
            .unwrap()
            .0,
        &["does not fit the device's i16"],
    );
}

#[test]
fn a_failed_read_or_no_number_clears_the_quality_bit_and_keeps_the_value() {
    let mut bench = bench("", "a,1,40001,f32\nb,2,40001,u16");
    bench.devices.set(1, 0, &[0x3F80, 0]);
    assert_eq!(
        (bench.inputs(), bench.run(1000).inputs()),
        (vec![0; 8], vec![3, 0, 0x3F, 0x80, 0, 0, 0x07, 0xD0])
    );
    bench.devices.set(1, 0, &[0x7FC0, 0]);
    assert_eq!(
        bench.fail(2, Some(Failure::Checksum)).run(1000).inputs(),
        [0, 0, 0x3F, 0x80, 0, 0, 0x07, 0xD0]
    );
    assert!(
        bench
            .status()
            .rows()
            .iter()
            .all(|row| row.quality == Quality::Bad && row.health.failing_since.is_some())
    );
}

#[test]
fn a_value_that_is_no_longer_refreshed_goes_stale() {
    let mut bench = bench("", "a,1,40001,u16");
    bench.run(10);
    bench.gateway.handle_tick(bench.now + ms(9000));
    assert_eq!(
        (bench.inputs()[0], bench.status().rows()[0].quality),
        (0, Quality::Stale)
    );
}

#[test]
fn bits_are_read_from_coils_and_registers_and_a_write_keeps_the_registers_others() {
    let mut bench = bench(
        ",access",
        "a,1,00001,bool,\nb,1,10002,bool,\nc,1,40001.3,bool,\nd,1,coil:9,bool,write\ne,1,holding:5.15,bool,write\nf,1,holding:5.0,bool,write",
    );
    assert_eq!(
        bench.output(0, &[0b011, 0]).run(100).inputs(),
        [0b11_1111, 0, 0b101, 0]
    );
    assert_eq!(
        bench.writes(),
        ["1 f5 9+1 01", "1 f6 5+1 83ED", "1 f6 5+1 83EC"]
    );
}

#[test]
fn reads_merge_across_a_gap_only_where_that_is_cheaper_on_the_line() {
    let csv = b"name,slave,address,type\na,1,40001,u16\nb,1,40011,u16\nc,1,40043,u16\nd,1,30001,u16\ne,2,40002,u16\n";
    let plan = |bus: &str, more: &str| {
        let text = site_text("native", &format!("points = \"map.csv\"\n{more}"))
            .replace("port = \"field\"", bus);
        Bench::of(&load(&text, &[("map.csv", csv)]).unwrap())
            .run(100)
            .traffic()
            .join(", ")
    };
    assert_eq!(
        plan("port = \"field\"\nbaud = 9600", ""),
        "1 f4 0+1, 1 f3 0+11, 1 f3 42+1, 2 f3 1+1"
    );
    assert_eq!(
        plan("tcp = \"127.0.0.1:1\"", ""),
        "1 f4 0+1, 1 f3 0+43, 2 f3 1+1"
    );
    assert_eq!(
        plan("tcp = \"127.0.0.1:1\"", "merge_gaps = false"),
        "1 f4 0+1, 1 f3 0+1, 1 f3 10+1, 1 f3 42+1, 2 f3 1+1"
    );
}

#[test]
fn a_refused_read_is_split_until_only_the_missing_point_fails() {
    let mut bench = bench(
        "",
        "a,1,40001,u16\nb,1,40002,u16\nc,1,40006,u16\nd,1,40007,u16\ne,1,40008,u16",
    );
    bench.devices.holes.extend([3, 7]);
    bench.run(900).traffic();
    assert_eq!(bench.inputs()[0], 0b01111);
    assert_eq!(
        bench.run(1000).traffic(),
        ["1 f3 0+2", "1 f3 5+2", "1 f3 7+1"]
    );
}

#[test]
fn each_point_keeps_its_period() {
    let mut bench = bench(
        ",period,access,trigger",
        "fast,1,40001,u16,100ms,,\nslow,2,40001,u16,,,\nbeat,3,40001,u16,0.5s,write,cyclic\nonce,4,40001,u16,,write,",
    );
    let traffic = bench.output(0, &[0]).run(3000).traffic();
    assert_eq!(
        ['1', '2', '3', '4'].map(|slave| traffic
            .iter()
            .filter(|request| request.starts_with(slave))
            .count()),
        [30, 3, 6, 1]
    );
}

#[test]
fn a_write_goes_next_under_full_load_and_endless_writes_do_not_freeze_the_reads() {
    let reads: String = (1..=20)
        .map(|slave| format!("r{slave},{slave},40001,u16,0,\n"))
        .collect();
    let mut bench = bench(",period,access", &format!("{reads}w,99,40001,u16,,write"));
    bench.output(0, &[0, 0]).run(52).traffic();
    assert_eq!(
        bench.output(0, &[0, 1]).run(4).traffic(),
        ["99 f6 0+1 0001"]
    );
    (0..900_u16).for_each(|value| _ = bench.output(0, &value.to_be_bytes()).run(1));
    assert_eq!(
        bench
            .traffic()
            .iter()
            .filter(|request| request.contains("f3"))
            .count(),
        20
    );
}

#[test]
fn a_dead_device_costs_the_others_under_a_tenth_and_is_found_again() {
    for period in ["0", "100ms"] {
        let rows: String = (1..=10)
            .flat_map(|slave| {
                [1, 200].map(|at| format!("p{slave}_{at},{slave},holding:{at},u16,{period}\n"))
            })
            .collect();
        let others = |bench: &mut Bench| {
            bench
                .run(60_000)
                .traffic()
                .iter()
                .filter(|request| !request.starts_with("3 "))
                .count()
        };
        let mut bench = bench(",period", &rows);
        let alive = others(&mut bench);
        assert!(others(bench.fail(3, Some(Failure::Timeout))) * 100 > alive * 90);
        assert_eq!(bench.inputs()[0], 0b1100_1111);
        assert_eq!(bench.fail(3, None).run(6100).inputs()[0], 0xFF);
    }
}

#[test]
fn a_dead_device_that_is_only_written_is_probed_and_told_everything_again() {
    let mut bench = bench(
        ",access",
        "a,1,40001,u16,write\nb,1,40002,u16,write\nc,2,40001,u16,",
    );
    bench
        .output(0, &[0, 1, 0, 2])
        .run(100)
        .fail(1, Some(Failure::Timeout))
        .output(0, &[0, 3]);
    assert!((4..10).contains(&(bench.run(30_000).writes().len() - 2)));
    assert_eq!(
        (bench.inputs()[0], bench.fail(1, None).run(7000).writes()),
        (
            0b100,
            vec!["1 f6 0+1 0003".to_owned(), "1 f6 1+1 0002".to_owned()]
        )
    );
}

#[test]
fn a_served_write_reaches_the_device_each_time() {
    let site = served(
        "name,slave,address,type,access\nreset,1,40001,u16,write",
        "serve_writes = true",
    )
    .unwrap();
    let mut bench = Bench::of(&site);
    for _ in 0..2 {
        assert_eq!(
            bench.gateway.serve(bench.now, 1, access(6, 0, 1), &[0, 1]),
            Reply::Written
        );
        assert_eq!(bench.run(100).writes(), ["1 f6 0+1 0001"]);
    }
}

#[test]
fn each_output_has_its_safe_value_and_reads_go_on_without_the_plc() {
    let mut bench = bench(
        ",scale,access,safe",
        "a,1,40001,u16,,write,\nb,1,40002,i16,0.1,write,-1.5\nc,1,40003,u16,,write,hold\nd,1,coil:0,bool,,write,true\ne,2,40001,u16,,,",
    );
    assert_eq!(bench.clear().run(100).writes().len(), 0);
    assert_eq!(bench.output(0, &[0, 9]).run(100).writes().len(), 4);
    assert_eq!(
        bench.lose().run(1500).traffic(),
        ["1 f6 0+1 0000", "1 f6 1+1 FFF1", "1 f5 0+1 01", "2 f3 0+1"]
    );
}

pub(crate) const MAP: &str = "name,slave,address,type,scale,unit,access\nvolts,1,40001,f32,,V,\nrun,1,coil:0,bool,,,\ntemp,1,40003,i16,0.1,°C,\nspeed,1,40009,u16,,,write\n=door,1,coil:1,bool,,@x,\n";

#[test]
fn the_layout_and_its_signature_are_fixed() {
    let site = site(MAP.as_bytes(), "").unwrap();
    assert_eq!(
        native(&site).layout_csv(),
        "name,type,unit,access,plc_area,plc_offset,plc_quality,bus,slave,address,device_type,order,scale,offset,scale_from,invalid\n\
         volts,f32,V,read,input,2,0.0,field,1,holding:0,f32,ABCD,1,0,,\n\
         run,bool,,read,input,6.0,0.1,field,1,coil:0,bool,,1,0,,\n\
         temp,f32,°C,read,input,8,0.2,field,1,holding:2,i16,ABCD,0.1,0,,\n\
         speed,u16,,write,output,0,0.3,field,1,holding:8,u16,ABCD,1,0,,\n\
         '=door,bool,'@x,read,input,6.1,0.4,field,1,coil:1,bool,,1,0,,\n"
    );
    let project = Bench::of(&site).project;
    assert_eq!(
        (project.parameters, project.configuration),
        (SIGNATURE.to_vec(), vec![0x40, 0xC5, 0x80, 0xC0])
    );
    assert_eq!(
        busway_gsd::lint("HALL.gsd", &site.gateways[0].blueprint.device_description()),
        []
    );
}

/// CRC-64/XZ of the line "with units", and each point's name, type, access and "unit " with its unit,
/// a line each; computed with `xz --check=crc64`.
const SIGNATURE: [u8; 8] = 0xC515_C404_F805_7832_u64.to_be_bytes();

#[test]
fn the_scl_types_have_every_member_at_its_offset() {
    let scl = native(&site(MAP.as_bytes(), "").unwrap())
        .layout_scl(busway_mappers::internal::Cpu::S7_1500)
        .unwrap();
    let (mut bits, mut offsets) = (0, Vec::new());
    for line in scl.lines().map(str::trim) {
        let Some((name, kind)) = line.split_once("\" : ") else {
            continue;
        };
        offsets.push(format!("{}@{}.{}", &name[1..], bits / 8, bits % 8));
        bits += if kind.starts_with("Bool") {
            1
        } else if kind.starts_with("Real") {
            32
        } else {
            16
        };
    }
    offsets.retain(|member| !member.starts_with("spare"));
    assert_eq!(
        offsets.join(" "),
        "volts_ok@0.0 run_ok@0.1 temp_ok@0.2 speed_ok@0.3 =door_ok@0.4 volts@2.0 run@6.0 =door@6.1 temp@8.0 speed@12.0"
    );
    assert_mentions(
        &scl,
        &[
            "TYPE \"g_inputs\"",
            "TYPE \"g_outputs\"",
            "\"temp\" : Real; // °C",
        ],
    );
}

#[test]
fn a_plc_with_the_gsd_of_another_layout_is_refused() {
    let old = Bench::of(&site(MAP.as_bytes(), "").unwrap()).project;
    for (map, verdict) in [
        (MAP.replace("volts", "amps"), Verdict::BadParameters),
        (MAP.replace("f32", "u32"), Verdict::BadParameters),
        (MAP.replace("40001", "40101"), Verdict::Accepted),
    ] {
        let mut bench = Bench::of(&site(map.as_bytes(), "").unwrap());
        bench.project = old.clone();
        assert_eq!(bench.offer(), verdict);
    }
}

#[test]
fn check_predicts_the_scan_time_and_the_load() {
    let describe = |period: &str| {
        site(
            format!("name,slave,address,type,period\na,1,40001,string20,{period}").as_bytes(),
            "",
        )
        .unwrap()
        .gateways[0]
            .blueprint
            .describe()
    };
    // 8 and 25 characters of 11 bits at 19200, and two gaps of 3.5.
    assert_mentions(
        &describe("100ms").sections[1].title,
        &["scan time 22.9 ms", "load 22.9%"],
    );
}

#[test]
fn served_points_are_read_only_and_come_with_their_quality() {
    let mut bench = Bench::of(&served(MAP, "").unwrap());
    bench.devices.set(1, 0, &[0x4366, 0x199A, 253]);
    bench.run(100);
    assert_eq!(
        bench.serve(1, (3, 0, 7), &[]),
        Reply::registers(&[0x4366, 0x199A, 1, 0x41CA, 0x6666, 0, 0])
    );
    assert_eq!(
        (
            bench.serve(1, (4, 1, 2), &[]),
            bench.serve(1, (2, 0, 5), &[])
        ),
        (Reply::registers(&[0x199A, 1]), Reply::Data(vec![0b10111]))
    );
    for (request, failure) in [
        ((3, 6, 2), Failure::ILLEGAL_ADDRESS),
        ((3, 900, 1), Failure::ILLEGAL_ADDRESS),
        ((2, 5, 1), Failure::ILLEGAL_ADDRESS),
        ((6, 5, 1), Failure::ILLEGAL_FUNCTION),
    ] {
        assert_eq!(bench.serve(1, request, &[0, 1]), Reply::Failed(failure));
    }
    assert_eq!(bench.run(2000).writes().len(), 0);
}

#[test]
fn with_serve_writes_a_master_writes_whole_outputs_or_nothing() {
    let csv = "name,slave,address,type,scale,access\na,1,40001,u16,,write\nb,1,40002,u16,0.1,write\nc,1,40003,u16,,";
    let mut bench = Bench::of(&served(csv, "serve_writes = true\nserve_address = 9").unwrap());
    assert_eq!(bench.gateway.listener(bench.now, 1).unwrap().slave, 9);
    for (request, data, failure) in [
        ((6, 1, 1), &[0, 0][..], 2),
        ((6, 3, 1), &[0, 0], 2),
        ((16, 0, 3), &[0, 7, 0xBF, 0x80, 0, 0], 3),
    ] {
        assert_eq!(
            bench.serve(1, request, data),
            Reply::Failed(Failure::Exception(failure))
        );
    }
    assert_eq!(
        (
            bench.run(100).writes().len(),
            bench.serve(1, (16, 0, 3), &[0, 7, 0x3F, 0x80, 0, 0])
        ),
        (0, Reply::Written)
    );
    assert_eq!(bench.run(100).writes(), ["1 f6 0+1 0007", "1 f6 1+1 000A"]);
    let both = "serve = \"s\"\nserve_writes = true\n[bus.s]\ndriver = \"modbus-slave\"\nlisten = \"127.0.0.1:0\"";
    assert_mentions(&site(csv.as_bytes(), both).err().unwrap(), &["two writers"]);
}

fn points() -> impl Strategy<Value = Vec<(u8, &'static str, u16, &'static str, &'static str)>> {
    let kind = proptest::sample::select(
        &[
            ("coil", "bool"),
            ("discrete", "bool"),
            ("holding", "u16"),
            ("holding", "f64"),
            ("input", "i32"),
            ("input", "string200"),
        ][..],
    );
    let start = prop_oneof![0..300_u16, 0..5000_u16, 65_300..65_430_u16];
    let point = (
        1..3_u8,
        kind,
        start,
        proptest::sample::select(&["1s", "2s"][..]),
    )
        .prop_map(|(slave, (area, kind), start, period)| (slave, area, start, kind, period));
    proptest::collection::vec(point, 1..120)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn the_plan_covers_each_point_exactly_once_within_the_limits(points in points(), tcp: bool, holes in proptest::collection::vec(0..300_usize, 0..4)) {
        let rows: String = points.iter().enumerate().map(|(index, (slave, area, start, kind, period))| format!("p{index},{slave},{area}:{start},{kind},{period}\n")).collect();
        let text = site_text("native", "points = \"map.csv\"").replace("controller = \"dp\"\naddress = 23\n", "");
        let text = if tcp { text.replace("port = \"field\"", "tcp = \"127.0.0.1:1\"") } else { text };
        let site = load(&text, &[("map.csv", format!("name,slave,address,type,period\n{rows}").as_bytes())]).unwrap();
        let planned = site.gateways[0].blueprint.describe().sections.remove(1).rows;
        prop_assert_eq!(planned[1..].iter().map(|row| row[3].parse::<usize>().unwrap()).sum::<usize>(), points.len());
        let mut bench = Bench::of(&site);
        bench.devices.holes.extend(&holes);
        for (_, request) in &bench.run(3000).sent {
            let most = if request.access.function().area().holds_bits() { 2000 } else { 125 };
            prop_assert!(request.access.count() <= most);
        }
        for (&(slave, area, start, kind, _), row) in points.iter().zip(bench.status().rows()) {
            let length = match kind { "f64" => 4, "i32" => 2, "string200" => 100, _ => 1 };
            let missing = holes.iter().any(|hole| (usize::from(start)..usize::from(start) + length).contains(hole));
            prop_assert!(if missing { row.quality == Quality::Bad } else { row.quality == Quality::Good || kind == "f64" }, "{row:?}");
            if kind == "u16" && area == "holding" && !missing {
                prop_assert_eq!(row.number, Some(bench.devices.get(slave, Area::HoldingRegisters, start.into()).into()));
            }
        }
    }

    #[test]
    fn adding_a_point_at_the_end_moves_nothing(kinds in proptest::collection::vec((0..4_usize, any::<bool>()), 2..28)) {
        let row = |(index, &(kind, writes)): (usize, &(usize, bool))| {
            let (area, kind) = [("coil", "bool"), ("holding", "u16"), ("holding", "f64"), ("holding", "string3")][kind];
            format!("p{index},1,{area}:{},{kind},{}\n", index * 4, if writes { "write" } else { "" })
        };
        let rows: Vec<String> = kinds.iter().enumerate().map(row).collect();
        let layout = |rows: &[String]| native(&site(format!("name,slave,address,type,access\n{}", rows.concat()).as_bytes(), "").unwrap()).layout_rows();
        let longer = layout(&rows);
        prop_assert_eq!(&layout(&rows[..rows.len() - 1])[..], &longer[..rows.len()]);
        prop_assert!(longer[1..].iter().all(|row| row[1] == "bool" || row[5].parse::<usize>().unwrap() % 2 == 0));
    }
}

#[test]
fn a_line_with_only_writes_has_a_load_of_plain_zero() {
    let csv = b"name,slave,address,type,access\na,1,holding:0,u16,write\n";
    let site = site(csv, "").unwrap();
    let sections = site.gateways[0].blueprint.describe().sections;
    let titles: String = sections.into_iter().map(|section| section.title).collect();
    assert_mentions(&titles, &["line load 0.0%"]);
}
