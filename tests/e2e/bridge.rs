//! The bridge, between clients and devices.

use std::net::Shutdown;
use std::sync::mpsc::channel;

use rig::client::Client;
use rig::device::{Devices, with_crc};
use rig::gateway::*;
use rig::peer::{Peer, mbpoll};
use rig::wire::{null_modem, plug, receive, send};
use rig::*;
use rustix::process::Signal;
use serde_json::json;

const LISTEN: &str = "listen = '127.0.0.1:0'";

fn bridge(drivers: Drivers, clients: &str, more: &str) -> Site {
    let tables = format!(
        "[bus.field]\ndriver = \"modbus-master\"\nport = 'field'\nbaud = 115200\n\
         [bus.clients]\ndriver = \"modbus-slave\"\n{clients}\n\
         [gateway.g]\nprofile = 'bridge'\nfield = 'field'\nserve = 'clients'\nwrites = [1]\n{more}"
    );
    Site::new(drivers, &tables)
}

fn read(address: u8) -> [u8; 5] {
    [3, 0, address, 0, 1]
}

fn value(register: u16) -> Vec<u8> {
    [&[3, 2], &register.to_be_bytes()[..]].concat()
}

#[test]
fn each_client_gets_its_own_replies_while_a_scan_goes_on() {
    let scan = "response_timeout_ms = 2000\n[gateway.scan]\nprofile = 'native'\nfield = 'field'\n\
                point = [{ name = 'level', slave = 9, address = 'holding:0', type = 'u16', period = '0' }]";
    for drivers in [Drivers::Bundled, Drivers::Plugins] {
        let site = bridge(drivers, LISTEN, scan);
        let devices = Devices::plug(&site.path("field"));
        let gateway = site.run();
        gateway.wait_for_metric(&["busway_point_value"], 9000.0);
        let address = gateway.server();
        std::thread::scope(|scope| {
            for unit in 1..=4 {
                let mut client = Client::connect(&address);
                scope.spawn(move || {
                    for register in 0..25 {
                        let expected = u16::from(unit) * 1000 + u16::from(register);
                        assert_eq!(client.ask(unit, &read(register)), value(expected));
                    }
                });
            }
        });
        let mut client = Client::connect(&address);
        assert_eq!(client.ask(2, &[6, 0, 0, 0, 5]), [0x86, 1]);
        assert_eq!(client.ask(1, &[6, 0, 0, 0, 5]), [6, 0, 0, 0, 5]);
        assert_eq!(client.ask(1, &[3, 0, 0, 0, 126]), [0x83, 3]);
        assert_eq!(devices.state().writes, [(1, 0, 5)]);
        assert_eq!(gateway.metric(&["busway_bridge_refused_total"]), Some(1.0));
        devices.state().registers.insert((9, 0), 9999);
        gateway.wait_for_metric(&["busway_point_value"], 9999.0);
    }
}

#[test]
fn a_flood_gets_busy_and_a_write_of_a_client_that_has_gone_is_never_sent() {
    let site = bridge(Drivers::Bundled, LISTEN, "response_timeout_ms = 2000");
    let devices = Devices::plug(&site.path("field"));
    let (release, released) = channel::<()>();
    devices.script(move |wire, _, reply| {
        let _ = released.recv();
        send(wire, reply);
    });
    let gateway = site.run();
    let mut flooding = Client::connect(&gateway.server());
    let flood: Vec<u8> = (0..33)
        .flat_map(|number| Client::frame(number, 2, &read(number)))
        .collect();
    flooding.send(&flood);
    assert_eq!(flooding.receive(), (32, vec![0x83, 6]));

    // The line is held, so the write waits. Its client closes, and busway then closes too.
    let mut gone = Client::connect(&gateway.server());
    gone.send(&Client::frame(1, 1, &[6, 0, 0, 0, 5]));
    gone.0.shutdown(Shutdown::Write).unwrap();
    assert_eq!(std::io::Read::read(&mut gone.0, &mut [0]).unwrap(), 0);
    drop(release);
    for _ in 0..32 {
        let (number, reply) = flooding.receive();
        // On a slow host, the last ones have waited too long.
        assert!(reply == value(2000 + u16::from(number)) || reply == [0x83, 6]);
    }
    assert_eq!(flooding.ask(1, &read(0)), value(1000));
    assert_eq!(devices.state().writes, []);
}

#[test]
fn a_serial_client_gets_no_reply_to_a_request_that_it_has_moved_on_from() {
    let site = bridge(Drivers::Bundled, "port = 'panel'", "");
    let (panel, devices) = (
        plug(&site.path("panel")),
        Devices::plug(&site.path("field")),
    );
    devices.state().dead = vec![5];
    let _gateway = site.run();
    let ask = |unit: u8| send(panel.master(), &with_crc(&[&[unit], &read(0)[..]].concat()));
    let reply = || {
        wait_for("a reply", || {
            Some(receive(panel.master(), ms(100))).filter(|bytes| !bytes.is_empty())
        })
    };
    ask(5);
    assert_eq!(reply(), with_crc(&[5, 0x83, 0x0B]));

    let both = [5, 2].map(|unit| with_crc(&[&[unit], &read(0)[..]].concat()));
    send(panel.master(), &both.concat());
    assert_eq!(reply(), with_crc(&[&[2], &value(2000)[..]].concat()));
    assert_eq!(receive(panel.master(), ms(700)), [0; 0]);
}

#[test]
fn at_a_stop_each_client_learns_whether_its_write_was_sent() {
    let site = bridge(Drivers::Bundled, LISTEN, "response_timeout_ms = 2000");
    let devices = Devices::plug(&site.path("field"));
    let (arrive, arrived) = channel();
    let (release, released) = channel::<()>();
    devices.script(move |wire, _, reply| {
        arrive.send(()).unwrap();
        let _ = released.recv();
        send(wire, reply);
    });
    let gateway = site.run();
    let mut client = Client::connect(&gateway.server());
    let write = |value: u8| vec![6, 0, 0, 0, value];
    client.send(
        &[1, 2]
            .map(|number| Client::frame(number, 1, &write(number)))
            .concat(),
    );
    arrived.recv_timeout(PATIENCE).unwrap();
    gateway.signal(Signal::TERM);
    assert_eq!(client.receive(), (2, vec![0x86, 0x0A]));
    drop(release);
    assert_eq!(client.receive(), (1, write(1)));
}

/// pymodbus as slave 1, on the bus `field`.
fn pymodbus_device(site: &Site) -> (Peer, impl Sized + use<>) {
    let wire = null_modem(&site.path("field"), &site.path("device"));
    let settings = json!({ "framer": "rtu", "port": site.path("device") });
    (Peer::start("modbus_server.py", &settings).0, wire)
}

#[test]
#[ignore = "needs pymodbus and mbpoll"]
fn mbpoll_reaches_pymodbus_over_tcp() {
    let site = bridge(Drivers::Bundled, LISTEN, "response_timeout_ms = 2000");
    let (mut device, _wire) = pymodbus_device(&site);
    let gateway = site.run();
    let server = gateway.server();
    let (host, port) = server.split_once(':').unwrap();
    for (options, values, code, words) in [
        ("-a 1 -t 3 -r 7 -c 2", "", 0, "[7]: 2007 [8]: 2008"),
        ("-a 1 -t 0 -r 2 -c 2", "", 0, "[2]: 0 [3]: 1"),
        ("-a 1 -t 4 -r 3", " 258 772", 0, "Written 2"),
        ("-a 1 -t 4 -r 400", "", 1, "Illegal data address"),
        ("-a 2 -t 4 -r 3", " 1", 1, "Illegal function"),
    ] {
        let (exit, out) = mbpoll(&format!("-m tcp -p {port} {options} {host}{values}"));
        assert_eq!(exit, code, "{out}");
        assert_mentions(&out, &[words]);
    }
    let holding = device.ask(&json!("holding"));
    assert_eq!((&holding[3], &holding[4]), (&json!(258), &json!(772)));
    drop(device);
    let (_, out) = mbpoll(&format!("-m tcp -p {port} -a 1 -t 4 -r 0 {host}"));
    assert_mentions(&out, &["Target device failed to respond"]);
}

#[test]
#[ignore = "needs pymodbus"]
fn pymodbus_reaches_pymodbus_with_other_functions_over_tcp_and_rtu() {
    for clients in [LISTEN, "port = 'panel'"] {
        let site = bridge(Drivers::Bundled, clients, "response_timeout_ms = 2000");
        let _device = pymodbus_device(&site);
        let _wire = null_modem(&site.path("panel"), &site.path("tool"));
        let gateway = site.run();
        let settings = if clients == LISTEN {
            let port: u16 = gateway.server().split_once(':').unwrap().1.parse().unwrap();
            json!({ "framer": "socket", "tcp": port })
        } else {
            json!({ "framer": "rtu", "port": site.path("tool") })
        };
        let (mut client, _) = Peer::start("modbus_client.py", &settings);
        for (question, answer) in [
            (json!([1, 4, 5, 2]), json!([2005, 2006])),
            (json!([1, 23, 8, [11, 12]]), json!([11, 12])),
            (json!([1, 22, 8, [0xF0, 0x03]]), json!("ok")),
            (json!([1, 3, 8, 2]), json!([3, 12])),
            (json!([1, 17, 0, 0]), json!("Pymodbus")),
            (json!([2, 23, 8, [11, 12]]), json!(1)),
        ] {
            assert_eq!(client.ask(&question), answer, "{question}");
        }
    }
}
