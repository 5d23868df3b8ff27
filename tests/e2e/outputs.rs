//! Owed writes, reloads and TCP servers that misbehave: what the shells add to the state machines.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use rig::device::with_crc;
use rig::gateway::*;
use rig::project::{exported, lmp};
use rig::wire::Worker;
use rig::*;
use rustix::process::Signal;

use crate::exchange::Plant;

every_way!(
    a_safe_value_that_cannot_be_delivered_shows_until_it_is,
    a_reload_keeps_the_handshake,
    every_point_is_read_from_a_server_that_closes_after_each_reply,
    a_device_servers_old_reply_is_not_taken_on_the_next_connection,
);

const READS: &str = "merge_gaps = false\npoint = [
    { name = \"a\", slave = 1, address = \"holding:10\", type = \"u16\", period = \"20ms\" },
    { name = \"b\", slave = 1, address = \"holding:20\", type = \"u16\", period = \"20ms\" }]";

/// A server on loopback that has one connection at a time.
fn server(mut serve: impl FnMut(TcpStream) + Send + 'static) -> (String, Worker) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let worker = Worker::start(move || match listener.accept() {
        Ok((stream, _)) => serve(stream),
        Err(_) => std::thread::sleep(ms(1)),
    });
    (address, worker)
}

fn native_site(drivers: Drivers, bus: &str, gateway: &str) -> Site {
    let tables = format!(
        "[bus.net]\ndriver = \"modbus-master\"\n{bus}\n[gateway.g]\nprofile = \"native\"\nfield = \"net\"\n{gateway}"
    );
    Site::new(drivers, &tables)
}

fn point(gateway: &Gateway, name: &str) -> Option<f64> {
    gateway.metric(&["busway_point_value", &format!("point=\"{name}\"")])
}

/// Waits until both of `READS` have their own address as their value. They never have another.
fn expect_reads(gateway: &Gateway) {
    wait_until("both values", || {
        let values = [point(gateway, "a"), point(gateway, "b")];
        assert!(
            matches!(values, [None | Some(10.0), None | Some(20.0)]),
            "{values:?}"
        );
        values == [Some(10.0), Some(20.0)]
    });
}

fn a_safe_value_that_cannot_be_delivered_shows_until_it_is(drivers: Drivers) {
    let mut plant = Plant::new(drivers, "");
    let project = lmp(&plant.site, &[("Write Single Register", 1, 1, 1)]);
    plant.master.start(&project).output(16, &[0, 7]);
    plant
        .master
        .cycle_until("the value", |_| plant.devices.get(1, 0) == 7);
    assert_eq!(plant.gateway.metric(&["busway_dp_watchdog_off"]), Some(1.0));
    plant.gateway.wait_for_log("the PLC has no watchdog");

    plant.devices.state().dead.push(1);
    // An empty telegram is Clear, under fail-safe.
    plant.master.ask(None, &[]);
    plant.gateway.wait_for_log("the safe value stays owed");
    assert_eq!(plant.gateway.metric(&["busway_writes_owed"]), Some(1.0));
    let status = plant.gateway.status();
    assert!(status["gateways"][0]["rows"][0]["owed_since"].is_number());
    assert_mentions(
        &status["problems"][0].to_string(),
        &["owed", "R01 (slave 1)"],
    );

    plant.devices.state().dead.clear();
    wait_until("nothing to be owed", || {
        plant.gateway.metric(&["busway_writes_owed"]) == Some(0.0)
    });
    assert_eq!(plant.devices.get(1, 0), 0);
    assert_eq!(
        plant.gateway.metric(&["busway_writes_given_up_total"]),
        Some(0.0)
    );
}

fn a_reload_keeps_the_handshake(drivers: Drivers) {
    let tables = |interval: u32| {
        let blocks = "response_timeout_ms = 1000\nwrite = [{ slave = 1, function = 16, start = 0, count = 1 }]";
        one_gateway(
            "digigate",
            "",
            &format!("scan_interval_ms = {interval}\n{blocks}"),
        )
    };
    let mut plant = Plant::of(Site::new(drivers, &tables(100)), Site::run);
    let mut project = exported(&plant.site);
    project.add("122 words in, 122 words out", &[]).unwrap();
    plant
        .master
        .start(&project)
        .output(0, &[0x40, 0, 0, 1])
        .expect_inputs(0, &[0x60]);

    plant.site.write(&tables(50));
    plant.gateway.signal(Signal::HUP);
    plant.gateway.wait_for_log("reloaded");
    plant.master.find();
    // WD stays 1 beside a staged word. The next request shows when that would have been written.
    plant
        .master
        .start(&project)
        .output(0, &[0x40, 0, 0, 2])
        .expect_inputs(0, &[0x60]);
    plant
        .master
        .output(0, &[0, 0, 0, 3])
        .expect_inputs(0, &[0x20]);
    let mut writes = plant.devices.state().writes.clone();
    writes.dedup(); // A busy machine may cause a retry.
    assert_eq!(writes, [(1, 0, 1), (1, 0, 3)]);
}

fn every_point_is_read_from_a_server_that_closes_after_each_reply(drivers: Drivers) {
    let (address, _server) = server(|mut stream| {
        let mut request = [0; 12];
        if stream.read_exact(&mut request).is_ok() {
            let _ = stream.write_all(&[request[0], request[1], 0, 0, 0, 5, 1, 3, 2, 0, request[9]]);
        }
    });
    let site = native_site(
        drivers,
        &format!("tcp = \"{address}\""),
        &format!("attempts = 1\nresponse_timeout_ms = 10000\n{READS}"),
    );
    let gateway = site.run();
    gateway.wait_for_metric(&["busway_modbus_requests_total", "outcome=\"ok\""], 50.0);
    expect_reads(&gateway);
    let failures = gateway.metric(&["busway_modbus_requests_total", "outcome=\"unavailable\""]);
    assert_eq!(failures, Some(0.0));
}

fn a_device_servers_old_reply_is_not_taken_on_the_next_connection(drivers: Drivers) {
    let mut has_dropped = false;
    let (address, _server) = server(move |mut stream| {
        let mut request = [0; 8];
        if !has_dropped {
            has_dropped = stream.read_exact(&mut request).is_ok();
            return;
        }
        // The old reply comes once a request has, or else after a while.
        stream.set_read_timeout(Some(ms(100))).unwrap();
        let _ = stream.read_exact(&mut request);
        let _ = stream.write_all(&with_crc(&[1, 3, 2, 0, 99]));
        stream.set_read_timeout(None).unwrap();
        while stream.read_exact(&mut request).is_ok() {
            let _ = stream.write_all(&with_crc(&[1, 3, 2, 0, request[3]]));
        }
    });
    let points = READS.replace("20ms", "60s");
    let site = native_site(
        drivers,
        &format!("tcp = \"{address}\"\nmode = \"rtu\""),
        &format!("response_timeout_ms = 2000\n{points}"),
    );
    expect_reads(&site.run());
}

#[test]
fn a_stop_reaches_a_device_that_closes_idle_connections() {
    let values = Arc::new(Mutex::new(Vec::new()));
    let closings = Arc::new(Mutex::new(0));
    let (written, closed) = (values.clone(), closings.clone());
    let (address, _server) = server(move |mut stream| {
        let mut request = [0; 12];
        stream.set_read_timeout(Some(ms(200))).unwrap();
        while stream.read_exact(&mut request).is_ok() {
            written.lock().unwrap().push(request[11]);
            let _ = stream.write_all(&request);
        }
        *closed.lock().unwrap() += 1;
    });
    let point = "point = [{ name = \"run\", slave = 1, address = 40001, type = \"u16\", access = \"write\" }]";
    let site = Site::new(
        Drivers::Bundled,
        &one_gateway("native", &format!("tcp = \"{address}\""), point),
    );
    let mut plant = Plant::of(site, Site::run);
    plant
        .master
        .start(&exported(&plant.site))
        .output(0, &[0, 7]);
    plant
        .master
        .cycle_until("the value", |_| values.lock().unwrap().contains(&7));

    let before = *closings.lock().unwrap();
    wait_until("the back-off to grow", || {
        *closings.lock().unwrap() > before + 5
    });
    assert_eq!(plant.gateway.stop(), Some(0));
    assert_eq!(values.lock().unwrap().last(), Some(&0));
}

#[test]
fn a_connection_has_keep_alive() {
    let device = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = device.local_addr().unwrap();
    let point = "point = [{ name = \"run\", slave = 1, address = 40001, type = \"u16\", access = \"write\" }]";
    let site = native_site(Drivers::Bundled, &format!("tcp = \"{address}\""), point);
    let gateway = site.run();
    // The third column is the remote address, and the sixth the timer; 02 is that of keep-alive.
    wait_until("the keep-alive timer", || {
        let sockets = std::fs::read_to_string(gateway.proc("net/tcp")).unwrap();
        sockets.lines().any(|line| {
            let columns: Vec<&str> = line.split_whitespace().collect();
            columns[2].ends_with(&format!(":{:04X}", address.port()))
                && columns[5].starts_with("02:")
        })
    });
}
