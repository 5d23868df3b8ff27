//! Points as JSON.

use rig::broker::Broker;
use rig::build::repository;
use rig::device::Devices;
use rig::gateway::{Drivers, Site, busway, outcome};
use rig::{assert_mentions, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{Plant, tables};

const LEVEL: &str = "busway/g/level";

fn values(payloads: &[Value]) -> Vec<f64> {
    payloads
        .iter()
        .filter_map(|payload| payload["value"].as_f64())
        .collect()
}

#[test]
#[ignore = "needs mosquitto"]
fn a_point_is_retained_and_has_no_value_while_it_is_bad() {
    for (drivers, more) in [
        (Drivers::Bundled, ""),
        (Drivers::Plugins, "protocol = '3.1.1'\nqos = 0"),
    ] {
        let broker = Broker::start();
        let client = broker.subscribe("busway/#", &[]);
        let plant = Plant::new(drivers, &broker, more);
        let gateway = plant.run();
        client.expect("busway/status", json!("online"));
        client.expect(
            LEVEL,
            json!({ "value": 100.0, "quality": "good", "unit": "m" }),
        );
        plant.set_level_and_wait(1001);
        plant.devices.state().dead = vec![1];
        client.expect(LEVEL, json!({ "value": null, "quality": "bad" }));
        assert_eq!(
            values(&client.at(LEVEL)),
            [100.0, 100.1],
            "only changes go out"
        );

        let latecomer = broker.subscribe(LEVEL, &[]);
        assert!(latecomer.messages()[0].is_retained);
        assert_eq!(latecomer.at(LEVEL).last(), client.at(LEVEL).last());
        assert_mentions(
            &gateway.get("/metrics").1,
            &["busway_mqtt_waiting{bus=\"broker\"}"],
        );
        assert_eq!(
            gateway.wait_for_bus("broker", "publishing to mqtt://")["state"],
            "up"
        );
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn the_status_says_offline_after_a_stop_and_after_a_kill() {
    let broker = Broker::start();
    let client = broker.subscribe("busway/status", &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "");
    for signal in [Signal::TERM, Signal::KILL] {
        let gateway = plant.run();
        client.expect("busway/status", json!("online"));
        gateway.signal(signal);
        client.expect("busway/status", json!("offline"));
        assert_eq!(
            broker.subscribe("busway/status", &[]).at("busway/status"),
            ["offline"]
        );
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn a_deadband_holds_small_steps_back_until_they_add_up() {
    let broker = Broker::start();
    let client = broker.subscribe(LEVEL, &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "deadband = '0.5'");
    let _gateway = plant.run();
    client.expect(LEVEL, json!({ "value": 100.0 }));
    for raw in [1002, 1004, 1006, 1003, 900] {
        plant.set_level_and_wait(raw);
    }
    client.expect(LEVEL, json!({ "value": 90.0 }));
    assert_eq!(values(&client.at(LEVEL)), [100.0, 100.6, 90.0]);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_heartbeat_sends_the_present_value_with_a_new_time() {
    let broker = Broker::start();
    let client = broker.subscribe(LEVEL, &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "deadband = '5'\nheartbeat_s = 1");
    let _gateway = plant.run();
    client.expect(LEVEL, json!({ "value": 100.0 }));
    plant.set_level(1001);
    wait_until("two heartbeats", || {
        values(&client.at(LEVEL)).ends_with(&[100.1, 100.1])
    });
    let payloads = client.at(LEVEL);
    let [.., earlier, later] = &payloads[..] else {
        unreachable!()
    };
    assert!(earlier["time"].as_str() < later["time"].as_str());
}

#[test]
#[ignore = "needs mosquitto"]
fn no_name_reaches_another_topic_and_no_two_share_one() {
    let names = [
        ("a/b", "a%2Fb"),
        ("a%2Fb", "a%252Fb"),
        ("+", "%2B"),
        ("tank #1", "tank %231"),
        ("speed/set", "speed%2Fset"),
        ("温度", "温度"),
    ];
    let points: String = (1..)
        .zip(names)
        .map(|(address, (name, _))| {
            format!(
                "{{ name = '{name}', slave = 1, address = 'holding:{address}', type = 'u16' }},\n"
            )
        })
        .collect();
    let broker = Broker::start();
    let client = broker.subscribe("#", &[]);
    let tables = tables(&broker.bus()).replace("point = [", &format!("point = [{points}"));
    let site = Site::new(Drivers::Bundled, &tables);
    let devices = Devices::plug(&site.path("field"));
    let _gateway = site.run();
    for (value, (_, level)) in (1001..).zip(names) {
        client.expect(&format!("busway/g/{level}"), json!({ "value": value }));
    }
    assert_eq!(devices.state().writes, []);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_reload_takes_a_removed_point_off_the_broker() {
    let broker = Broker::start();
    let client = broker.subscribe("busway/#", &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "");
    let gateway = plant.run();
    client.expect(LEVEL, json!({ "value": 100.0 }));
    plant
        .site
        .write(&tables(&broker.bus()).replace("'level'", "'depth'"));
    gateway.signal(Signal::HUP);
    client.expect("busway/g/depth", json!({ "value": 100.0 }));
    client.expect(LEVEL, json!(""));
    assert_eq!(broker.subscribe(LEVEL, &[]).messages(), []);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_point_that_goes_with_its_bus_does_not_stay_good() {
    let broker = Broker::start();
    let client = broker.subscribe("busway/#", &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "");
    let gateway = plant.run();
    client.expect(LEVEL, json!({ "value": 100.0 }));
    let changed_bus = broker.bus() + "heartbeat_s = 60\ndeadband = 'g/level = 1'";
    plant
        .site
        .write(&tables(&changed_bus).replace("'level'", "'depth'"));
    gateway.signal(Signal::HUP);
    client.expect("busway/g/depth", json!({ "value": 100.0 }));
    client.expect(LEVEL, json!({ "value": null, "quality": "stale" }));
    gateway.wait_for_log("the deadband for `g/level` fits no input");
}

#[test]
#[ignore = "needs mosquitto"]
fn a_change_that_the_broker_refuses_goes_once_it_is_allowed() {
    let mut broker = Broker::stopped();
    let allow = |broker: &Broker, access: &str| {
        let rules = format!("topic readwrite rig/#\ntopic {access} busway/#\n");
        std::fs::write(broker.path("rules"), rules).unwrap();
    };
    allow(&broker, "read");
    broker.run("acl_file rules");
    let client = broker.subscribe(LEVEL, &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "");
    let gateway = plant.site.run();
    plant.set_level_and_wait(1000);
    gateway.wait_for_bus("broker", "its access rules do not allow it");
    gateway.wait_for_metric(&["busway_mqtt_dropped_total", "refused"], 3.0);
    allow(&broker, "readwrite");
    broker.signal(Signal::HUP);
    client.expect(LEVEL, json!({ "value": 100.0 }));
}

#[test]
#[ignore = "needs mosquitto"]
fn a_value_that_is_too_long_for_the_broker_holds_up_no_other() {
    let mut broker = Broker::stopped();
    broker.run("max_packet_size 200");
    let client = broker.subscribe("busway/#", &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "");
    let letters = (100..200).map(|address| ((1, address), u16::from_be_bytes(*b"ab")));
    plant.devices.state().registers.extend(letters);
    let text =
        "point = [{ name = 'text', slave = 1, address = 'holding:100', type = 'string200' },";
    plant
        .site
        .write(&tables(&broker.bus()).replace("point = [", text));
    let _gateway = plant.run();
    client.expect("busway/g/text", json!({ "value": null, "quality": "bad" }));
    plant.set_level(1001);
    client.expect(LEVEL, json!({ "value": 100.1 }));
}

#[test]
fn the_example_site_is_valid_without_a_warning() {
    let example = repository("profiles/examples/mqtt.toml");
    let (code, _, warnings) = outcome(busway().arg("check").arg(example));
    assert_eq!((code, warnings.as_str()), (0, ""));
}
