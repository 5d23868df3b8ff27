//! What plants do to real ports.

use rig::device::{Devices, with_crc};
use rig::gateway::*;
use rig::master::Master;
use rig::project::{READ, exported, lmp};
use rig::wire::{plug, receive, send};
use rig::*;
use rustix::termios::{InputModes, OptionalActions, tcgetattr, tcsetattr};

use crate::exchange::Plant;

every_way!(
    ports_that_are_missing_or_unplugged_come_back_by_themselves,
    replies_in_pieces_and_with_glitches_are_read,
    with_echo_set_a_refused_write_is_an_exception,
    noise_on_both_lines_stalls_nothing,
);

fn ports_that_are_missing_or_unplugged_come_back_by_themselves(drivers: Drivers) {
    let site = Site::new(drivers, &one_gateway("lmp-100", "", ""));
    let (gateway, mut project) = (site.run(), lmp(&site, &[(READ, 1, 1, 1)]));
    project
        .set(&[
            ("Device diagnostics", "Profibus input"),
            ("Modbus scan time (ms)", "0"),
            ("Modbus response timeout (ms)", "200"),
        ])
        .unwrap();
    gateway.wait_for_log("does not exist");
    for round in 1..=2 {
        let dp = plug(&site.path("dp"));
        let mut master = Master::new(&dp);
        master.find();
        master.start(&project).expect_inputs(3, &[0x40, 0x04]);
        let devices = Devices::plug(&site.path("field"));
        master.expect_inputs(42, &[0x03, 0xE8]);
        master.expect_inputs(3, &[0, 0]);
        assert_eq!(
            tcgetattr(devices.pty.master()).unwrap().output_speed(),
            115_200
        );
        // Another test may get the terminal's number next, so its name goes first.
        ["dp", "field"]
            .into_iter()
            .for_each(|name| std::fs::remove_file(site.path(name)).unwrap());
        drop(devices);
        master.expect_inputs(3, &[0x40, 0x04]);
        drop((master, dp));
        wait_until("the loss", || gateway.get("/readyz").0 == 503);
        gateway.wait_for_metric(&["busway_port_reopens_total"], f64::from(round * 2));
    }
    let unavailable = gateway
        .metric(&["busway_modbus_requests_total", "unavailable"])
        .unwrap();
    let (before, start) = (gateway.cpu(), std::time::Instant::now());
    std::thread::sleep(ms(1000));
    assert!(
        gateway.cpu() - before < start.elapsed().as_secs_f64() / 10.0 && unavailable < 1000.0,
        "it spins without its ports"
    );
}

fn replies_in_pieces_and_with_glitches_are_read(drivers: Drivers) {
    let mut plant = Plant::new(drivers, "");
    let mut cut = 0;
    plant.devices.script(move |wire, _, reply| {
        cut = (cut + 1) % reply.len();
        send(wire, &[&[0xFF], &reply[..cut]].concat());
        std::thread::sleep(ms(20));
        send(wire, &[&reply[cut..], &[0x00]].concat());
    });
    plant.master.start(&lmp(&plant.site, &[(READ, 1, 1, 1)]));
    for value in 0xFF00..0xFF08_u16 {
        plant.devices.state().registers.insert((1, 0), value);
        plant.master.expect_inputs(0, &value.to_be_bytes());
    }
    plant
        .gateway
        .wait_for_metric(&["busway_line_dropped_bytes_total{bus=\"field\"}"], 14.0);
}

fn with_echo_set_a_refused_write_is_an_exception(drivers: Drivers) {
    let mut plant = Plant::new(drivers, "echo = true");
    plant.devices.script(|wire, request, _| {
        [&request[..3], &request[3..], &with_crc(&[1, 0x86, 2])]
            .into_iter()
            .for_each(|piece| send(wire, piece))
    });
    plant
        .master
        .start(&lmp(&plant.site, &[("Write Single Register", 1, 2, 1)]))
        .output(16, &[0, 42])
        .cycle();
    plant
        .gateway
        .wait_for_metric(&["busway_modbus_exceptions_total", "code=\"2\""], 3.0);
    assert_eq!(
        plant
            .gateway
            .metric(&["busway_modbus_requests_total", "outcome=\"ok\""]),
        Some(0.0)
    );
}

#[test]
fn without_the_setting_an_echo_gets_a_hint_and_so_does_the_setting_without_an_echo() {
    for (setting, hint) in [
        ("", "set `echo = true`"),
        ("echo = true", "does not hear itself"),
    ] {
        let mut plant = Plant::new(Drivers::Bundled, setting);
        plant.devices.script(move |wire, request, reply| {
            send(
                wire,
                &[if setting.is_empty() { request } else { &[] }, reply].concat(),
            )
        });
        plant
            .master
            .start(&lmp(&plant.site, &[(READ, 1, 1, 1)]))
            .expect_inputs(0, &[0x03, 0xE8]);
        plant.gateway.wait_for_log(hint);
    }
}

#[test]
fn a_slave_that_hears_itself_writes_once_and_so_does_a_dp_station_answer_once() {
    let site = Site::new(
        Drivers::Bundled,
        &one_gateway("pm-127-slave", "echo = true", "")
            .replace("baud = 187500", "baud = 187500\necho = true"),
    );
    let (dp, field) = (plug(&site.path("dp")), plug(&site.path("field")));
    let (gateway, mut master) = (site.run(), Master::new(&dp));
    master.start(
        exported(&site)
            .add("Status", &[])
            .unwrap()
            .add("1 Word Input (4xxxx)", &[])
            .unwrap(),
    );
    gateway.wait_for_log("is open at 9600 8N1");
    for request in [
        with_crc(&[1, 6, 0, 0, 0, 42]),
        with_crc(&[1, 6, 0, 0, 0, 43]),
    ] {
        send(field.master(), &request);
        assert_eq!(receive(field.master(), PATIENCE), request);
        send(field.master(), &request);
    }
    send(field.master(), &with_crc(&[1, 3, 0, 0, 0, 1]));
    assert_eq!(
        receive(field.master(), PATIENCE),
        with_crc(&[1, 3, 2, 0, 43])
    );
    let request = master.request(None, &[]);
    send(&master.wire, &request);
    let reply = master.reply(PATIENCE).unwrap();
    send(&master.wire, &reply);
    assert_eq!(
        (&reply[7..10], master.cycle()),
        (&[3, 0, 43][..], vec![3, 0, 43])
    );
}

#[test]
fn a_parity_error_marked_by_the_kernel_reaches_the_digigates_error_word() {
    let settings =
        "response_timeout_ms = 2000\nread = [{ slave = 1, function = 3, start = 0, count = 1 }]";
    let mut plant = Plant::of(
        Site::new(Drivers::Bundled, &one_gateway("digigate", "", settings)),
        Site::run,
    );
    plant
        .master
        .start(exported(&plant.site).add("2 words input", &[]).unwrap())
        .expect_inputs(0, &[0, 0, 0x03, 0xE8]);
    // A pseudo-terminal has no parity, so marking is turned off and the mark is written by hand.
    let mut termios = tcgetattr(plant.devices.pty.master()).unwrap();
    assert!(
        termios
            .input_modes
            .contains(InputModes::INPCK | InputModes::PARMRK)
    );
    termios.input_modes = InputModes::empty();
    tcsetattr(plant.devices.pty.master(), OptionalActions::Now, &termios).unwrap();
    plant
        .devices
        .script(|wire, _, reply| send(wire, &[&reply[..3], &[0xFF, 0x00], &reply[3..]].concat()));
    plant.master.expect_inputs(0, &[0b001 << 1, 1, 0x03, 0xE8]);
}

fn noise_on_both_lines_stalls_nothing(drivers: Drivers) {
    let mut plant = Plant::new(drivers, "");
    let project = lmp(&plant.site, &[(READ, 1, 1, 1)]);
    plant.master.start(&project).cycle();
    let mut rng = fastrand::Rng::with_seed(7);
    for _ in 0..200 {
        let noise: Vec<u8> = (0..500).map(|_| rng.u8(..)).collect();
        send(&plant.master.wire, &noise);
        send(plant.devices.pty.master(), &noise);
    }
    plant
        .gateway
        .wait_for_metric(&["busway_line_dropped_bytes_total"], 190_000.0);
    plant.devices.state().registers.insert((1, 0), 7);
    plant.master.find();
    plant.master.start(&project).expect_inputs(0, &[0, 7]);
    assert_eq!(
        (
            plant.gateway.metric(&["busway_driver_failures_total"]),
            plant.gateway.stop()
        ),
        (Some(0.0), Some(0))
    );
}

#[test]
fn a_port_that_another_program_has_is_named_and_taken_once_it_is_free() {
    let mut first = Plant::new(Drivers::Bundled, "");
    let second = first.site.run();
    second.wait_for_log("another program has it open");
    first.gateway.stop();
    second.wait_for_log("dp is open at");
}

#[test]
fn a_flapping_device_does_not_flood_the_log() {
    let mut plant = Plant::new(Drivers::Bundled, "");
    let mut fails = false;
    plant.devices.script(move |wire, _, reply| {
        fails = !fails;
        send(
            wire,
            &if fails {
                with_crc(&[1, 0x83, 4])
            } else {
                reply.to_vec()
            },
        );
    });
    plant.master.start(&lmp(&plant.site, &[(READ, 1, 1, 1)]));
    plant
        .gateway
        .wait_for_metric(&["busway_modbus_exceptions_total"], 50.0);
    plant.gateway.stop();
    plant.gateway.wait_for_log("works again (the last of");
    assert!(plant.gateway.log().lines().count() < 25);
}

#[test]
fn a_blocked_log_pipe_stalls_neither_bus_nor_the_exit() {
    let (_unread, pipe) = std::io::pipe().unwrap();
    let size = rustix::pipe::fcntl_setpipe_size(&pipe, 4096).unwrap();
    std::io::Write::write_all(&mut &pipe, &vec![b'.'; size]).unwrap();
    let site = Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", ""));
    let mut plant = Plant::of(site, |site| {
        Gateway::start_unread(site.command("run site.toml").stderr(pipe))
    });
    plant.master.find();
    for start in 1..5 {
        plant
            .master
            .start(&lmp(&plant.site, &[(READ, 1, start, 1)]))
            .expect_inputs(0, &(999 + start).to_be_bytes());
    }
    assert_eq!(plant.gateway.stop(), Some(0));
}
