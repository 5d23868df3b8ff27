//! Data exchange, refusals and the safe state.

use busway::internal::{BAUD, Plc};
use busway_disguise::Disguise;
use busway_mappers::internal::Project;
use rig::device::{Devices, with_crc};
use rig::gateway::*;
use rig::master::{Master, frame};
use rig::project::{READ, exported, lmp};
use rig::wire::{plug, receive, send};
use rig::*;

every_way!(
    profirust_exchanges_244_bytes_each_way,
    a_trigger_of_one_cycle_during_a_long_timeout_is_written_once,
    clear_the_watchdog_and_shutdown_each_write_zeros,
    a_wrong_project_is_refused_in_one_log_line_and_no_traffic,
    new_parameters_set_the_line_again,
    one_gateways_dead_port_leaves_the_other_station_running,
);

/// A started LMP-100 site with a wire to each bus.
pub(crate) struct Plant {
    pub(crate) gateway: Gateway,
    pub(crate) master: Master,
    pub(crate) devices: Devices,
    pub(crate) site: Site,
    _dp: busway_serial::internal::Pty,
}

impl Plant {
    pub(crate) fn new(drivers: Drivers, field: &str) -> Self {
        Self::of(
            Site::new(drivers, &one_gateway("lmp-100", field, "")),
            Site::run,
        )
    }

    pub(crate) fn of(site: Site, run: impl FnOnce(&Site) -> Gateway) -> Self {
        let (dp, devices) = (plug(&site.path("dp")), Devices::plug(&site.path("field")));
        Self {
            gateway: run(&site),
            master: Master::new(&dp),
            devices,
            site,
            _dp: dp,
        }
    }
}

fn profirust_exchanges_244_bytes_each_way(drivers: Drivers) {
    let Plant {
        gateway,
        master,
        devices,
        site,
        _dp,
    } = Plant::new(drivers, "");
    let mut project = lmp(
        &site,
        &[(READ, 1, 1, 122), ("Write Multiple Registers", 2, 1, 122)],
    );
    project.set(&[("Control register", "Disabled")]).unwrap();
    assert_eq!(
        (
            gateway.get("/readyz").0,
            gateway.get("/healthz").0,
            gateway.metric(&["busway_dp_data_exchange"])
        ),
        (503, 200, Some(0.0))
    );
    let plc = Plc::start(master.wire, ADDRESS, project).unwrap();
    plc.image().outputs = (12..=255).collect();
    wait_until("the inputs", || {
        plc.image().inputs
            == (1000..1122_u16)
                .flat_map(u16::to_be_bytes)
                .collect::<Vec<_>>()
    });
    wait_until("the outputs", || {
        [devices.get(2, 0), devices.get(2, 121)] == [0x0C0D, 0xFEFF]
    });
    assert!(plc.image().exchanging);
    assert_eq!(
        (
            gateway.get("/readyz").0,
            gateway.metric(&["busway_dp_baud"])
        ),
        (200, Some(BAUD.into()))
    );
    gateway.wait_for_metric(&["busway_dp_data_exchange{gateway=\"g\"}"], 1.0);
    gateway.wait_for_metric(&["busway_scan_duration_seconds_count{gateway=\"g\"}"], 20.0);
    gateway.wait_for_metric(
        &["busway_dp_turnaround_seconds_bucket{bus=\"dp\",le=\"+Inf\"}"],
        20.0,
    );
    gateway.wait_for_metric(
        &["busway_modbus_requests_total{bus=\"field\",slave=\"2\",function=\"16\",outcome=\"ok\"}"],
        1.0,
    );
    assert_eq!(
        gateway.metric(&["busway_modbus_requests_total", "outcome=\"checksum\""]),
        Some(0.0)
    );
    assert!(
        gateway.log().lines().count() < 12,
        "a line for each change of state, and none for a cycle"
    );
}

fn a_trigger_of_one_cycle_during_a_long_timeout_is_written_once(drivers: Drivers) {
    let mut plant = Plant::new(drivers, "");
    let mut project = lmp(
        &plant.site,
        &[(READ, 9, 1, 1), ("Write Single Register", 1, 5, 1)],
    );
    project
        .set(&[
            ("R02 Write trigger", "User triggered"),
            ("Modbus retries", "0"),
        ])
        .unwrap();
    plant.devices.state().dead.push(9);
    plant
        .master
        .start(&project)
        .cycle_until("the dead slave to be asked", |_| {
            plant.devices.state().requests > 0
        });
    plant
        .master
        .output(2, &[0x40])
        .output(16, &[0x12, 0x34])
        .cycle();
    plant
        .master
        .output(2, &[0])
        .output(16, &[0x99, 0x99])
        .cycle_until("two more scans", |_| plant.devices.state().requests >= 5);
    assert_eq!(plant.devices.state().writes, [(1, 4, 0x1234)]);
}

fn clear_the_watchdog_and_shutdown_each_write_zeros(drivers: Drivers) {
    let Plant {
        mut gateway,
        mut master,
        devices,
        site,
        _dp,
    } = Plant::new(drivers, "");
    let mut project = lmp(&site, &[("Write Single Register", 1, 1, 1)]);
    project
        .set(&[("R01 Write trigger", "On value change")])
        .unwrap();
    let ask_for_seven = |master: &mut Master| {
        master
            .output(16, &[0, 7])
            .cycle_until("the write", |_| devices.get(1, 0) == 7)
    };
    let zeroed = || wait_until("the zero", || devices.get(1, 0) == 0);
    ask_for_seven(master.start(&project));
    send(&master.wire, &frame(127, 0x46, Some(58), &[0x02, 0]));
    zeroed();
    send(&master.wire, &frame(127, 0x46, Some(58), &[0, 0]));
    ask_for_seven(&mut master);
    master.ask(None, &[]);
    zeroed();

    master.watchdog = Some([200, 1]);
    ask_for_seven(master.start(&project));
    zeroed();
    gateway.wait_for_metric(&["busway_dp_watchdog_expiries_total"], 1.0);
    assert_eq!(master.ask(None, &master.outputs.clone()), None);

    master.watchdog = None;
    ask_for_seven(master.start(&project));
    assert_eq!((gateway.stop(), devices.get(1, 0)), (Some(0), 0));
}

fn a_wrong_project_is_refused_in_one_log_line_and_no_traffic(drivers: Drivers) {
    let mut plant = Plant::new(drivers, "");
    let good = lmp(&plant.site, &[(READ, 1, 1, 1)]);
    let changed = |change: fn(&mut Project)| {
        let mut project = good.clone();
        change(&mut project);
        project
    };
    for (project, bits, words) in [
        (
            changed(|project| _ = project.set(&[("R01 Modbus slave address", "0")])),
            0x4A,
            "expected 1",
        ),
        (
            changed(|project| project.configuration = vec![0x31]),
            0x06,
            "Cfg_Fault",
        ),
        (
            changed(|project| project.gsd.ident_number = 0x0D8A),
            0x42,
            "DLG_0D8A.gsd",
        ),
    ] {
        (0..3).for_each(|_| assert_eq!(plant.master.offer(&project)[0], bits));
        plant.gateway.wait_for_log(words);
        assert_eq!(plant.gateway.log().matches(words).count(), 1);
    }
    assert_eq!(plant.devices.state().requests, 0);
    plant
        .gateway
        .wait_for_metric(&["busway_dp_parameter_faults_total"], 6.0);
    plant.master.start(&good).expect_inputs(0, &[0x03, 0xE8]);
    plant
        .gateway
        .wait_for_log("R01 = Read Holding Registers, slave 1, start 1, count 1");
}

fn new_parameters_set_the_line_again(drivers: Drivers) {
    let mut plant = Plant::new(drivers, "");
    let mut project = lmp(&plant.site, &[(READ, 1, 1, 1)]);
    for (rate, parity, baud, two_stop_bits) in [
        ("2400 bps", "None with 2 stop bits", 2400, true),
        ("57600 bps", "Odd", 57_600, false),
    ] {
        project
            .set(&[("Modbus baud rate", rate), ("Modbus parity", parity)])
            .unwrap();
        plant.master.start(&project).expect_inputs(0, &[0x03, 0xE8]);
        let termios = rustix::termios::tcgetattr(plant.devices.pty.master()).unwrap();
        assert_eq!(
            (
                termios.output_speed(),
                termios
                    .control_modes
                    .contains(rustix::termios::ControlModes::CSTOPB)
            ),
            (baud, two_stop_bits)
        );
    }
}

fn one_gateways_dead_port_leaves_the_other_station_running(drivers: Drivers) {
    let site = Site::new(
        drivers,
        &(one_gateway("lmp-100", "", "") + &another_gateway("absent", 24))
            .replace("baud = 187500\n", ""),
    );
    let mut plant = Plant::of(site, Site::run);
    let project = lmp(&plant.site, &[(READ, 1, 1, 1)]);
    plant.master.address = 24;
    plant.master.start(&project);
    wait_until("the timeout bit", || {
        plant.master.ask(Some(60), &[]).unwrap()[6..11] == [42, 0, 0, 0x40, 0x04]
    });
    assert_eq!(
        plant.gateway.get("/readyz"),
        (503, "not in data exchange: g\n".to_owned())
    );
    plant.master.address = ADDRESS;
    plant.master.start(&project).expect_inputs(0, &[0x03, 0xE8]);
    plant.gateway.wait_for_log("found the bus at");
    assert_eq!(
        plant.gateway.status()["gateways"][1]["lamps"][2]["blinks"],
        4
    );
}

/// With a co-processor, the board replies. The bus's thread may then log, and so allocate.
#[test]
fn the_reply_path_allocates_nothing() {
    count_allocations(Drivers::Bundled);
    count_allocations(Drivers::Plugins);
}

fn count_allocations(drivers: Drivers) {
    let site = Site::new(drivers, &one_gateway("lmp-100", "", ""));
    let counter = build::c_library(
        "tests/plugins/count_allocations.c",
        &site.path("count.so"),
        &[],
    );
    let mut plant = Plant::of(site, |site| {
        Gateway::start(
            site.command("run site.toml --capture run.pcapng")
                .env("LD_PRELOAD", counter)
                .env("ALLOCATIONS", site.path("allocations")),
        )
        .opened()
    });
    let project = lmp(&plant.site, &[(READ, 1, 1, 122)]);
    let allocations = || {
        std::fs::metadata(plant.site.path("allocations"))
            .unwrap()
            .len()
    };
    plant.master.find();
    let at_start = allocations();
    assert!(at_start > 0, "the counter sees the thread");
    plant.master.start(&project);
    for cycle in 0..3000_u16 {
        plant.master.output(20, &cycle.to_be_bytes()).cycle();
        if cycle % 500 == 0 {
            send(
                &plant.master.wire,
                &[
                    &[0x00, 0xDC, 2, 2][..],
                    &frame(127, 0x46, Some(58), &[0, 0]),
                ]
                .concat(),
            );
            plant.master.ask(Some(60), &[]);
            plant.gateway.get("/metrics");
        }
    }
    assert_eq!(allocations(), at_start);
}

/// Runs `profile` under a made-up vendor's GSD, with the choices of `project`.
fn under_a_vendors_gsd(profile: &str, choose: impl Fn(&Site) -> Project) -> (Site, Project) {
    let site = Site::new(Drivers::Bundled, &one_gateway(profile, "", ""));
    let project = choose(&site);
    let disguise = Disguise::new(&project.gsd, 2026);
    std::fs::write(site.path("vendor.gsd"), disguise.theirs.to_text()).unwrap();
    site.write(&one_gateway(profile, "", "gsd = \"vendor.gsd\""));
    assert_mentions(
        &build::succeed(&mut site.command("check site.toml")),
        &["Made-up gateway", "Matched to"],
    );
    (site, disguise.translate(&project))
}

#[test]
fn a_vendors_gsd_runs_each_master_profile() {
    for profile in ["lmp-100", "lmp-100-m", "pm-127-master"] {
        let (site, project) = under_a_vendors_gsd(profile, |site| {
            if profile == "pm-127-master" {
                let mut project = exported(site);
                project
                    .add(
                        "Read 2 Words (4xxxx)",
                        &[("Slave Address", "7"), ("Starting Address", "10")],
                    )
                    .unwrap();
                return project
                    .add("Write 2 Words (4xxxx)", &[("Starting Address", "300")])
                    .unwrap()
                    .clone();
            }
            let mut project = lmp(
                site,
                &[(READ, 7, 11, 2), ("Write Multiple Registers", 1, 301, 2)],
            );
            project.set(&[("Control register", "Disabled")]).unwrap();
            ["2 words input", "2 words output"]
                .into_iter()
                .filter(|_| profile == "lmp-100-m")
                .for_each(|module| _ = project.add(module, &[]));
            project
        });
        let Plant {
            master,
            devices,
            gateway: _gateway,
            site: _site,
            _dp,
        } = Plant::of(site, Site::run);
        let plc = Plc::start(master.wire, ADDRESS, project).unwrap();
        plc.image().outputs[..4].copy_from_slice(&[0, 1, 0, 2]);
        wait_until(profile, || {
            plc.image().inputs[..4] == [0x1B, 0x62, 0x1B, 0x63]
                && [devices.get(1, 300), devices.get(1, 301)] == [1, 2]
        });
    }
}

#[test]
fn a_vendors_gsd_runs_the_slave_profile() {
    let (site, project) = under_a_vendors_gsd("pm-127-slave", |site| {
        exported(site)
            .set(&[("Slave Address", "9")])
            .unwrap()
            .add("8 Bits Input (0xxxx)", &[])
            .unwrap()
            .add("1 Word Input (4xxxx)", &[])
            .unwrap()
            .clone()
    });
    let (dp, field) = (plug(&site.path("dp")), plug(&site.path("field")));
    let gateway = site.run();
    let plc = Plc::start(dp.master().try_clone().unwrap(), ADDRESS, project).unwrap();
    gateway.wait_for_log("is open at 9600 8N1");
    let write = with_crc(&[9, 6, 0, 0, 0x12, 0x34]);
    send(field.master(), &write);
    assert_eq!(receive(field.master(), PATIENCE), write);
    wait_until("the inputs", || plc.image().inputs == [0, 0x12, 0x34]);
}
