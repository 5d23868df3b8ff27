//! `monitor`, `scan`, `doctor` and captures.

use std::process::Command;

use rig::build::{repository, succeed};
use rig::device::{Devices, with_crc};
use rig::gateway::*;
use rig::master::frame;
use rig::project::{READ, exported, lmp};
use rig::wire::{Worker, plug, receive, send};
use rig::*;

use crate::exchange::Plant;

/// What `busway monitor` prints for `frames`, the last of which has the words `last`.
fn monitor(site: &Site, options: &str, frames: &[Vec<u8>], last: &str) -> String {
    let line = plug(&site.path("line"));
    let mut monitor = Gateway::start(&mut site.command(&format!("monitor line {options}")));
    monitor.wait_for_log("listening on");
    frames.iter().for_each(|frame| send(line.master(), frame));
    monitor.wait_for_log(last);
    assert_eq!(monitor.stop(), Some(0));
    monitor.wait_for_log("Stations:");
    assert!(receive(line.master(), ms(0)).is_empty(), "it never sends");
    wait_for("the list", || {
        Some(monitor.log()).filter(|log| log.split("Stations:").nth(1).unwrap().lines().count() > 3)
    })
    .split_whitespace()
    .collect::<Vec<_>>()
    .join(" ")
}

fn modbus_traffic() -> Vec<Vec<u8>> {
    [
        &[1, 3, 0, 5, 0, 2][..],
        &[1, 3, 4, 0, 42, 1, 0],
        &[2, 6, 0, 1, 0, 7],
        &[2, 0x86, 2],
        &[2, 1, 0, 0, 0, 3],
    ]
    .map(with_crc)
    .into()
}

#[test]
fn the_monitor_says_modbus_in_words_and_lists_the_slaves() {
    let site = Site::new(Drivers::Bundled, "");
    assert_mentions(
        &monitor(&site, "--protocol rtu", &modbus_traffic(), "read coil:0-2"),
        &[
            "master asks slave 1: read holding:5-6",
            "slave 1 answers read holding:5-6: 42 256",
            "write holding:1 (function 6) = 7",
            "exception 2 (illegal address)",
            "1 1 1 0 0 2 2 0 1 1",
        ],
    );
}

#[test]
fn the_monitor_shows_a_captured_set_prm_by_name_and_lists_the_stations() {
    let site = Site::new(Drivers::Bundled, &one_gateway("pm-127-master", "", ""));
    let mut project = exported(&site);
    project
        .set(&[("Baudrate (bps)", "38400")])
        .unwrap()
        .add("Read 2 Words (4xxxx)", &[("Starting Address", "40")])
        .unwrap();
    let frames = [
        frame(
            23,
            0x6D,
            Some(61),
            &[&[0x88, 10, 2, 0, 0xB5, 0xA3, 0], &project.parameters[..]].concat(),
        ),
        vec![0xE5, 0xDC, 2, 2],
        frame(23, 0x5D, Some(62), &project.configuration),
        vec![0xE5],
        frame(127, 0x46, Some(58), &[0x02, 0]),
    ];
    assert_mentions(
        &monitor(&site, "--gsd g.gsd", &frames, "Global_Control Clear"),
        &[
            "found the bus at",
            "Set_Prm ident B5A3, Lock, watchdog 200 ms",
            "Baudrate (bps) = 38400",
            "Slot 1 = Read 2 Words (4xxxx), Slave Address = 1, Starting Address = 40",
            "2 master",
            "23 slave B5A3",
        ],
    );
}

fn tshark(site: &Site, file: &str, filter: &str, fields: &[&str]) -> String {
    let fields = fields.iter().flat_map(|field| ["-e", field]);
    succeed(
        Command::new("tshark")
            .arg("-X")
            .arg(format!(
                "lua_script:{}",
                repository("deploy/wireshark/profibus_dp.lua").display()
            ))
            .arg("-r")
            .arg(site.path(file))
            .args(["-Y", filter, "-T", "fields", "-E", "separator=;"])
            .args(fields),
    )
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_the_monitors_capture_as_modbus() {
    let site = Site::new(Drivers::Bundled, "");
    let fields = [
        "mbtcp.unit_id",
        "modbus.func_code",
        "modbus.reference_num",
        "modbus.regval_uint16",
        "modbus.exception_code",
    ];
    monitor(
        &site,
        "--protocol rtu --capture rtu.pcapng",
        &modbus_traffic(),
        "read coil:0-2",
    );
    assert_eq!(
        tshark(&site, "rtu.pcapng", "modbus", &fields),
        "1;3;5;;\n1;3;;42,256;\n2;6;1;;\n2;6;;;2\n2;1;0;;\n"
    );
    monitor(
        &site,
        "--protocol ascii --capture ascii.pcapng",
        &[b":010300000001FB\r\n:010302002AD0\r\n:020300000001FA\r\n".into()],
        "asks slave 2",
    );
    assert_eq!(
        tshark(&site, "ascii.pcapng", "modbus", &fields),
        "1;3;0;;\n1;3;;42;\n2;3;0;;\n"
    );
}

fn capturing(options: &str) -> Plant {
    let site = Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", ""));
    let mut plant = Plant::of(site, |site| {
        Gateway::start(&mut site.command(&format!("run site.toml --capture run.pcapng{options}")))
            .opened()
    });
    plant
        .master
        .start(&lmp(&plant.site, &[(READ, 1, 1, 1)]))
        .expect_inputs(0, &[0x03, 0xE8]);
    plant
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_a_running_sites_capture() {
    let mut plant = capturing("");
    plant.gateway.stop();
    assert!(
        tshark(
            &plant.site,
            "run.pcapng",
            "modbus.regval_uint16",
            &["frame.interface_name", "modbus.regval_uint16"]
        )
        .starts_with("field;1000\n")
    );
    let dp = |filter: &str, fields: &[&str]| tshark(&plant.site, "run.pcapng", filter, fields);
    let fields = ["busway_dp.dst", "busway_dp.ident", "_ws.col.Info"];
    assert_eq!(
        dp("busway_dp.service == Set_Prm", &fields),
        "23;0xb5a1;Set_Prm request, ident B5A1\n"
    );
    assert_mentions(
        &dp(
            "busway_dp.src == 23",
            &["busway_dp.service", "busway_dp.data"],
        ),
        &["Data_Exchange;03 e8"],
    );
    assert_eq!(
        dp("busway_dp.damaged || _ws.lua.error", &["frame.number"]),
        ""
    );

    // Without the dissector, DP frames do not keep the others from being saved.
    let words = ["-r", "run.pcapng", "-Y", "modbus", "-w", "modbus.pcapng"];
    succeed(
        Command::new("tshark")
            .args(words)
            .current_dir(plant.site.path("")),
    );
    assert_mentions(
        &tshark(
            &plant.site,
            "modbus.pcapng",
            "modbus",
            &["modbus.regval_uint16"],
        ),
        &["1000"],
    );
}

#[test]
fn a_capture_stays_within_its_bound() {
    let mut plant = capturing(" --capture-size 1");
    (0..4000).for_each(|_| _ = plant.master.cycle());
    plant.gateway.stop();
    let [newer, older] =
        ["run.pcapng", "run.pcapng.1"].map(|name| std::fs::read(plant.site.path(name)).unwrap());
    assert!(older.len() > 490_000 && older.len() + newer.len() <= 1_000_000);
    assert!(
        [newer, older]
            .iter()
            .all(|file| file.starts_with(b"\x0A\x0D\x0D\x0A"))
    );
}

#[test]
fn the_scan_finds_slaves_and_their_settings_by_reads_only() {
    let site = Site::new(Drivers::Bundled, "");
    let devices = Devices::plug(&site.path("line"));
    devices.state().dead.push(2);
    devices.script(|wire, request, reply| {
        assert_eq!(request[1], 3);
        let termios = rustix::termios::tcgetattr(wire).unwrap();
        if termios.output_speed() == 38_400
            && termios
                .control_modes
                .contains(rustix::termios::ControlModes::PARODD)
        {
            send(
                wire,
                &if request[0] == 3 {
                    with_crc(&[3, 0x83, 2])
                } else {
                    reply.to_vec()
                },
            );
        }
    });
    let found = succeed(&mut site.command(
        "scan line --slaves 1-3 --baud 9600,38400,1200 --parity none,odd --timeout-ms 400",
    ));
    assert_eq!(
        found,
        "  Slave  Line       Reply\n  1      38400 8O1  holding:0 is 1000\n  3      38400 8O1  exception 2 (illegal address)\n"
    );
    assert_eq!(devices.state().requests, 12);
}

#[test]
fn the_scan_keeps_off_a_line_that_has_a_master() {
    let site = Site::new(Drivers::Bundled, "");
    let line = plug(&site.path("line"));
    let _master = Worker::start(move || {
        send(line.master(), &with_crc(&[1, 3, 0, 0, 0, 1]));
        assert!(receive(line.master(), ms(20)).is_empty());
    });
    let (code, _, error) = outcome(&mut site.command("scan line"));
    assert_eq!(code, 1);
    assert_mentions(&error, &["another master"]);
}

#[test]
fn the_doctor_checks_ports_and_timing_without_sending() {
    let site = Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", ""));
    let dp = plug(&site.path("dp"));
    let (code, out, _) = outcome(&mut site.command("doctor site.toml"));
    assert_eq!(code, 1);
    assert_mentions(
        &out,
        &[
            "FAIL  port field: it does not exist",
            "real-time priority",
            "wake-up latency",
            "latency timer",
            "pseudo-terminal",
            "Least slot time",
            "187500",
        ],
    );
    let _field = plug(&site.path("field"));
    succeed(&mut site.command("doctor site.toml"));
    assert!(receive(dp.master(), ms(0)).is_empty());
}
