//! The kernel's drivers for a 16550 and an FTDI adapter, judged by what the emulated chips are told.

use std::io::Write;

use rig::gateway::ADDRESS;
use rig::master::frame;
use rig::project::exported;
use rig::wire::send;
use rig::*;
use rustix::termios::tcgetattr;

use crate::machine::{ADAPTER, FTDI, Machine, UART};
use crate::sites::{exchange, scanning, tables};

// The 16550's registers, and the bit of RTS in the last.
const DATA: u8 = 0;
const LINE_CONTROL: u8 = 3;
const MODEM_CONTROL: u8 = 4;
const RTS: u8 = 1 << 1;
/// With this bit in the line control, the first registers hold the divisor.
const DIVISOR_LATCH: u8 = 1 << 7;

/// Scans with these settings for a few requests, and returns what the 16550 was told meanwhile.
fn traced(machine: &mut Machine, settings: &str) -> String {
    machine.tell_emulator("trace-event serial_write on");
    let (from, requests) = (machine.trace().len(), machine.devices.state().requests);
    machine.start(&scanning(settings));
    wait_until("a few requests", || {
        machine.devices.state().requests > requests + 3
    });
    machine.run("systemctl stop busway");
    machine.trace().split_off(from)
}

/// Each byte that the 16550 was given to send, with its line control and modem control at that time.
/// `None` stands for a change of RTS.
fn sent(trace: &str) -> Vec<(Option<u8>, u8, u8)> {
    let hex = |text: &str| u8::from_str_radix(text.trim_start_matches("0x"), 16).unwrap();
    let (mut line, mut modem, mut sent) = (0, 0, Vec::new());
    for (register, value) in trace
        .lines()
        .filter_map(|line| line.split_once(" addr ")?.1.split_once(" val "))
    {
        match (hex(register), hex(value)) {
            (DATA, byte) if line & DIVISOR_LATCH == 0 => sent.push((Some(byte), line, modem)),
            (LINE_CONTROL, value) => line = value,
            (MODEM_CONTROL, value) if (std::mem::replace(&mut modem, value) ^ value) & RTS != 0 => {
                sent.push((None, line, modem))
            }
            _ => {}
        }
    }
    sent
}

#[test]
#[ignore = "needs the emulator"]
fn a_16550_gets_each_parity_and_its_rts_is_held_around_each_frame() {
    let mut machine = Machine::boot(UART);
    // From bit 0: two of word length, two stop bits, parity, even, and stick parity.
    for (settings, expected) in [
        ("parity = \"mark\"", 0b10_1011),
        ("parity = \"even\"", 0b01_1011),
        ("parity = \"space\"", 0b11_1011),
        ("parity = \"odd\"", 0b00_1011),
        ("parity = \"none\"\nstop_bits = 2", 0b00_0111),
    ] {
        let sent = sent(&traced(&mut machine, settings));
        let lines: Vec<u8> = sent
            .iter()
            .filter_map(|&(byte, line, _)| byte.and(Some(line)))
            .collect();
        // Without parity, the bit for even means nothing.
        let mask = if expected & 0b1000 == 0 {
            0b1111
        } else {
            u8::MAX
        };
        assert!(
            lines.len() >= 32 && lines.iter().all(|line| line & mask == expected),
            "{settings}: {lines:?}"
        );
    }
    for (direction, sending) in [("rts", true), ("rts-inverted", false)] {
        let sent = sent(&traced(
            &mut machine,
            &format!("direction = \"{direction}\""),
        ));
        let held = |&(_, _, modem): &(_, _, u8)| (modem & RTS != 0) == sending;
        let bytes =
            |turn: &[(Option<u8>, u8, u8)]| turn.iter().filter_map(|&(byte, ..)| byte).count();
        assert!(bytes(&sent) >= 32);
        assert!(
            sent.iter().all(|event| event.0.is_none() || held(event)),
            "{direction}: {sent:?}"
        );
        assert!(
            sent.split(|event| !held(event))
                .all(|turn| [0, 8].contains(&bytes(turn))),
            "{direction}: {sent:?}"
        );
    }
}

#[test]
#[ignore = "needs the emulator"]
fn a_character_that_the_kernel_marks_reaches_the_digigates_error_word() {
    let mut machine = Machine::boot(UART);
    machine.start(&scanning(""));
    machine.master.find();
    let project = exported(&machine.site)
        .add("2 words input", &[])
        .unwrap()
        .clone();
    machine
        .master
        .start(&project)
        .expect_inputs(0, &[0, 0, 0x03, 0xE8]);
    // A break is the one damage that the emulator can do, and the kernel marks it as it does a parity error.
    let mut monitor = machine.monitor();
    machine.devices.script(move |wire, _, reply| {
        send(wire, &reply[..3]);
        std::thread::sleep(ms(10));
        writeln!(monitor, "chardev-send-break uart").unwrap();
        std::thread::sleep(ms(10));
        send(wire, &reply[4..]);
    });
    machine
        .master
        .expect_inputs(0, &[0b001 << 1, 1, 0x03, 0xE8]);
}

#[test]
#[ignore = "needs the emulator"]
fn an_adapter_that_is_unplugged_comes_back_with_every_setting() {
    let mut machine = Machine::boot(FTDI);
    machine.start(&tables(""));
    exchange(&mut machine);
    machine.tell_emulator("device_del adapter");
    machine.master.expect_inputs(3, &[0x40, 0x04]);
    machine.wait_for("journalctl --unit busway --priority err | grep 'it does not exist'");
    machine.tell_emulator("trace-event usb_serial_set_* on");
    machine.tell_emulator(&format!("device_add {ADAPTER}"));
    machine.master.expect_inputs(3, &[0, 0]);
    assert_eq!(
        machine.run("cat /sys/bus/usb-serial/devices/ttyUSB0/latency_timer"),
        "1"
    );
    // The nearest to 115200 that the chip can divide.
    let trace = machine.trace();
    let last = |event: &str| {
        trace
            .lines()
            .rfind(|line| line.contains(event))
            .unwrap()
            .to_owned()
    };
    assert_mentions(
        &(last("set_data") + &last("set_baud")),
        &["parity E, data bits 8, stop bits 1", "rate 115384"],
    );
}

#[test]
#[ignore = "needs the emulator"]
fn the_rate_search_passes_the_rates_that_a_16550_cannot_make() {
    let mut machine = Machine::boot(FTDI);
    machine.start(&tables("").replace("baud = 19200", ""));
    // The emulator passes the chip's rate on to the wire. The PLC is first heard in the second round.
    let mut rates = vec![];
    wait_until("the search to find it", || {
        let rate = tcgetattr(&machine.master.wire).unwrap().output_speed();
        rates.extend(
            Some(rate).filter(|rate| [9600, 19_200].contains(rate) && rates.last() != Some(rate)),
        );
        let audible = rate == 19_200 && rates.len() > 3;
        send(
            &machine.master.wire,
            &if audible {
                frame(ADDRESS, 0x49, None, &[])
            } else {
                vec![0x7E; 6]
            },
        );
        machine.master.reply(ms(20)).is_some()
    });
    machine.wait_for_log("found the bus at 19200");
    exchange(&mut machine);
    assert_eq!(
        machine.run("journalctl --unit busway --priority err --quiet"),
        ""
    );
}

#[test]
#[ignore = "needs the emulator"]
fn the_doctor_names_what_is_wrong_with_a_port() {
    let mut machine = Machine::boot(FTDI);
    let doctor = "busway doctor /etc/busway/site.toml";
    let fails = |machine: &mut Machine, command: &str, words: &str| {
        let (code, findings) = machine.outcome(command);
        assert_eq!(code, 1, "{findings}");
        assert_mentions(&findings, &[words]);
    };
    for (from, to, words) in [
        (
            "19200",
            "45450",
            "expected 45450 baud, and its driver set 38400",
        ),
        (
            "19200",
            "187500",
            "expected 187500 baud, and its driver set",
        ),
        (UART, "/dev/ttyS0", "the kernel's console"),
        (UART, "/dev/ttyS3", "no UART answers"),
        (UART, "/dev/ttyS3", "unknown: the port could not be tried"),
        (
            "priority = 50",
            "direction = \"kernel\"",
            "ttyS1: it refuses the kernel's RS-485 mode",
        ),
        (
            "[gateway",
            "direction = \"kernel\"\n[gateway",
            "port0: it refuses the kernel's RS-485 mode",
        ),
    ] {
        machine.configure(&tables("").replace(from, to));
        fails(&mut machine, doctor, words);
    }
    machine.configure(&tables(""));
    assert_mentions(
        &machine.run(doctor),
        &["it keeps 19200 8E1", "its latency timer is at 1 ms"],
    );
    fails(
        &mut machine,
        &format!("setpriv --reuid nobody --regid nogroup --clear-groups {doctor}"),
        "`dialout`",
    );
    machine.run("systemctl start busway");
    exchange(&mut machine);
    fails(&mut machine, doctor, "another program has it open");
    machine.master.cycle();
}
