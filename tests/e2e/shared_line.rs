//! Several gateways on one field bus.

use std::sync::{Arc, Mutex};

use rig::device::Devices;
use rig::gateway::*;
use rig::master::Master;
use rig::project::{READ, lmp};
use rig::wire::{plug, send};
use rig::*;
use rustix::process::Signal;

const WRITE: &str = "Write Single Register";

every_way!(each_gateway_keeps_its_rate_and_one_leaves_without_the_other);

fn two_gateways() -> String {
    one_gateway("lmp-100", "", "")
        + "[gateway.other]\nprofile = 'lmp-100'\ncontroller = 'dp'\naddress = 24\nfield = 'field'\n"
}

fn each_gateway_keeps_its_rate_and_one_leaves_without_the_other(drivers: Drivers) {
    let site = Site::new(drivers, &two_gateways());
    let (dp, devices) = (plug(&site.path("dp")), Devices::plug(&site.path("field")));
    let rates = Arc::new(Mutex::new(Vec::new()));
    let heard = rates.clone();
    devices.script(move |wire, request, reply| {
        let rate = rustix::termios::tcgetattr(wire).unwrap().output_speed();
        heard.lock().unwrap().push((request[0], rate));
        send(wire, reply);
    });
    let mut gateway = site.run();
    let mut master = Master::new(&dp);
    for (address, slave, rate) in [(24, 2, "9600 bps"), (ADDRESS, 1, "115200 bps")] {
        let mut project = lmp(&site, &[(READ, slave, 1, 1), (WRITE, slave, 9, 1)]);
        project.set(&[("Modbus baud rate", rate)]).unwrap();
        master.address = address;
        master.find();
        master.start(&project).output(16, &[0, 50 + slave]);
        master.expect_inputs(0, &devices.get(slave, 0).to_be_bytes());
        wait_until("the output", || {
            devices.get(slave, 8) == u16::from(50 + slave)
        });
    }
    let before = devices.state().requests;
    wait_until("many changes of the line", || {
        devices.state().requests > before + 100
    });
    for &heard in rates.lock().unwrap().iter() {
        assert!(matches!(heard, (1, 115_200) | (2, 9600)), "{heard:?}");
    }
    assert_eq!(gateway.log().matches("is open at 9600").count(), 1);

    site.write(&one_gateway("lmp-100", "", ""));
    gateway.signal(Signal::HUP);
    gateway.wait_for_log("reloaded");
    assert_eq!((devices.get(1, 8), devices.get(2, 8)), (51, 0));
    devices.state().registers.insert((1, 0), 7);
    master.expect_inputs(0, &[0, 7]);
    assert_eq!(gateway.stop(), Some(0));
    assert_eq!(devices.get(1, 8), 0);
}

#[test]
fn two_plcs_that_write_one_register_are_reported_until_one_stops() {
    let site = Site::new(Drivers::Bundled, &two_gateways());
    let (dp, _devices) = (plug(&site.path("dp")), Devices::plug(&site.path("field")));
    let gateway = site.run();
    let mut master = Master::new(&dp);
    let clashes = || gateway.metric(&["busway_output_clashes"]);
    for address in [24, ADDRESS] {
        assert_eq!(clashes(), Some(0.0));
        master.address = address;
        master.start(&lmp(&site, &[(WRITE, 5, 9, 1)]));
    }
    let words = "gateways `g` and `other` both write holding:8 of slave 5";
    gateway.wait_for_log(words);
    assert_mentions(&gateway.status()["problems"].to_string(), &[words]);
    assert_eq!(clashes(), Some(1.0));

    master.start(&lmp(&site, &[(WRITE, 5, 10, 1)]));
    wait_until("the clash to end", || clashes() == Some(0.0));
}
