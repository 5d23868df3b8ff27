//! Runs the frozen sites, with their ports and addresses moved to those of the test.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;

use busway_mappers::internal::Project;
use rig::device::{Devices, with_crc};
use rig::gateway::{Drivers, Gateway, Site};
use rig::wire::send;
use rig::{PATIENCE, wait_for};

use super::frozen;
use crate::exchange::Plant;

/// What the devices give for any coils or discrete inputs, the first in bit 0.
pub(super) const BITS: [u8; 2] = [0xA5, 0x09];

/// A site of its own folder, with the ports `dp` and `field`, and with the register maps beside it.
pub(super) fn install(site_text: &str) -> Site {
    let site = Site::new(Drivers::Bundled, "");
    let mut text = site_text
        .replace("/dev/ttyAMA0", "dp")
        .replace("/dev/ttyUSB0", "field")
        .replace("127.0.0.1:9464", "127.0.0.1:0")
        .replace("127.0.0.1:5020", "127.0.0.1:0");
    if !text.contains("[http]") {
        text += "[http]\nlisten = \"127.0.0.1:0\"\n";
    }
    std::fs::write(site.path("site.toml"), text).unwrap();
    for map in ["profiles/examples/hall.csv", "sites/wide.csv"] {
        let name = Path::new(map).file_name().unwrap().to_str().unwrap();
        std::fs::copy(frozen::path(map), site.path(name)).unwrap();
    }
    site
}

/// Runs a site, and takes its station at `address` into data exchange.
pub(super) fn start(site_text: &str, address: u8, project: &Project) -> Plant {
    let mut plant = Plant::of(install(site_text), Site::run);
    answer_reads_of_bits(&plant.devices);
    plant.master.address = address;
    plant.master.find();
    plant.master.start(project);
    plant
}

/// The rig's devices have only registers.
fn answer_reads_of_bits(devices: &Devices) {
    devices.script(|wire, request, reply| match *request {
        [slave, function @ (1 | 2), _, _, 0, count, _, _] => {
            let length = count.div_ceil(8);
            let data = &BITS[..usize::from(length)];
            send(
                wire,
                &with_crc(&[&[slave, function, length], data].concat()),
            );
        }
        _ => send(wire, reply),
    });
}

/// The example site without a PLC, running, with its devices and a SCADA.
pub(super) struct Hall {
    pub(super) gateway: Gateway,
    pub(super) devices: Devices,
    scada: TcpStream,
    _site: Site,
}

impl Hall {
    pub(super) fn start() -> Self {
        let text = frozen::text("profiles/examples/hall.toml");
        let site = install(&text.replace("127.0.0.1:1502", &start_tcp_meter().to_string()));
        // On a busy machine the first read of a point may time out, and no test waits an hour.
        let map = frozen::text("profiles/examples/hall.csv").replace(",1h", ",1s");
        std::fs::write(site.path("hall.csv"), map).unwrap();
        let devices = Devices::plug(&site.path("field"));
        answer_reads_of_bits(&devices);
        let gateway = site.run();
        let scada = TcpStream::connect(gateway.wait_for_log("listening on ")).unwrap();
        scada.set_read_timeout(Some(PATIENCE)).unwrap();
        Self {
            gateway,
            devices,
            scada,
            _site: site,
        }
    }

    /// Waits until the SCADA reads `bytes` from the holding registers at `start`.
    #[track_caller]
    pub(super) fn expect_served(&mut self, start: u8, bytes: &[u8]) {
        let count = bytes.len() as u8 / 2;
        let request = [0, 1, 0, 0, 0, 6, 1, 3, 0, start, 0, count];
        wait_for(&format!("{bytes:02X?} at holding:{start}"), || {
            self.scada.write_all(&request).unwrap();
            let mut header = [0; 6];
            self.scada.read_exact(&mut header).unwrap();
            let mut reply = vec![0; usize::from(header[5])];
            self.scada.read_exact(&mut reply).unwrap();
            // The unit, the function and the byte count come first.
            (reply[3..] == *bytes).then_some(())
        });
    }
}

/// A Modbus TCP device whose registers hold their own addresses. It lasts as long as the process,
/// since the gateway connects anew after a timeout.
fn start_tcp_meter() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            while answer_read(&mut stream).is_ok() {}
        }
    });
    address
}

fn answer_read(stream: &mut TcpStream) -> std::io::Result<()> {
    let mut request = [0; 12];
    stream.read_exact(&mut request)?;
    let start = u16::from_be_bytes([request[8], request[9]]);
    let count = request[11];
    // The transaction and the protocol, the length, the unit and the function, and the byte count.
    let mut reply = request[..4].to_vec();
    reply.extend([0, 3 + 2 * count, request[6], request[7], 2 * count]);
    reply.extend((start..).take(count.into()).flat_map(u16::to_be_bytes));
    stream.write_all(&reply)
}
