//! The built busway on the board's USB port, and profirust on its pins.

use std::io::{Read, Write};
use std::time::Instant;

use busway_mappers::internal::Project;
use busway_serial::internal::Pty;
use profirust::{Baudrate, dp, fdl, phy, time};
use rig::device::Devices;
use rig::gateway::{ADDRESS, Drivers, Gateway, Site, one_gateway, outcome};
use rig::project::{READ, lmp};
use rig::wire::plug;
use rig::{PATIENCE, assert_mentions};
use rustix::fs::{OFlags, fcntl_setfl};

use crate::pico::{HZ, MILLISECOND, Pico, levels};

/// The emulator, with its USB port on a pseudo-terminal.
struct Board {
    pico: Pico,
    usb: Pty,
    /// When the master's last frame ends.
    sending_until: u64,
    /// The characters of a reply that the master has yet to take.
    received: Vec<u8>,
}

fn site(baud: u32) -> Site {
    let tables = one_gateway("lmp-100", "", "")
        .replace("profibus-dp-slave", "profibus-dp-coprocessor")
        .replace(
            "baud = 187500",
            &format!("baud = {baud}\nlink_timeout_ms = 60000"),
        );
    Site::new(Drivers::Bundled, &tables)
}

impl Board {
    fn plug(site: &Site, baud: u32) -> Self {
        let usb = plug(&site.path("dp"));
        fcntl_setfl(usb.master(), OFlags::NONBLOCK).unwrap();
        Self {
            pico: Pico::start(baud),
            usb,
            sending_until: 0,
            received: vec![],
        }
    }

    fn run(&mut self, cycles: u64) {
        let mut bytes = [0; 4096];
        let count = self.usb.master().read(&mut bytes).unwrap_or(0);
        self.pico.to_usb.extend(&bytes[..count]);
        self.pico.run(self.pico.now + cycles);
        let count = self.usb.master().write(&self.pico.from_usb).unwrap_or(0);
        self.pico.from_usb.drain(..count);
    }

    fn run_until(&mut self, what: &str, mut holds: impl FnMut() -> bool) {
        let start = Instant::now();
        while !holds() {
            assert!(start.elapsed() < 3 * PATIENCE, "gave up waiting for {what}");
            self.run(MILLISECOND);
        }
    }

    /// Lets a little time pass for the master. A reply that has begun is heard to its end, so
    /// this also holds its start to the slot time.
    fn advance(&mut self, slot_bits: u16) {
        let left = self.sending_until.saturating_sub(self.pico.now);
        self.run(left + self.pico.bits(12));
        while self.pico.is_driving() {
            self.run(MILLISECOND);
        }
        if let Some(reply) = self.pico.replies.pop() {
            let first_character_end = reply.start + self.pico.bits(11);
            assert!(first_character_end <= self.sending_until + self.pico.bits(slot_bits.into()));
            self.received.extend(reply.bytes);
        }
    }

    fn time(&self) -> time::Instant {
        time::Instant::from_micros((self.pico.now / (HZ / 1_000_000)) as i64)
    }
}

impl phy::ProfibusPhy for Board {
    fn poll_transmission(&mut self, _: time::Instant) -> bool {
        self.pico.now < self.sending_until
    }

    fn transmit_data<F: FnOnce(&mut [u8]) -> (usize, R), R>(
        &mut self,
        _: time::Instant,
        fill: F,
    ) -> R {
        let mut frame = [0; 256];
        let (length, result) = fill(&mut frame);
        if length > 0 {
            let bit = self.pico.bit;
            self.sending_until = self.pico.put(self.pico.now, &levels(&frame[..length]), bit);
        }
        result
    }

    fn receive_data<F: FnOnce(&[u8]) -> (usize, R), R>(&mut self, _: time::Instant, take: F) -> R {
        let (taken, result) = take(&self.received);
        self.received.drain(..taken);
        result
    }
}

/// profirust, with its default slot time and retries.
struct Plc<'a> {
    link: fdl::FdlActiveStation,
    master: dp::DpMaster<'a>,
    station: dp::PeripheralHandle,
}

impl<'a> Plc<'a> {
    fn new(rate: Baudrate, project: &'a Project) -> Self {
        let baud = rate.to_rate() as u32;
        let listed = project.gsd.rates.iter().find(|rate| rate.baud == baud);
        let options = dp::PeripheralOptions {
            ident_number: project.gsd.ident_number,
            max_tsdr: listed.unwrap().max_tsdr.unwrap(),
            user_parameters: Some(&project.parameters),
            config: Some(&project.configuration),
            ..Default::default()
        };
        let mut master = dp::DpMaster::new(Vec::new());
        let peripheral = dp::Peripheral::new(ADDRESS, options, vec![0; 244], vec![0; 244]);
        let station = master.add(peripheral);
        let mut parameters = fdl::ParametersBuilder::new(2, rate);
        parameters.highest_station_address(4);
        let mut link = fdl::FdlActiveStation::new(parameters.build_verified(&master));
        link.set_online();
        master.enter_operate();
        Self {
            link,
            master,
            station,
        }
    }

    fn run_until(
        &mut self,
        board: &mut Board,
        what: &str,
        mut holds: impl FnMut(&mut dp::Peripheral<'_>) -> bool,
    ) {
        let start = Instant::now();
        while !holds(self.master.get_mut(self.station)) {
            assert!(start.elapsed() < 3 * PATIENCE, "gave up waiting for {what}");
            board.advance(self.link.parameters().slot_bits);
            self.link.poll(board.time(), board, &mut self.master);
        }
    }
}

fn carries_values_both_ways(rate: Baudrate) {
    let baud = rate.to_rate() as u32;
    let site = site(baud);
    let rules = [(READ, 1, 1, 122), ("Write Multiple Registers", 2, 1, 122)];
    let mut project = lmp(&site, &rules);
    project.set(&[("Control register", "Disabled")]).unwrap();
    let devices = Devices::plug(&site.path("field"));
    let mut board = Board::plug(&site, baud);
    let gateway = Gateway::start(&mut site.command("run site.toml"));
    board.run_until("the link", || gateway.log().contains("has a co-processor"));

    let mut plc = Plc::new(rate, &project);
    plc.run_until(&mut board, "data exchange", |station| station.is_running());
    let inputs: Vec<u8> = (1000..1122_u16).flat_map(u16::to_be_bytes).collect();
    let outputs: Vec<u8> = (12..=255).collect();
    plc.run_until(&mut board, "values both ways", |station| {
        assert!(station.is_running());
        station.pi_q_mut().copy_from_slice(&outputs);
        station.pi_i() == inputs && [devices.get(2, 0), devices.get(2, 121)] == [0x0C0D, 0xFEFF]
    });
    board.run_until("the counters", || {
        gateway.metric(&["busway_dp_cycle_seconds_count"]) > Some(0.0)
    });
    for quiet in ["busway_dp_retries_total", "busway_dp_late_replies_total"] {
        assert_eq!(gateway.metric(&[quiet]), Some(0.0), "{quiet}");
    }
    assert_eq!(gateway.metric(&["busway_dp_baud"]), Some(baud.into()));

    gateway.signal(rustix::process::Signal::TERM);
    plc.run_until(&mut board, "the station to go", |station| {
        !station.is_running()
    });
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn profirust_and_modbus_exchange_values_at_1_5m() {
    carries_values_both_ways(Baudrate::B1500000);
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn profirust_and_modbus_exchange_values_at_12m() {
    carries_values_both_ways(Baudrate::B12000000);
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn doctor_names_the_firmware_and_has_it_test_itself() {
    let site = site(1_500_000);
    let _devices = Devices::plug(&site.path("field"));
    let mut board = Board::plug(&site, 1_500_000);
    let mut command = site.command("doctor site.toml");
    let doctor = std::thread::spawn(move || outcome(&mut command));
    board.run_until("doctor", || doctor.is_finished());
    let (code, output, _) = doctor.join().unwrap();
    let version = format!("firmware version {}", env!("CARGO_PKG_VERSION"));
    assert_mentions(&output, &[&version, "self-test has passed"]);
    assert_eq!((code, board.pico.replies.len()), (0, 0));
}
