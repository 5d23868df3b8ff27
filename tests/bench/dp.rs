//! How soon the PLC gets its reply.

use std::process::Command;
use std::time::Duration;

use busway_core::role::{Line, Parity};
use busway_serial::internal::Pty;
use rig::device::Devices;
use rig::gateway::*;
use rig::master::Master;
use rig::project::{READ, lmp};
use rig::wire::{Worker, plug, send};
use rig::{build, ms};

use crate::samples::{Side, compare, round_trip};

/// An SD2 frame with 244 bytes.
const FRAME: usize = 253;
/// Between two requests the CPU goes idle, as on a real line.
const PAUSE: Duration = Duration::from_micros(200);

/// LMP-100 gateways on one port, each scanning its own line, with /metrics scraped every second.
struct Stations {
    _scraper: Worker,
    gateway: Gateway,
    master: Master,
    count: u8,
    cycles: u32,
    _wires: (Pty, Vec<Devices>, Site),
}

impl Stations {
    fn start(drivers: Drivers, count: u8, scan_ms: &str, options: &str) -> Self {
        let (bus, process) = options.split_once('|').unwrap_or((options, ""));
        let others: String = (1..count)
            .map(|index| another_gateway(&format!("f{index}"), ADDRESS + index))
            .collect();
        // At this rate min Tsdr is under a microsecond, so what is measured is the gateway.
        let site = Site::new(
            drivers,
            &(one_gateway("lmp-100", "", process) + &others)
                .replace("baud = 187500", &format!("baud = 12000000\n{bus}")),
        );
        let dp = plug(&site.path("dp"));
        let lines: Vec<Devices> = (0..count)
            .map(|index| {
                Devices::plug(&site.path(&if index == 0 {
                    "field".into()
                } else {
                    format!("f{index}")
                }))
            })
            .collect();
        for line in &lines {
            line.script(|wire, request, reply| {
                std::thread::sleep(
                    Line::new(115_200, Parity::Even).characters(request.len() + reply.len()),
                );
                send(wire, reply);
            });
        }
        let (gateway, mut master) = (site.run(), Master::new(&dp));
        let mut project = lmp(
            &site,
            &[(READ, 1, 1, 10), ("Write Multiple Registers", 1, 101, 10)],
        );
        project.set(&[("Modbus scan time (ms)", scan_ms)]).unwrap();
        for index in 0..count {
            master.address = ADDRESS + index;
            master.start(&project).expect_inputs(0, &[0x03, 0xE8]);
        }
        let address = gateway.http();
        let scraper = Worker::start(move || {
            assert_eq!(request(&address, "GET /metrics HTTP/1.0\r\n\r\n").0, 200);
            std::thread::sleep(ms(1000));
        });
        Self {
            _scraper: scraper,
            gateway,
            master,
            count,
            cycles: 0,
            _wires: (dp, lines, site),
        }
    }

    /// One Data_Exchange with the next station. The outputs differ every time.
    fn exchange(&mut self) -> Duration {
        self.cycles += 1;
        self.master.address = ADDRESS + (self.cycles % u32::from(self.count)) as u8;
        let outputs = self
            .master
            .output(16, &self.cycles.to_be_bytes())
            .outputs
            .clone();
        let request = self.master.request(None, &outputs);
        round_trip(&self.master.wire, &request, FRAME)
    }
}

fn echo() -> impl FnMut() -> Duration {
    let site = Site::new(Drivers::Bundled, "");
    let wire = plug(&site.path("line"));
    let program = Gateway::start(
        Command::new(build::c("tests/bench/echo.c", &site.path("echo"), &[]))
            .arg(wire.path())
            .arg(FRAME.to_string()),
    );
    move || {
        let _kept = (&program, &site);
        round_trip(wire.master(), &[0x55; FRAME], FRAME)
    }
}

pub(crate) fn reply() {
    let [mut bundled, mut plugin] =
        [Drivers::Bundled, Drivers::Plugins].map(|drivers| Stations::start(drivers, 1, "0", ""));
    let mut idle = Stations::start(Drivers::Bundled, 1, "60000", "");
    compare(
        &mut [
            ("bare C echo", &mut echo()),
            ("busway", &mut || bundled.exchange()),
            ("busway, as a plugin", &mut || plugin.exchange()),
            ("busway, Modbus line idle", &mut || idle.exchange()),
        ],
        200,
        PAUSE,
    );
}

pub(crate) fn stations() {
    let [mut one, mut many] =
        [1, 32].map(|count| Stations::start(Drivers::Bundled, count, "100", ""));
    compare(
        &mut [
            ("1 gateway", &mut || one.exchange()),
            ("32 gateways", &mut || many.exchange()),
        ],
        400,
        PAUSE,
    );
    let mut half = Stations::start(Drivers::Bundled, 16, "100", "");
    // Until each station's ring of reports has been used all the way round.
    (0..16 * 1250).for_each(|_| _ = half.exchange());
    std::thread::sleep(ms(2000));
    let [one, half, many] =
        [one, half, many].map(|stations| stations.gateway.figure("VmRSS") as f64 / 1024.0);
    println!(
        "  resident: {one:.1} MB for 1, {half:.1} MB for 16, {many:.1} MB for 32; {:.2} MB a gateway",
        (many - one) / 31.0
    );
}

pub(crate) fn real_time() {
    let options = [
        ("no option", ""),
        ("priority", "priority = 50"),
        ("cpu", "cpu = 0"),
        ("lock_memory", "|[process]\nlock_memory = true"),
        (
            "all three",
            "priority = 50\ncpu = 0|[process]\nlock_memory = true",
        ),
    ];
    let mut sites =
        options.map(|(_, options)| Stations::start(Drivers::Bundled, 1, "100", options));
    sites
        .iter()
        .flat_map(|site| {
            site.gateway
                .log()
                .lines()
                .filter(|line| line.contains("running without"))
                .map(str::to_owned)
                .collect::<Vec<_>>()
        })
        .for_each(|line| println!("  {line}"));
    let busy = 4 * std::thread::available_parallelism().unwrap().get();
    let _load: Vec<Worker> = (0..busy)
        .map(|_| Worker::start(|| (0..1000).for_each(|_| std::hint::spin_loop())))
        .collect();
    println!("  beside {busy} busy threads");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // The PLC is another machine, and does not suffer from this one's load.
            busway_core::internal::set_priority(60).unwrap_or_else(|error| {
                println!("  the measuring thread has no priority: {error}")
            });
            let mut measures = sites.each_mut().map(|site| move || site.exchange());
            let mut sides: Vec<Side<'_>> = options
                .iter()
                .zip(&mut measures)
                .map(|((name, _), measure)| (*name, measure as _))
                .collect();
            compare(&mut sides, 60, PAUSE);
        });
    });
}
