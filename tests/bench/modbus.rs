//! How little of the Modbus line is wasted, and how fast the slave is.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use busway_core::role::{Line, Parity};
use rig::device::{Devices, with_crc};
use rig::gateway::*;
use rig::master::Master;
use rig::peer::python;
use rig::project::{READ, exported, lmp};
use rig::wire::{plug, send};
use rig::{build, ms, wait_until};
use rustix::thread::{CpuSet, Pid, sched_setaffinity};
use serde_json::json;

use crate::samples::{Samples, compare, round_trip, wait_precisely};

/// Each request, with when it came and when its reply was handed over.
pub(crate) type Diary = Arc<Mutex<Vec<(Vec<u8>, Instant, Instant)>>>;

/// Makes devices take the line's own time: the request's characters, a gap, and the reply's.
pub(crate) fn pace(devices: &Devices, line: Line) -> Diary {
    let diary = Diary::default();
    let kept = diary.clone();
    devices.script(move |wire, request, reply| {
        let came = Instant::now();
        if !reply.is_empty() {
            wait_precisely(came + line.characters(request.len() + reply.len()) + line.frame_gap());
        }
        let answered = Instant::now();
        send(wire, reply);
        kept.lock()
            .unwrap()
            .push((request.to_vec(), came, answered));
    });
    diary
}

fn libmodbus(site: &Site) -> PathBuf {
    build::c(
        "tests/bench/libmodbus.c",
        &site.path("libmodbus"),
        &["-lmodbus"],
    )
}

pub(crate) fn scan() {
    for (baud, requests) in [(115_200, 150), (19_200, 50)] {
        let line = Line::new(baud, Parity::Even);
        let wire_time = (line.characters(8 + 25) + line.frame_gap() * 2).as_secs_f64() * 1e6;
        let names = ["busway", "libmodbus, with the gap added", "pymodbus"];
        let mut results = [(); 3].map(|()| (Samples::default(), Samples::default()));
        for (side, (periods, gaps)) in (0..3)
            .cycle()
            .take(12)
            .map(|side| (side, scan_once(side, line, requests)))
        {
            results[side].0.0.extend(periods.0);
            results[side].1.0.extend(gaps.0);
        }
        for (name, (periods, gaps)) in names.iter().zip(results) {
            let mean = periods.0.iter().sum::<f64>() / periods.0.len() as f64;
            println!(
                "  {baud:6} {name:30} {:5.1}% of the wire's rate at the median, {:5.1}% on average; shortest gap {:.0} µs (the standard's is {})",
                100.0 * wire_time / periods.at(0.5),
                100.0 * wire_time / mean,
                gaps.at(0.0),
                line.frame_gap().as_micros()
            );
        }
    }
}

/// The times from request to request, and from reply to request.
fn scan_once(side: usize, line: Line, requests: usize) -> (Samples, Samples) {
    let site = Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", ""));
    let (dp, devices) = (plug(&site.path("dp")), Devices::plug(&site.path("field")));
    let diary = pace(&devices, line);
    let _program = match side {
        0 => {
            let (gateway, mut project) = (site.run(), lmp(&site, &[(READ, 1, 1, 10)]));
            Master::new(&dp)
                .start(
                    project
                        .set(&[
                            ("Modbus baud rate", &format!("{} bps", line.baud)),
                            ("Modbus scan time (ms)", "0"),
                        ])
                        .unwrap(),
                )
                .cycle();
            gateway
        }
        1 => Gateway::start(
            Command::new(libmodbus(&site))
                .arg("master")
                .arg(site.path("field"))
                .args([
                    line.baud.to_string(),
                    line.frame_gap().as_micros().to_string(),
                ]),
        ),
        _ => {
            let script = format!(
                "{}\n{}\n",
                json!({ "framer": "rtu", "port": site.path("field"), "baud": line.baud }),
                json!([1, 3, 0, 10, 100_000])
            );
            std::fs::write(site.path("script"), script).unwrap();
            Gateway::start(python("modbus_client.py").stdin(Stdio::from(
                std::fs::File::open(site.path("script")).unwrap(),
            )))
        }
    };
    wait_until("the requests", || {
        std::thread::sleep(ms(100));
        diary.lock().unwrap().len() > requests + 5
    });
    let (mut periods, mut gaps) = (Samples::default(), Samples::default());
    for pair in diary.lock().unwrap()[5..].windows(2) {
        periods.push(pair[1].1 - pair[0].1);
        gaps.push(pair[1].1 - pair[0].2);
    }
    (periods, gaps)
}

pub(crate) fn slave() {
    let start = |bus: &str| {
        let site = Site::new(Drivers::Bundled, &one_gateway("pm-127-slave", bus, ""));
        let wires = [
            plug(&site.path("dp")),
            plug(&site.path("field")),
            plug(&site.path("theirs")),
        ];
        let gateway = site.run();
        Master::new(&wires[0])
            .start(
                exported(&site)
                    .add("64 Words Input (4xxxx)", &[])
                    .unwrap()
                    .add("58 Words Input (4xxxx)", &[])
                    .unwrap(),
            )
            .cycle();
        (gateway, wires, site)
    };

    let (gateway, [_dp, ours, theirs], site) = start("frame_gap_us = 0");
    let baseline = Gateway::start(
        Command::new(libmodbus(&site))
            .arg("slave")
            .arg(theirs.path()),
    );
    baseline.wait_for_log("connected");
    gateway.wait_for_log("is open at 9600");
    let request = with_crc(&[1, 3, 0, 0, 0, 122]);
    let ask = |wire| round_trip(wire, &request, 249);
    compare(
        &mut [
            ("RTU: libmodbus", &mut || ask(theirs.master())),
            ("RTU: busway", &mut || ask(ours.master())),
        ],
        300,
        Duration::ZERO,
    );

    let (gateway, _wires, site) = start("listen = \"127.0.0.1:0\"");
    let baseline = Gateway::start(Command::new(libmodbus(&site)).arg("server"));
    let [ours, theirs] = [&gateway, &baseline]
        .map(|program| TcpStream::connect(program.wait_for_log("listening on ")).unwrap());
    let ask = |stream| round_trip(stream, &[0, 1, 0, 0, 0, 6, 1, 3, 0, 0, 0, 122], 253);
    // Left alone, a server stays beside its client or apart from it, and that alone triples the time.
    for (place, cpu) in [("one CPU", 0), ("two CPUs", 1)] {
        println!("  TCP, client and server on {place}");
        for program in [&gateway, &baseline] {
            let threads = std::fs::read_dir(program.proc("task")).unwrap();
            threads.for_each(|task| {
                pin(
                    Pid::from_raw(task.unwrap().file_name().to_str().unwrap().parse().unwrap()),
                    cpu,
                )
            });
        }
        std::thread::scope(|scope| {
            scope.spawn(|| {
                pin(None, 0);
                compare(
                    &mut [
                        ("TCP: libmodbus", &mut || ask(&theirs)),
                        ("TCP: busway", &mut || ask(&ours)),
                    ],
                    300,
                    Duration::ZERO,
                );
            });
        });
    }
}

fn pin(thread: Option<Pid>, cpu: usize) {
    let mut cpus = CpuSet::new();
    cpus.set(cpu);
    sched_setaffinity(thread, &cpus).unwrap();
}
