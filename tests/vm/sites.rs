//! The sites that the guest runs.

use rig::gateway::one_gateway;
use rig::project::{READ, lmp};

use crate::machine::{FTDI, Machine, UART};

/// An LMP-100, with the PLC on the 16550 and the devices on the adapter.
pub(crate) fn tables(more: &str) -> String {
    on_ports(
        &one_gateway("lmp-100", "", more),
        UART,
        "\npriority = 50",
        FTDI,
    )
}

/// A DigiGate, which scans without a PLC, with its devices on the 16550.
pub(crate) fn scanning(settings: &str) -> String {
    let blocks =
        "response_timeout_ms = 2000\nread = [{ slave = 1, function = 3, start = 0, count = 1 }]";
    on_ports(&one_gateway("digigate", settings, blocks), FTDI, "", UART)
}

fn on_ports(tables: &str, dp: &str, dp_settings: &str, field: &str) -> String {
    tables
        .replace(
            "port = \"dp\"\nbaud = 187500",
            &format!("port = \"{dp}\"\nbaud = 19200{dp_settings}"),
        )
        .replace("port = \"field\"", &format!("port = \"{field}\""))
}

/// Takes the LMP-100's station, and has a value go each way.
pub(crate) fn exchange(machine: &mut Machine) {
    let mut project = lmp(
        &machine.site,
        &[(READ, 1, 1, 2), ("Write Single Register", 1, 9, 1)],
    );
    project
        .set(&[
            ("Device diagnostics", "Profibus input"),
            ("Modbus scan time (ms)", "100"),
        ])
        .unwrap();
    // The kernel doubles FF on a line that marks parity errors.
    machine
        .devices
        .state()
        .registers
        .extend([((1, 1), 0xFF00), ((1, 8), 0)]);
    machine.master.find();
    machine
        .master
        .start(&project)
        .output(16, &[0xFF, 7])
        .expect_inputs(42, &[0x03, 0xE8, 0xFF, 0]);
    machine
        .master
        .cycle_until("the write", |_| machine.devices.get(1, 8) == 0xFF07);
}
