//! What only the co-processor's driver does, against the firmware's logic built for this machine.

use std::fs::File;

use busway_gsd::Gsd;
use busway_mappers::internal::Project;
use busway_serial::internal::Pty;
use rig::board::Board;
use rig::device::Devices;
use rig::gateway::*;
use rig::master::{Master, frame};
use rig::project::{exported, lmp};
use rig::wire::{plug, receive, send};
use rig::*;
use rustix::process::Signal;

fn site(drivers: Drivers, timeout_ms: u32) -> Site {
    let tables = one_gateway("lmp-100", "", "").replace(
        "\"profibus-dp-slave\"\nport = \"dp\"\nbaud = 187500",
        &format!("\"profibus-dp-coprocessor\"\nport = \"usb\"\nlink_timeout_ms = {timeout_ms}"),
    );
    Site::new(drivers, &tables)
}

fn plug_board(site: &Site) -> Board {
    Board::plug(&site.path("dp"), &site.path("usb")).unwrap()
}

/// A gateway that writes the PLC's first output word to a device.
struct Plant {
    gateway: Gateway,
    board: Option<Board>,
    master: Master,
    devices: Devices,
    project: Project,
    site: Site,
    _dp: Pty,
}

impl Plant {
    fn new(drivers: Drivers, timeout_ms: u32) -> Self {
        let site = site(drivers, timeout_ms);
        let dp = plug(&site.path("dp"));
        Self {
            board: Some(plug_board(&site)),
            devices: Devices::plug(&site.path("field")),
            project: lmp(&site, &[("Write Single Register", 1, 1, 1)]),
            master: Master::new(&dp),
            gateway: site.run(),
            site,
            _dp: dp,
        }
    }

    fn write_seven(&mut self) {
        self.master.find();
        self.master.start(&self.project).output(16, &[0, 7]);
        self.master
            .cycle_until("the write", |_| self.devices.get(1, 0) == 7);
    }

    fn wait_for_safe_state(&self) {
        wait_until("the zero", || self.devices.get(1, 0) == 0);
    }

    fn wait_until_silent(&mut self) {
        wait_until("the station to fall silent", || {
            send(&self.master.wire, &frame(ADDRESS, 0x49, None, &[]));
            self.master.reply(ms(300)).is_none()
        });
    }
}

#[test]
fn a_stop_first_takes_in_the_outputs_that_the_board_has_acknowledged() {
    let mut plant = Plant::new(Drivers::Bundled, 60_000);
    let trigger = [("R01 Write trigger", "User triggered")];
    plant.project.set(&trigger).unwrap();
    plant.master.find();
    plant.master.start(&plant.project).cycle();

    // The signal is there before busway can read the board's report of the trigger.
    plant.gateway.signal(Signal::STOP);
    plant.master.output(2, &[0x80]).output(16, &[0, 8]).cycle();
    plant.gateway.signal(Signal::TERM);
    plant.gateway.signal(Signal::CONT);
    assert_eq!(plant.gateway.wait(), Some(0));
    assert!(plant.devices.state().writes.contains(&(1, 0, 8)));
}

#[test]
fn an_unplugged_board_brings_the_safe_state_and_is_taken_back_also_by_the_plugin() {
    for drivers in [Drivers::Bundled, Drivers::Plugins] {
        let mut plant = Plant::new(drivers, 30_000);
        plant.write_seven();
        plant.board = None;
        plant.wait_for_safe_state();
        plant.gateway.wait_for_log("unplugged or reset");
        plant.board = Some(plug_board(&plant.site));
        plant.write_seven();
    }
}

#[test]
fn a_host_that_stands_still_or_stops_leaves_the_plc_no_frozen_inputs() {
    let mut plant = Plant::new(Drivers::Bundled, 3000);
    plant.write_seven();
    plant.gateway.signal(Signal::STOP);
    plant.wait_until_silent();
    plant.gateway.signal(Signal::CONT);
    plant.wait_for_safe_state();
    plant.gateway.wait_for_log("link_timeout_ms");
    plant.write_seven();

    assert_eq!(plant.gateway.stop(), Some(0));
    plant.wait_until_silent();
}

#[test]
fn garbage_from_the_board_brings_the_safe_state_and_a_new_session() {
    let mut plant = Plant::new(Drivers::Bundled, 30_000);
    plant.write_seven();
    send(plant.board.as_ref().unwrap().usb.master(), b"hello\0");
    plant.wait_for_safe_state();
    plant
        .gateway
        .wait_for_log("garbage came from the co-processor");
    wait_until("a new session", || {
        plant.gateway.log().matches("has a co-processor").count() == 2
    });
    plant.write_seven();
}

#[test]
fn an_adapter_on_a_dp_line_gets_a_clear_error_and_not_one_byte() {
    let site = site(Drivers::Bundled, 200);
    let line = plug(&site.path("usb"));
    let gateway = site.run();
    gateway.wait_for_log("expected a busway co-processor, and heard nothing");
    wait_until("the error", || {
        send(line.master(), &frame(ADDRESS, 0x49, None, &[]));
        gateway
            .log()
            .contains("needs the driver `profibus-dp-slave`")
    });
    assert_eq!(receive(line.master(), ms(0)), b"");
}

#[test]
fn its_gsds_have_every_rate_and_a_vendors_timing_gets_no_warning() {
    let site = site(Drivers::Bundled, 500);
    let asic = [60, 60, 60, 60, 60, 100, 150, 250, 450, 800].map(Some);
    let promises = |gsd: &Gsd| {
        gsd.rates
            .iter()
            .map(|rate| rate.max_tsdr)
            .collect::<Vec<_>>()
    };
    assert_eq!(promises(&exported(&site).gsd), asic);
    for profile in ["digigate", "native"] {
        let text = build::succeed(busway().args(["gsd", "export", profile, "--coprocessor"]));
        assert_eq!(promises(&Gsd::parse(text.as_bytes()).unwrap()), asic);
    }

    let mut tables = std::fs::read_to_string(site.path("site.toml")).unwrap();
    tables += "gsd = \"g.gsd\"\n";
    std::fs::write(site.path("site.toml"), tables).unwrap();
    let (code, output, warnings) = outcome(&mut site.command("check site.toml"));
    assert_eq!((code, warnings.as_str()), (0, ""));
    assert_mentions(&output, &["default slot time"]);
}

#[test]
fn doctor_and_monitor_know_a_board_and_send_nothing_on_its_line() {
    let site = site(Drivers::Bundled, 30_000);
    let (dp, _field) = (plug(&site.path("dp")), plug(&site.path("field")));
    let _board = plug_board(&site);
    let report = build::succeed(&mut site.command("doctor site.toml"));
    assert_mentions(
        &report,
        &["firmware version", "link version 1", "simulated"],
    );

    let mut monitor = Gateway::start(&mut site.command("monitor usb"));
    monitor.wait_for_log("through a co-processor");
    let line: &File = dp.master();
    wait_until("the frame", || {
        send(line, &frame(ADDRESS, 0x5D, None, &[0xAB, 0xCD]));
        monitor.log().contains("Data_Exchange AB CD")
    });
    assert_eq!(monitor.stop(), Some(0));
    assert_eq!(receive(line, ms(0)), b"");
}

#[test]
fn the_demo_carries_values_both_ways_through_the_link() {
    let output = build::succeed(busway().args(["demo", "--coprocessor", "--seconds", "6"]));
    assert_mentions(
        &output,
        &["a simulated co-processor", "reached the Modbus side"],
    );
}

#[test]
fn a_uart_that_finds_a_rate_above_its_gsd_names_the_ways_out() {
    let tables = one_gateway("lmp-100", "", "").replace("baud = 187500\n", "");
    let site = Site::new(Drivers::Bundled, &tables);
    let dp = plug(&site.path("dp"));
    let gateway = site.run();
    // A pseudo-terminal has no rate, so the test speaks only while the port is set to one too high.
    wait_until("the error", || {
        if rustix::termios::tcgetattr(dp.master())
            .unwrap()
            .output_speed()
            == 1_500_000
        {
            send(dp.master(), &frame(9, 0x49, None, &[]));
        }
        gateway.log().contains("stays silent")
    });
    assert_mentions(
        &gateway.log(),
        &["ERROR", "profibus-dp-coprocessor", "slot time"],
    );
}
