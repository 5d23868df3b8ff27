//! `busway read`, against devices on a pseudo-terminal.

use rig::device::Devices;
use rig::gateway::*;
use rig::*;

const SITE: &str = "[bus.field]\ndriver = 'modbus-master'\nport = 'field'\n\
                    [gateway.g]\nprofile = 'native'\nfield = 'field'\nresponse_timeout_ms = 1000\n\
                    point = [{ name = 'speed', slave = 2, address = '40006', type = 'u16', scale = 0.5, unit = 'rpm', access = 'write' }]";

/// The cells of the row that begins with `label`.
fn row<'a>(shown: &'a str, label: &str) -> Vec<&'a str> {
    let cells = shown
        .lines()
        .find_map(|line| line.trim_start().strip_prefix(label));
    cells
        .unwrap_or_else(|| panic!("no {label} in {shown}"))
        .split_whitespace()
        .collect()
}

#[test]
fn an_address_is_shown_in_each_order_beside_its_neighbours_and_nothing_is_written() {
    let site = Site::new(Drivers::Bundled, SITE);
    let devices = Devices::plug(&site.path("field"));
    // 230.1 as a float, with its low word first.
    devices
        .state()
        .registers
        .extend([((1, 10), 0x199A), ((1, 11), 0x4366)]);
    let shown =
        build::succeed(&mut site.command("read field holding:11 --baud 9600 --timeout-ms 1000"));
    assert_eq!(
        row(&shown, "Slave 1"),
        ["holding:10", "holding:11", "*", "holding:12"]
    );
    assert_eq!(row(&shown, "hex"), ["0x199A", "0x4366", "0x03F4"]);
    assert_eq!(row(&shown, "f32 CDAB")[0], "230.1");

    let shown = build::succeed(&mut site.command("read site.toml speed"));
    assert_mentions(
        &shown,
        &["speed = 1002.5 rpm (holding:5, device_type u16, order ABCD, scale 0.5"],
    );
    assert_eq!(row(&shown, "u16 ABCD"), ["2004", "2005", "2006"]);
    assert_eq!(devices.state().writes, []);
}

#[test]
fn what_cannot_be_read_names_its_cause() {
    let site = Site::new(Drivers::Bundled, SITE);
    let devices = Devices::plug(&site.path("field"));
    devices.state().dead = vec![3];
    for (words, expected, cause) in [
        (
            "site.toml coil:0 --slave 3 --timeout-ms 20",
            1,
            "slave 3, coil:0: no reply",
        ),
        ("site.toml sped", 2, "did you mean `speed`"),
        ("field 100", 2, "ambiguous"),
        ("field 40001 --slave 0", 2, "broadcast"),
        ("field 40001 --parity evn", 2, "even"),
        ("missing 40001", 2, "does not exist"),
    ] {
        let (code, _, error) = outcome(&mut site.command(&format!("read {words}")));
        assert_eq!(code, expected, "{error}");
        assert_mentions(&error, &[cause]);
    }
}
