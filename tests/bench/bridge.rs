//! How much of a line the bridge uses: alone, and beside a PLC's gateway.

use std::time::Duration;

use busway_core::role::{Line, Parity};
use rig::client::Client;
use rig::device::Devices;
use rig::gateway::*;
use rig::master::Master;
use rig::project::{READ, lmp};
use rig::wire::{Worker, plug};

use crate::modbus::pace;
use crate::samples::Samples;

const LINE: Line = Line::new(115_200, Parity::Even);
const MEASURING: Duration = Duration::from_secs(4);
const BRIDGE: &str = "[bus.clients]\ndriver = 'modbus-slave'\nlisten = '127.0.0.1:0'\n\
                      [gateway.tools]\nprofile = 'bridge'\nfield = 'field'\nserve = 'clients'";

/// Clients that each read ten registers of slave 2, again and again.
fn flood(gateway: &Gateway, clients: usize) -> Vec<Worker> {
    let start = |_| {
        let mut client = Client::connect(&gateway.server());
        Worker::start(move || _ = client.ask(2, &[3, 0, 0, 0, 10]))
    };
    (0..clients).map(start).collect()
}

pub(crate) fn bridge() {
    let wire_time = (LINE.characters(8 + 25) + LINE.frame_gap() * 2).as_secs_f64();
    let alone =
        format!("[bus.field]\ndriver = 'modbus-master'\nport = 'field'\nbaud = 115200\n{BRIDGE}");
    for clients in [1, 8] {
        let site = Site::new(Drivers::Bundled, &alone);
        let devices = Devices::plug(&site.path("field"));
        let diary = pace(&devices, LINE);
        let gateway = site.run();
        let _flood = flood(&gateway, clients);
        std::thread::sleep(MEASURING);
        let mut periods = Samples::default();
        for pair in diary.lock().unwrap().windows(2) {
            periods.push(pair[1].1 - pair[0].1);
        }
        let mean = periods.0.iter().sum::<f64>() / periods.0.len() as f64;
        println!(
            "  {clients} clients: {:.1}% of the wire's rate at the median, {:.1}% on average",
            1e8 * wire_time / periods.at(0.5),
            1e8 * wire_time / mean
        );
    }

    for scan_time in ["0", "100"] {
        let site = Site::new(
            Drivers::Bundled,
            &one_gateway("lmp-100", "baud = 115200", BRIDGE),
        );
        let (dp, devices) = (plug(&site.path("dp")), Devices::plug(&site.path("field")));
        let diary = pace(&devices, LINE);
        let gateway = site.run();
        let mut project = lmp(&site, &[(READ, 1, 1, 10)]);
        project
            .set(&[("Modbus scan time (ms)", scan_time)])
            .unwrap();
        Master::new(&dp)
            .start(&project)
            .expect_inputs(0, &1000_u16.to_be_bytes());
        let _flood = flood(&gateway, 8);
        diary.lock().unwrap().clear();
        std::thread::sleep(MEASURING);
        let diary = diary.lock().unwrap().clone();
        let [plc, clients] = [1, 2].map(|slave| {
            let count = diary
                .iter()
                .filter(|(request, ..)| request[0] == slave)
                .count();
            100.0 * count as f64 * wire_time / MEASURING.as_secs_f64()
        });
        println!(
            "  beside a PLC that scans every {scan_time} ms: 8 clients take {clients:.1}% of the line, and the PLC {plc:.1}%"
        );
    }
}
