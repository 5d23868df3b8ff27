//! The unit, as systemd runs it.

use rig::*;

use crate::machine::{FTDI, Machine};
use crate::sites::{exchange, tables};

const PID: &str = "$(systemctl show --property MainPID --value busway)";

#[test]
#[ignore = "needs the emulator"]
fn the_hardened_unit_has_every_right_that_a_site_needs() {
    let mut machine = Machine::boot(FTDI);
    let scada = "[bus.scada]\ndriver = \"modbus-slave\"\nlisten = \"127.0.0.1:502\"\n\
                 [bus.meter]\ndriver = \"modbus-master\"\ntcp = \"localhost:502\"\n\
                 [gateway.hall]\nprofile = \"native\"\nfield = \"meter\"\nserve = \"scada\"\n\
                 point = [{ name = \"p\", slave = 1, address = 40001, type = \"u16\" }]";
    let plugin = build::c_library(
        "examples/sysfs/sysfs.c",
        &machine.site.path("libsysfs.so"),
        &[],
    );
    let encoded = build::succeed(std::process::Command::new("base64").arg(plugin));
    machine.run(&format!(
        "base64 --decode >/etc/busway/libsysfs.so <<'EOF'\n{encoded}EOF"
    ));
    let files = "[bus.files]\nplugin = \"libsysfs.so\"\ndriver = \"sysfs\"\nfiles = [\"/sys/class/net/lo/mtu\"]\n\
                 [gateway.host]\nprofile = \"native\"\nfield = \"files\"\n\
                 point = [{ name = \"mtu\", slave = 1, address = 40001, type = \"i32\" }]";
    machine.configure(&tables(&format!(
        "[process]\nlock_memory = true\n{scada}\n{files}"
    )));
    machine.run(
        "mkdir /etc/systemd/system/busway.service.d && printf '[Service]\\nExecStart=\\nExecStart=%s\\n' \
         '/usr/bin/busway run /etc/busway/site.toml --capture /var/lib/busway/run.pcapng' \
         >/etc/systemd/system/busway.service.d/capture.conf && systemctl daemon-reload",
    );
    // The emulated adapter does not start with a real one's 16 ms.
    let timer = "/sys/bus/usb-serial/devices/ttyUSB0/latency_timer";
    assert_eq!(
        machine.run(&format!("echo 16 >{timer} && cat {timer}")),
        "16"
    );
    machine.run("echo 127.0.0.1 localhost >/etc/hosts && systemctl enable --now busway");
    exchange(&mut machine);
    assert_eq!(machine.run(&format!("cat {timer}")), "1");
    assert_ne!(
        machine
            .run(&format!("ps -o uid= {PID}"))
            .trim()
            .parse::<u32>()
            .unwrap(),
        0
    );
    assert_eq!(
        machine.run(&format!(
            "ps -L -o comm=,class=,rtprio= {PID} | grep bus-dp | xargs"
        )),
        "bus-dp FF 50"
    );
    machine.run(&format!(
        "grep 'VmLck:.*[1-9]' /proc/{PID}/status && test -s /var/lib/busway/run.pcapng"
    ));
    machine.wait_for_log("connected to localhost:502");
    machine.wait_for("busway status | grep 'mtu.*65536'");
}

#[test]
#[ignore = "needs the emulator"]
fn reloads_and_upgrades_leave_the_outputs_alone_and_a_removal_makes_them_safe() {
    let mut machine = Machine::boot(FTDI);
    machine.configure(&tables(""));
    machine.run("systemctl enable --now busway");
    exchange(&mut machine);
    let pid = machine.run(&format!("echo {PID}"));

    machine.configure(&tables("safe_stat = 1"));
    assert_ne!(machine.outcome("systemctl reload busway").0, 0);
    machine.wait_for_log("did you mean `safe_state`");
    machine.configure(&tables("# a remark"));
    machine.run("systemctl reload busway");
    machine.wait_for_log("reloaded /etc/busway/site.toml");
    assert_mentions(
        &machine.run("dpkg --install busway_*.deb"),
        &["keeps running its old version"],
    );
    machine.master.cycle();
    assert_eq!(machine.run(&format!("echo {PID}")), pid);
    assert!(
        machine
            .devices
            .state()
            .writes
            .iter()
            .all(|&(.., value)| value == 0xFF07)
    );

    machine.run("dpkg --remove busway");
    assert_eq!(machine.devices.get(1, 8), 0);
}

#[test]
#[ignore = "needs the emulator"]
fn a_process_that_is_killed_or_frozen_comes_back() {
    let mut machine = Machine::boot(FTDI);
    machine.start(&tables(""));
    for (restarts, signal) in [(1, "KILL"), (2, "STOP")] {
        exchange(&mut machine);
        machine.run(&format!("kill -{signal} {PID}"));
        machine.wait_for(&format!(
            "systemctl show busway | grep -x NRestarts={restarts} && systemctl is-active busway"
        ));
    }
    exchange(&mut machine);
    machine.wait_for_log("Watchdog timeout");
}
