//! The native profile's promises: a dead device costs little, and a write does not queue.

use std::time::{Duration, Instant};

use busway_core::role::{Line, Parity};
use busway_serial::internal::Pty;
use rig::device::Devices;
use rig::gateway::*;
use rig::master::Master;
use rig::project::exported;
use rig::wire::plug;
use rig::{ms, wait_for, wait_until};

use crate::modbus::{Diary, pace};
use crate::samples::Samples;

const LINE: Line = Line::new(115_200, Parity::Even);

/// Ten devices that are read as fast as the line allows, ten registers each, and one output.
fn plant() -> (Gateway, Devices, Diary, Master, (Site, Pty)) {
    let reads: String = (1..=10)
        .map(|slave| {
            format!("{{ name = \"r{slave}\", slave = {slave}, address = 40001, type = \"string20\", period = \"0\" }},")
        })
        .collect();
    let points = format!(
        "point = [{reads} {{ name = \"w\", slave = 1, address = 40101, type = \"u16\", access = \"write\" }}]"
    );
    let site = Site::new(
        Drivers::Bundled,
        &one_gateway("native", "baud = 115200", &points).replace("187500", "12000000"),
    );
    let (dp, devices) = (plug(&site.path("dp")), Devices::plug(&site.path("field")));
    let (diary, gateway, mut master) = (pace(&devices, LINE), site.run(), Master::new(&dp));
    master
        .start(&exported(&site))
        .cycle_until("the first output", |_| !devices.state().writes.is_empty());
    (gateway, devices, diary, master, (site, dp))
}

pub(crate) fn dead_device() {
    let (gateway, devices, diary, _master, _kept) = plant();
    let rate = |seconds: u64| {
        diary.lock().unwrap().clear();
        std::thread::sleep(Duration::from_secs(seconds));
        diary
            .lock()
            .unwrap()
            .iter()
            .filter(|(request, ..)| request[0] != 5)
            .count() as f64
            / seconds as f64
    };
    for _ in 0..2 {
        let alive = rate(5);
        devices.state().dead = vec![5];
        let [first, later] = [rate(10), rate(12)].map(|dead| 100.0 * dead / alive);
        println!(
            "  the other nine: {alive:.0} reads a second with all alive; {first:.0}% of that in the first 10 s after one dies, {later:.0}% later"
        );
        devices.state().dead.clear();
        wait_until("the device", || {
            gateway.metric(&["busway_device_up", "slave=\"5\""]) == Some(1.0)
        });
    }
}

pub(crate) fn changed_output() {
    let (_gateway, _devices, diary, mut master, _kept) = plant();
    let (mut rng, mut latencies, mut overtaken) =
        (fastrand::Rng::with_seed(1), Samples::default(), 0);
    for value in 1..=500_u16 {
        std::thread::sleep(ms(10) + Duration::from_micros(rng.u64(..7000)));
        diary.lock().unwrap().clear();
        let changed = Instant::now();
        master.output(0, &value.to_be_bytes()).cycle();
        let acknowledged = Instant::now();
        let written = wait_for("the write", || {
            diary
                .lock()
                .unwrap()
                .iter()
                .find(|(request, ..)| request[1] == 6 && request[4..6] == value.to_be_bytes())
                .map(|&(_, came, _)| came)
        });
        latencies.push(written - changed);
        // A request that left before the change is heard a pseudo-terminal's delay later.
        overtaken += diary
            .lock()
            .unwrap()
            .iter()
            .filter(|(_, came, _)| {
                (acknowledged + Duration::from_micros(200)..written).contains(came)
            })
            .count();
    }
    let bound = (LINE.characters(8 + 25) + LINE.frame_gap() * 2).as_secs_f64() * 1e6;
    let [median, p99, longest] = [0.5, 0.99, 1.0].map(|quantile| latencies.at(quantile));
    println!(
        "  a read and its gap take {bound:.0} µs; the write began after {median:.0} µs at the median, {p99:.0} at p99, {longest:.0} at most ({:.2}x)",
        longest / bound
    );
    println!(
        "  reads that began after the change and ahead of its write: {overtaken} in 500 changes"
    );
}
