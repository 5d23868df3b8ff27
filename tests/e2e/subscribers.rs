//! Subscribers that are really loaded: one in C, from the header alone, and the Rust example.

use std::os::unix::net::UnixDatagram;
use std::time::SystemTime;

use rig::build::{c_library, repository, rust_crate, succeed};
use rig::client::Client;
use rig::device::Devices;
use rig::gateway::*;
use rig::master::Master;
use rig::project::{READ, exported, lmp};
use rig::wire::plug;
use rig::*;
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::Signal;

const FOLLOWER: &str = "[bus.log]\nplugin = 'follower.so'\ndriver = 'follower'";
const LEVEL: &str = "point = [{ name = 'level', slave = 1, address = 'holding:0', type = 'u16', scale = 0.1, unit = 'm' }]";
const FIELD: &str = "[bus.field]\ndriver = 'modbus-master'\nport = 'field'";
const SERVER: &str = "[bus.clients]\ndriver = 'modbus-slave'\nlisten = '127.0.0.1:0'";

fn followed_site(tables: &str) -> Site {
    let site = Site::new(Drivers::Bundled, &format!("{tables}\n{FOLLOWER}"));
    c_library("tests/plugins/follower.c", &site.path("follower.so"), &[]);
    mkfifoat(CWD, site.path("commands"), Mode::RUSR | Mode::WUSR).unwrap();
    site
}

/// A gateway without a PLC that publishes to the follower.
fn native(name: &str, more: &str) -> String {
    format!("\n[gateway.{name}]\nprofile = 'native'\nfield = 'field'\npublish = 'log'\n{more}")
}

fn log(site: &Site) -> String {
    std::fs::read_to_string(site.path("log")).unwrap_or_default()
}

/// Waits for a line of the follower's with `words`, and returns what follows them.
#[track_caller]
fn wait_for_line(site: &Site, words: &str) -> String {
    wait_for(words, || {
        let log = log(site);
        Some(log.split_once(words)?.1.split_once('\n')?.0.to_owned())
    })
}

fn command(site: &Site, words: &str) -> String {
    std::fs::write(site.path("commands"), words).unwrap();
    wait_for_line(site, words)
}

fn hang_before(site: &Site, command: &str) {
    wait_for_line(site, "listed");
    std::fs::write(site.path("hang"), "").unwrap();
    std::fs::write(site.path("commands"), command).unwrap();
    wait_for_line(site, "hanging");
}

#[test]
fn a_subscriber_in_c_gets_named_values_from_every_profile() {
    for profile in [
        "lmp-100",
        "lmp-100-m",
        "pm-127-master",
        "pm-127-slave",
        "digigate",
        "native",
        "bridge",
    ] {
        let named = format!("publish = 'log'\n{LEVEL}");
        let site = followed_site(&match profile {
            "pm-127-slave" => one_gateway(profile, "listen = '127.0.0.1:0'", &named),
            "digigate" => {
                let block = "read = [{ slave = 1, function = 3, start = 0, count = 1 }]";
                one_gateway(profile, "", &format!("{named}\n{block}"))
            }
            "bridge" => format!(
                "{FIELD}\n{SERVER}\n[gateway.g]\nprofile = 'bridge'\nfield = 'field'\nserve = 'clients'\n{named}"
            ),
            _ => one_gateway(profile, "", &named),
        });
        let (dp, _devices) = (plug(&site.path("dp")), Devices::plug(&site.path("field")));
        let gateway = site.run();
        let mut master = Master::new(&dp);
        match profile {
            "lmp-100" => _ = master.start(&lmp(&site, &[(READ, 1, 1, 1)])).cycle(),
            "lmp-100-m" => {
                let mut project = lmp(&site, &[(READ, 1, 1, 1)]);
                project.add("4 words input", &[]).unwrap();
                master
                    .start(project.add("16 words output", &[]).unwrap())
                    .cycle();
            }
            "pm-127-master" => {
                let mut project = exported(&site);
                master
                    .start(project.add("Read 1 Words (4xxxx)", &[]).unwrap())
                    .cycle();
            }
            "pm-127-slave" => {
                let mut project = exported(&site);
                master
                    .start(project.add("1 Word Input (4xxxx)", &[]).unwrap())
                    .cycle();
                // It is silent until its driver has heard of the parameters.
                wait_until("the write", || {
                    let write = Client::frame(1, 1, &[6, 0, 0, 0x03, 0xE8]);
                    Client::connect(&gateway.server()).send(&write);
                    log(&site).contains("= 100 good")
                });
            }
            "bridge" => _ = Client::connect(&gateway.server()).ask(1, &[3, 0, 0, 0, 1]),
            _ => {}
        }
        let seconds = wait_for_line(&site, "g/level = 100 good, missed 0, at ");
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        assert!(now - seconds.parse::<u64>().unwrap() <= PATIENCE.as_secs());
        assert_mentions(&log(&site), &["point 0 g/level [m] type 4 writable 0"]);
        gateway.wait_for_metric(
            &["busway_point_value{gateway=\"g\",point=\"level\"}"],
            100.0,
        );
    }
}

#[test]
fn a_subscriber_writes_only_with_leave_and_learns_the_outcome() {
    let output = |address: u8| {
        format!(
            "point = [{{ name = 'speed', slave = 1, address = 'holding:{address}', type = 'u16', access = 'write' }}]"
        )
    };
    let open = native("open", &format!("publish_writes = true\n{}", output(1)));
    let site = followed_site(&format!("{FIELD}{open}{}", native("shut", &output(2))));
    let devices = Devices::plug(&site.path("field"));
    let gateway = site.run();
    wait_for_line(&site, "listed 2");
    assert_mentions(
        &log(&site),
        &[
            "open/speed [] type 3 writable 1",
            "shut/speed [] type 3 writable 0",
        ],
    );
    for (write, result, outcome) in [
        ("write 2 3 5", 2, "unknown_point"),
        ("write 1 3 5", 3, "not_allowed"),
        ("write 0 2 5", 4, "wrong_type"),
        ("write 0 3 65536", 5, "out_of_range"),
        ("write 0 3 77", 1, "accepted"),
    ] {
        assert_eq!(command(&site, write), format!(": result {result}"));
        assert_eq!(
            gateway.metric(&["busway_subscriber_writes_total", outcome]),
            Some(1.0)
        );
    }
    wait_for_line(&site, "open/speed = 77 good");
    assert_eq!(wait_for_line(&site, "outcome "), "1");
    assert_eq!(devices.state().writes, [(1, 1, 77)]);
}

#[test]
fn a_slow_subscriber_delays_no_scan_knows_what_it_missed_and_gets_the_last_value() {
    let points: String = (0..100)
        .map(|index| format!("{{ name = 'p{index}', slave = 1, address = 'holding:{index}', type = 'u16', period = '0' }},"))
        .collect();
    let site = followed_site(&format!(
        "{FIELD}{}",
        native("g", &format!("point = [{points}]"))
    ));
    let devices = Devices::plug(&site.path("field"));
    let gateway = site.run();
    wait_for_line(&site, "g/p99 = 1099 good");
    command(&site, "pause");
    for value in 1..=60 {
        let mut state = devices.state();
        state
            .registers
            .extend((0..100).map(|address| ((1, address), value)));
        let before = state.requests;
        drop(state);
        wait_until("a read, and the one after it", || {
            devices.state().requests > before + 1
        });
    }
    command(&site, "resume");
    // 4,096 changes are kept: 40 of this point.
    assert!(wait_for_line(&site, "g/p99 = 60 good").starts_with(", missed 19,"));
    assert_mentions(&log(&site), &["g/p99 = 40 good, missed 0"]);
    gateway.wait_for_metric(
        &["busway_subscriber_missed_total"],
        (6000 - 4096 - 100) as f64,
    );
}

#[test]
fn a_reload_gives_a_new_list_and_a_change_of_the_subscriber_restarts_no_gateway() {
    let first = format!("{FIELD}{}", native("first", LEVEL));
    let site = followed_site(&first);
    let _devices = Devices::plug(&site.path("field"));
    let gateway = site.run();
    wait_for_line(&site, "first/level = 100 good");

    let both = format!("{first}{}\n{FOLLOWER}", native("second", LEVEL));
    site.write(&both);
    gateway.signal(Signal::HUP);
    wait_for_line(&site, "second/level = 100 good");

    site.write(&format!("{both}\nnote = 'changed'"));
    gateway.signal(Signal::HUP);
    wait_until("the next run", || {
        log(&site).matches("listed 2").count() == 2
    });

    site.write(&format!("{both}\nnote = 'changed'").replacen("publish = 'log'", "", 1));
    gateway.signal(Signal::HUP);
    wait_for_line(&site, "point 0 second/level");
    assert_eq!(gateway.log().matches("started with profile").count(), 2);
}

#[test]
fn a_hung_subscriber_does_not_stop_the_watchdog() {
    let site = followed_site(&format!("{FIELD}{}", native("g", LEVEL)));
    let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_nonblocking(true).unwrap();
    let is_fed = || {
        let mut message = [0; 256];
        let length = systemd.recv(&mut message).ok()?;
        Some(message[..length].starts_with(b"WATCHDOG=1"))
    };
    let gateway = site.run_under_watchdog();
    hang_before(&site, "resume");
    wait_until("the hang", || {
        while is_fed().is_some() {}
        gateway.log().contains("it hung")
    });
    // One more may have been on its way.
    for _ in 0..3 {
        wait_until("the watchdog", || is_fed() == Some(true));
    }
}

#[test]
fn a_subscriber_that_a_reload_has_left_behind_cannot_write() {
    let output = "publish_writes = true\n\
                  point = [{ name = 'speed', slave = 1, address = 'holding:1', type = 'u16', access = 'write' }]";
    let tables = format!("{FIELD}{}", native("g", output));
    let site = followed_site(&tables);
    let devices = Devices::plug(&site.path("field"));
    let gateway = site.run();
    hang_before(&site, "write 0 3 2");
    site.write(&format!("{tables}\n{FOLLOWER}\nnote = 'changed'"));
    gateway.signal(Signal::HUP);
    gateway.wait_for_log("left behind");
    std::fs::remove_file(site.path("hang")).unwrap();
    assert_eq!(wait_for_line(&site, "write 0 3 2"), ": result 7");
    assert_eq!(devices.state().writes, []);
}

#[test]
fn the_conformance_check_wants_a_subscriber_to_take_its_changes() {
    let site = followed_site("");
    succeed(&mut site.command("drivers --test follower.so"));
    assert_mentions(
        &log(&site),
        &["test/unsigned = 1844674407370955", "test/=%s%n"],
    );
    c_library(
        "tests/plugins/follower.c",
        &site.path("lazy.so"),
        &["-DLAZY"],
    );
    let (code, out, _) = outcome(&mut site.command("drivers --test lazy.so"));
    assert_eq!(code, 1);
    assert_mentions(&out, &["did not list the points and take their changes"]);
}

#[test]
fn the_csv_logger_writes_each_change_and_keeps_names_as_text() {
    let plugin = rust_crate(
        "csv_logger",
        &repository("examples/csv-logger/Cargo.toml"),
        &repository("examples/csv-logger/src/lib.rs"),
    );
    let logger = format!("[bus.log]\nplugin = {plugin:?}\ndriver = 'csv-logger'\nfolder = 'days'");
    let named = LEVEL.replace("'level'", "'=A1,b'");
    let site = Site::new(
        Drivers::Bundled,
        &format!("{FIELD}\n{logger}{}", native("g", &named)),
    );
    std::fs::create_dir(site.path("days")).unwrap();
    let devices = Devices::plug(&site.path("field"));
    let _gateway = site.run();
    let wait_for_row = |words: &str| {
        wait_until(words, || {
            let mut files = site.path("days").read_dir().unwrap();
            files.any(|file| {
                std::fs::read_to_string(file.unwrap().path())
                    .unwrap()
                    .contains(words)
            })
        });
    };
    wait_for_row("time,gateway,point,value,unit,quality,missed\n20");
    wait_for_row("Z,g,\"'=A1,b\",100,m,good,0\n");
    devices.state().dead = vec![1];
    wait_for_row("Z,g,\"'=A1,b\",,m,bad,0\n");
    succeed(
        site.command("drivers --set folder=days --test")
            .arg(&plugin),
    );
}
