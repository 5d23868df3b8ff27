//! The example as a user runs it.

use std::process::Command;

use rig::assert_mentions;
use rig::device::Devices;
use rig::gateway::{Drivers, Gateway, Site, outcome};

fn program(words: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_busway-ping"));
    command.args(words);
    command
}

#[test]
fn its_profile_stands_beside_the_bundled_ones_and_its_point_reaches_the_metrics() {
    let (_, profiles, _) = outcome(&mut program(&["profiles"]));
    assert_mentions(&profiles, &["lmp-100", "ping", "How long one device takes"]);

    let (_, example, _) = outcome(&mut program(&["init", "ping"]));
    let tables = example
        .replace("version = 1", "")
        .replace("/dev/ttyUSB0", "line");
    let site = Site::new(
        Drivers::Bundled,
        &tables.replace("slave = 1", "slave = 248"),
    );
    let path = site.path("site.toml");
    let (code, _, error) = outcome(program(&["check"]).arg(&path));
    assert_eq!(code, 2);
    assert_mentions(
        &error,
        &["site.toml:13: `slave` cannot be 248", "expected 1 to 247"],
    );

    site.write(&tables);
    let _devices = Devices::plug(&site.path("line"));
    let gateway = Gateway::start(program(&["run"]).arg(&path));
    gateway.wait_for_metric(&["busway_point_value", "response_time"], 1e-6);
}
