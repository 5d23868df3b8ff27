//! Runs the release binary under faults, unscraped, and fails unless its memory, descriptors and
//! threads stay flat:
//!
//!     cargo bench -p busway-tests --bench soak [-- MINUTES]

use std::path::Path;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rig::device::{Devices, with_crc};
use rig::gateway::*;
use rig::master::{Master, frame};
use rig::ms;
use rig::project::{READ, lmp};
use rig::wire::{plug, send};

/// How much resident memory may grow after the first minute, in kilobytes.
const GROWTH: u64 = 512;

/// Devices that spoil one reply in five.
fn unreliable(link: &Path, mut rng: Rng) -> Devices {
    let devices = Devices::plug(link);
    devices.script(move |wire, request, reply| match rng.u8(..30) {
        0 => {}
        1 => send(wire, &reply[..rng.usize(..reply.len())]),
        2 => send(
            wire,
            &[&[reply[0], reply[1], !reply[2]], &reply[3..]].concat(),
        ),
        3 => send(
            wire,
            &with_crc(&[request[0], request[1] | 0x80, rng.u8(1..)]),
        ),
        4 => send(
            wire,
            &std::iter::repeat_with(|| rng.u8(..))
                .take(600)
                .collect::<Vec<u8>>(),
        ),
        5 => {
            std::thread::sleep(ms(30));
            send(wire, reply);
        }
        _ => send(wire, reply),
    });
    devices
}

fn main() {
    let minutes: u32 = std::env::args()
        .skip(1)
        .find_map(|word| word.parse().ok())
        .unwrap_or(10);
    let (site, mut rng) = (
        Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", "")),
        Rng::with_seed(1),
    );
    let (mut dp, mut devices) = (
        plug(&site.path("dp")),
        unreliable(&site.path("field"), rng.fork()),
    );
    let mut project = lmp(
        &site,
        &[
            (READ, 1, 1, 50),
            (READ, 2, 1, 5),
            ("Write Multiple Registers", 3, 1, 5),
            ("Write Single Register", 4, 1, 1),
        ],
    );
    project
        .set(&[
            ("Modbus response timeout (ms)", "20"),
            ("Modbus scan time (ms)", "0"),
            ("R04 Write trigger", "User triggered"),
        ])
        .unwrap();
    let mut gateway = Gateway::start(&mut site.command("run site.toml"));
    let (start, mut master) = (Instant::now(), Master::new(&dp));
    let (mut cycles, mut requests, mut upsets, mut figures) = (0_u64, 0, 0, Vec::new());
    while figures.len() < minutes as usize {
        master.find();
        master.start(&project);
        let enough = devices.state().requests + 50;
        while devices.state().requests < enough {
            cycles += 1;
            master
                .output(16, &cycles.to_be_bytes())
                .output(2, &[if cycles % 200 == 0 { 0x10 } else { 0 }])
                .cycle();
            std::thread::sleep(ms(1));
        }
        if start.elapsed() >= Duration::from_secs(60) * (figures.len() as u32 + 1) {
            figures.push([
                gateway.figure("VmRSS"),
                std::fs::read_dir(gateway.proc("fd")).unwrap().count() as u64,
                gateway.figure("Threads"),
            ]);
            println!(
                "minute {:2}: resident kB, descriptors, threads: {:?}",
                figures.len(),
                figures[figures.len() - 1]
            );
        }
        upsets += 1;
        match rng.u8(..6) {
            0 => {
                (requests, devices) = (
                    requests + enough,
                    unreliable(&site.path("field"), rng.fork()),
                )
            }
            1 => {
                (master, dp) = Some(plug(&site.path("dp")))
                    .map(|dp| (Master::new(&dp), dp))
                    .unwrap()
            }
            2 => send(
                dp.master(),
                &std::iter::repeat_with(|| rng.u8(..))
                    .take(3000)
                    .collect::<Vec<u8>>(),
            ),
            3 => send(dp.master(), &frame(127, 0x46, Some(58), &[0x02, 0])),
            4 => {
                _ = master.offer(
                    project
                        .clone()
                        .set(&[("Modbus retries", &rng.u8(6..).to_string())])
                        .unwrap(),
                )
            }
            _ => gateway.signal(rustix::process::Signal::HUP),
        }
    }
    println!(
        "{cycles} DP cycles, {} Modbus requests, {upsets} upsets, {} log lines",
        requests + devices.state().requests,
        gateway.log().lines().count()
    );
    let [memory, descriptors, threads] = figures[0];
    assert!(
        figures
            .iter()
            .all(|later| later[0] <= memory + GROWTH && later[1..] == [descriptors, threads]),
        "not flat: {figures:?}"
    );
    assert_eq!(gateway.stop(), Some(0));
}
