//! Running as a service: reloading, systemd's protocol, logs and real-time options.

use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rig::device::Devices;
use rig::gateway::*;
use rig::project::{READ, lmp};
use rig::wire::{receive, send};
use rig::*;
use rustix::process::Signal;

use crate::exchange::Plant;

every_way!(a_reload_leaves_untouched_gateways_in_data_exchange);

fn a_reload_leaves_untouched_gateways_in_data_exchange(drivers: Drivers) {
    let first = one_gateway("lmp-100", "", "");
    let mut plant = Plant::new(drivers, "");
    let other = Devices::plug(&plant.site.path("other"));
    let project = lmp(
        &plant.site,
        &[(READ, 1, 1, 1), ("Write Single Register", 1, 9, 1)],
    );
    plant.master.start(&project).output(16, &[0, 7]).cycle();
    let mut reloads = 0;
    let mut reload = |plant: &mut Plant, tables: &str| {
        plant.site.write(tables);
        plant.gateway.signal(Signal::HUP);
        reloads += 1;
        plant.master.address = ADDRESS;
        plant.master.cycle_until("the reload", |_| {
            plant.gateway.log().matches("reloaded").count() == reloads
        });
    };
    let run_other = |plant: &mut Plant, address: u8| {
        plant.master.address = address;
        plant.master.find();
        plant
            .master
            .start(&project)
            .output(16, &[0, 7])
            .cycle_until("its write", |_| other.get(1, 8) == 7);
    };

    reload(
        &mut plant,
        &format!("# a remark\n{first}{}", another_gateway("other", 24)),
    );
    run_other(&mut plant, 24);
    reload(
        &mut plant,
        &format!("{first}{}safe_stat = 1", another_gateway("other", 25)),
    );
    assert_mentions(
        &plant.gateway.wait_for_log("nothing changed"),
        &["did you mean `safe_state`"],
    );
    assert_eq!((plant.gateway.get("/readyz").0, other.get(1, 8)), (200, 7));
    reload(
        &mut plant,
        &format!("{first}{}", another_gateway("other", 25)),
    );
    assert_eq!(
        other.get(1, 8),
        0,
        "a gateway that is changed delivers its safe state"
    );
    run_other(&mut plant, 25);
    reload(&mut plant, &first);
    wait_until("the gateway to be gone", || {
        plant
            .gateway
            .metric(&["busway_dp_data_exchange", "other"])
            .is_none()
    });
    assert!(
        plant
            .devices
            .state()
            .writes
            .iter()
            .all(|&(.., value)| value == 7)
            && !plant.gateway.log().contains("gateway g: left")
    );
}

#[test]
fn a_reload_lets_the_request_in_progress_end_before_it_asks_for_another_register() {
    let tables = |start: u16, timeout: u16| {
        let block = format!("read = [{{ slave = 1, function = 3, start = {start}, count = 1 }}]");
        one_gateway(
            "digigate",
            "late_reply_ms = 0",
            &format!("response_timeout_ms = {timeout}\n{block}"),
        )
    };
    let plant = Plant::of(Site::new(Drivers::Bundled, &tables(0, 2000)), Site::run);
    plant.site.write(&tables(5, 100));
    // The reply to the old register comes after the reload has begun, and later than the new timeout.
    let (asked, heard) = std::sync::mpsc::channel();
    let overtaken = Arc::new(AtomicBool::new(false));
    let seen = overtaken.clone();
    plant.devices.script(move |wire, request, reply| {
        if request[3] == 0 {
            let _ = asked.send(());
            seen.fetch_or(!receive(wire, ms(500)).is_empty(), Ordering::Relaxed);
        }
        send(wire, reply);
    });
    heard.recv_timeout(PATIENCE).unwrap();
    plant.gateway.signal(Signal::HUP);
    wait_until("the new register", || {
        plant.gateway.status()["gateways"][0]["rows"][0]["value"] == "1005"
    });
    assert!(!overtaken.load(Ordering::Relaxed));
}

#[test]
fn a_reload_says_that_a_replaced_plugin_takes_a_restart() {
    let site = Site::new(Drivers::Bundled, "");
    let plugin = build::c_library("tests/plugins/unruly.c", &site.path("unruly.so"), &[]);
    site.write(&unruly_site(""));
    let gateway = site.run();
    gateway.signal(Signal::HUP);
    gateway.wait_for_log("reloaded");
    assert!(!gateway.log().contains("has changed"));
    let newer = std::fs::File::create(site.path("newer.so")).unwrap();
    std::io::copy(&mut std::fs::File::open(&plugin).unwrap(), &mut &newer).unwrap();
    newer
        .set_modified(std::time::SystemTime::now() + PATIENCE)
        .unwrap();
    std::fs::rename(site.path("newer.so"), plugin).unwrap();
    gateway.signal(Signal::HUP);
    gateway.wait_for_log("unruly.so has changed; its new code runs only after a restart");
}

/// A gateway without a PLC that reads from the test plugin, which has these settings.
fn unruly_site(settings: &str) -> String {
    format!(
        "[bus.b]\nplugin = \"unruly.so\"\ndriver = \"unruly\"\n{settings}\n[gateway.g]\nprofile = \"native\"\nfield = \"b\"\n\
         point = [{{ name = \"p\", slave = 1, address = 40001, type = \"u16\", period = \"10ms\" }}]"
    )
}

#[test]
fn systemd_hears_of_readiness_and_its_watchdog_starves_while_a_bus_thread_is_stuck() {
    let site = Site::new(Drivers::Bundled, "");
    build::c_library("tests/plugins/unruly.c", &site.path("unruly.so"), &[]);
    site.write(&unruly_site("fault = \"hang\"\nwhen = \"now\""));
    let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
    let hear = |wait| {
        let mut message = [0; 128];
        systemd.set_read_timeout(Some(wait)).unwrap();
        systemd
            .recv(&mut message)
            .ok()
            .map(|length| String::from_utf8_lossy(&message[..length]).into_owned())
    };
    let expect = |word: &str| {
        wait_until(word, || {
            hear(ms(100)).is_some_and(|message| message.contains(word))
        })
    };
    let mut gateway = site.run_under_watchdog();
    expect("READY=1");
    expect("WATCHDOG=1");
    std::fs::write(site.path("now"), "").unwrap();
    wait_until("the hang", || {
        while hear(ms(1)).is_some() {}
        gateway.status()["buses"][0]["state"] == "stuck"
    });
    while hear(ms(1)).is_some() {}
    assert_eq!(hear(ms(600)), None);
    std::fs::remove_file(site.path("now")).unwrap();
    expect("WATCHDOG=1");
    gateway.signal(Signal::INT);
    expect("STOPPING=1");
    assert_eq!(gateway.wait(), Some(0));
}

#[test]
fn logs_can_be_json() {
    let site = Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", ""));
    let gateway = Gateway::start(&mut site.command("run site.toml --log-format json"));
    gateway.wait_for_log("port dp: it does not exist");
    let lines: Vec<serde_json::Value> = gateway
        .log()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(lines.iter().any(|line| line["bus"] == "dp"
        && line["level"] == "error"
        && line["time"].as_str().unwrap().ends_with('Z')));
}

#[test]
fn lines_carry_a_priority_only_when_they_go_to_the_journal() {
    let site = Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", ""));
    for is_journal in [true, false] {
        let log = std::fs::File::create(site.path("log")).unwrap();
        let stat = rustix::fs::fstat(&log).unwrap();
        let stream = format!("{}:{}", stat.st_dev, stat.st_ino + u64::from(!is_journal));
        let _gateway = Gateway::start_unread(
            site.command("run site.toml")
                .env("JOURNAL_STREAM", stream)
                .stderr(log),
        );
        let line = wait_for("the missing port", || {
            let log = std::fs::read_to_string(site.path("log")).unwrap();
            log.lines()
                .find(|line| line.contains("port dp: it does not exist"))
                .map(str::to_owned)
        });
        assert!(
            line.starts_with(if is_journal { "<3>ERROR bus dp" } else { "20" }),
            "{line}"
        );
    }
}

#[test]
fn real_time_options_take_effect_or_warn_and_never_stop_the_site() {
    let tables = one_gateway("lmp-100", "cpu = 1023", "[process]\nlock_memory = true")
        .replace("baud = 187500", "baud = 187500\npriority = 10\ncpu = 0");
    let mut plant = Plant::of(Site::new(Drivers::Bundled, &tables), Site::run);
    plant
        .master
        .start(&lmp(&plant.site, &[(READ, 1, 1, 1)]))
        .expect_inputs(0, &[0x03, 0xE8]);
    plant
        .gateway
        .wait_for_log("without being pinned to CPU 1023");
    let mut tasks = std::fs::read_dir(plant.gateway.proc("task"))
        .unwrap()
        .map(|task| task.unwrap().path());
    let thread = tasks
        .find(|task| {
            std::fs::read_to_string(task.join("comm")).is_ok_and(|name| name == "bus-dp\n")
        })
        .unwrap();
    let [stat, status] =
        ["stat", "status"].map(|name| std::fs::read_to_string(thread.join(name)).unwrap());
    let effects = [
        stat.split(' ').nth(39) == Some("10"),
        status.contains("Cpus_allowed_list:\t0\n"),
        plant.gateway.figure("VmLck") > 0,
    ];
    for (took_effect, warning) in effects.into_iter().zip([
        "without real-time priority 10",
        "pinned to CPU 0",
        "without locked memory",
    ]) {
        wait_until(warning, || {
            took_effect != plant.gateway.log().contains(warning)
        });
    }
}
