//! Memory, idle CPU and the time to start.

use std::time::{Duration, Instant};

use rig::device::Devices;
use rig::gateway::*;
use rig::master::{Master, frame};
use rig::ms;
use rig::project::{READ, lmp};
use rig::wire::{plug, send};

use crate::samples::Samples;

pub(crate) fn one_gateway() {
    let site = Site::new(
        Drivers::Bundled,
        &rig::gateway::one_gateway("lmp-100", "", ""),
    );
    let mut starts = Samples::default();
    for _ in 0..21 {
        let (dp, _field) = (plug(&site.path("dp")), plug(&site.path("field")));
        let (mut master, start) = (Master::new(&dp), Instant::now());
        let _gateway = Gateway::start(&mut site.command("run site.toml"));
        while {
            send(&master.wire, &frame(ADDRESS, 0x49, None, &[]));
            master.reply(ms(1)).is_none()
        } {}
        starts.push(start.elapsed());
    }
    println!(
        "  first reply {:.1} ms after the start at the median, {:.1} ms at most",
        starts.at(0.5) / 1000.0,
        starts.at(1.0) / 1000.0
    );

    let (dp, _devices) = (plug(&site.path("dp")), Devices::plug(&site.path("field")));
    let gateway = site.run();
    let (before, start) = (gateway.cpu(), Instant::now());
    std::thread::sleep(Duration::from_secs(10));
    println!(
        "  both lines idle: {:.3}% of a core",
        100.0 * (gateway.cpu() - before) / start.elapsed().as_secs_f64()
    );
    let mut master = Master::new(&dp);
    master.start(&lmp(&site, &[(READ, 1, 1, 3); 38]));
    for cycle in 0..20_000_u16 {
        master.output(20, &cycle.to_be_bytes()).cycle();
        (cycle % 1000 == 0).then(|| (gateway.get("/metrics"), gateway.status()));
    }
    println!(
        "  38 rules, scraped: {:.1} MB resident at the peak",
        gateway.figure("VmHWM") as f64 / 1024.0
    );
}

pub(crate) fn points() {
    for count in [1000, 10_000, 100_000, 100_001] {
        let site = Site::new(
            Drivers::Bundled,
            "[bus.b]\ndriver = \"modbus-master\"\nport = \"absent\"\n[gateway.g]\nprofile = \"native\"\nfield = \"b\"\npoints = \"map.csv\"",
        );
        let rows: String = (0..count)
            .map(|index| {
                format!(
                    "p{index},{},holding:{},f32\n",
                    1 + index % 200,
                    index / 200 * 2
                )
            })
            .collect();
        std::fs::write(
            site.path("map.csv"),
            format!("name,slave,address,type\n{rows}"),
        )
        .unwrap();
        let mut times = Samples::default();
        for _ in 0..5 {
            let start = Instant::now();
            assert_eq!(
                outcome(&mut site.command("check site.toml")).0,
                if count > 100_000 { 2 } else { 0 }
            );
            times.push(start.elapsed());
        }
        print!(
            "  {count:6} points: check takes {:6.1} ms",
            times.at(0.5) / 1000.0
        );
        if count > 100_000 {
            return println!(", and refuses them");
        }
        let gateway = Gateway::start(&mut site.command("run site.toml"));
        gateway.wait_for_log("does not exist");
        println!(
            "; running, {:.1} MB resident at the peak",
            gateway.figure("VmHWM") as f64 / 1024.0
        );
    }
}
