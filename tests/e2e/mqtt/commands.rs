//! Commands as JSON.

use rig::broker::{Broker, Subscription};
use rig::build::succeed;
use rig::device::Devices;
use rig::gateway::{Drivers, Site, one_gateway, outcome};
use rig::{assert_mentions, ms, wait_for};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{POINTS, Plant, tables};

const REPLIES: &str = "busway/+/+/reply";

/// Sends a command for `GATEWAY/POINT`, and returns its reply.
#[track_caller]
fn command(broker: &Broker, replies: &Subscription, point: &str, payload: &str) -> Value {
    let topic = format!("busway/{point}/reply");
    let before = replies.at(&topic).len();
    broker.publish(&format!("busway/{point}/set"), payload);
    wait_for("the reply", || replies.at(&topic).get(before).cloned())
}

#[test]
#[ignore = "needs mosquitto"]
fn commands_go_once_and_in_order_and_each_gets_its_outcome() {
    for drivers in [Drivers::Bundled, Drivers::Plugins] {
        let broker = Broker::start();
        let client = broker.subscribe("busway/#", &[]);
        let plant = Plant::new(drivers, &broker, "");
        let _gateway = plant.run();
        let values = [5, 5, 0, 7, 1, 0];
        let lines: String = values.map(|value| format!("{value}\n")).concat();
        std::fs::write(broker.path("lines"), lines).unwrap();
        let lines = std::fs::File::open(broker.path("lines")).unwrap();
        succeed(
            broker
                .client("mosquitto_pub")
                .args(["-l", "-t", "busway/g/speed/set"])
                .stdin(lines),
        );
        let replies = wait_for("the replies", || {
            Some(client.at("busway/g/speed/reply")).filter(|replies| replies.len() == values.len())
        });
        for (reply, value) in replies.iter().zip(values) {
            assert_eq!(
                (&reply["outcome"], &reply["value"]),
                (&json!("written"), &json!(value))
            );
        }
        assert_eq!(plant.writes(), values.map(|value| (1, 10, value)));
        client.expect("busway/g/speed", json!({ "value": 0, "quality": "good" }));

        plant.devices.state().dead = vec![1];
        assert_eq!(
            command(&broker, &client, "g/start", "1")["outcome"],
            "failed"
        );
        plant.devices.state().dead.clear();
        plant.set_level(1234);
        client.expect("busway/g/level", json!({ "value": 123.4 }));
        assert_eq!(
            plant.writes().len(),
            values.len(),
            "a failed command is not replayed"
        );
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn a_bad_command_is_refused_answered_and_counted() {
    let broker = Broker::start();
    let replies = broker.subscribe(REPLIES, &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "");
    let gateway = plant.run();
    let oversized = "1".repeat(100_000);
    for (point, payload, expected) in [
        ("g/speed", "fast", "malformed"),
        ("g/speed", "\"5\"", "wrong_type"),
        ("g/speed", "65536", "out_of_range"),
        ("g/speed", &oversized, "too_large"),
        ("g/sped", "5", "unknown_point"),
        ("g/level", "5", "not_allowed"),
    ] {
        let reply = command(&broker, &replies, point, payload);
        assert_eq!(reply["outcome"], expected);
        assert!(reply["reason"].is_string());
        let label = format!("outcome=\"{expected}\"");
        gateway.wait_for_metric(&["busway_mqtt_commands_total", &label], 1.0);
    }
    assert_eq!(
        command(&broker, &replies, "g/speed", "65535")["outcome"],
        "written"
    );
    assert_eq!(plant.writes(), [(1, 10, 65535)]);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_command_needs_leave_and_an_output_without_a_plc() {
    let broker = Broker::start();
    let replies = broker.subscribe(REPLIES, &[]);
    let site = Site::new(
        Drivers::Bundled,
        &tables(&broker.bus()).replace("publish_writes = true", ""),
    );
    let devices = Devices::plug(&site.path("field"));
    let gateway = site.run();
    gateway.wait_for_metric(&["busway_mqtt_delivered_total"], 1.0);
    assert_eq!(
        command(&broker, &replies, "g/speed", "5")["outcome"],
        "not_allowed"
    );
    assert_eq!(devices.state().writes, []);

    let more = format!("publish = 'broker'\npublish_writes = true\n{POINTS}");
    site.write(&(one_gateway("native", "", &more) + &broker.bus()));
    let (code, _, error) = outcome(&mut site.command("check site.toml"));
    assert_eq!(code, 2);
    assert_mentions(&error, &["publish_writes"]);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_command_that_was_retained_or_sent_during_an_absence_is_never_carried_out() {
    for protocol in ["5", "3.1.1"] {
        let broker = Broker::start();
        let replies = broker.subscribe(REPLIES, &[]);
        let plant = Plant::new(
            Drivers::Bundled,
            &broker,
            &format!("protocol = '{protocol}'"),
        );
        drop(plant.run());
        broker.publish("busway/g/speed/set", "1");
        broker.retain("busway/g/start/set", "1");
        let _gateway = plant.run();
        replies.expect("busway/g/start/reply", json!({ "outcome": "retained" }));
        // Only MQTT 5 keeps the flag on a message to a client that is connected.
        if protocol == "5" {
            broker.retain("busway/g/speed/set", "2");
            replies.expect("busway/g/speed/reply", json!({ "outcome": "retained" }));
        }
        assert_eq!(
            command(&broker, &replies, "g/speed", "3")["outcome"],
            "written"
        );
        assert_eq!(plant.writes(), [(1, 10, 3)]);
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn a_command_that_has_waited_in_the_connection_is_too_late() {
    let broker = Broker::start();
    let replies = broker.subscribe(REPLIES, &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "");
    let gateway = plant.run();
    gateway.signal(Signal::STOP);
    broker.publish("busway/g/start/set", "1");
    std::thread::sleep(ms(5100)); // The command's age is what is tested.
    gateway.signal(Signal::CONT);
    replies.expect("busway/g/start/reply", json!({ "outcome": "too_late" }));
    assert_eq!(plant.writes(), []);
}

#[test]
#[ignore = "needs mosquitto"]
fn two_buses_with_the_same_topics_do_not_both_carry_out_a_command() {
    let broker = Broker::start();
    let replies = broker.subscribe(REPLIES, &[]);
    let plant = Plant::new(Drivers::Bundled, &broker, "");
    let twin = broker.bus().replace("bus.broker", "bus.twin") + "client_id = 'twin'";
    let tables = tables(&(broker.bus() + &twin));
    plant
        .site
        .write(&tables.replace("publish = 'broker'", "publish = ['broker', 'twin']"));
    let gateway = plant.run();
    gateway.wait_for_log("another bus already publishes to busway");
    for value in ["1", "2"] {
        assert_eq!(
            command(&broker, &replies, "g/speed", value)["outcome"],
            "written"
        );
    }
    assert_eq!(plant.writes(), [(1, 10, 1), (1, 10, 2)]);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_command_that_outlasts_its_bus_is_counted_as_unknown() {
    let broker = Broker::start();
    let plant = Plant::new(Drivers::Bundled, &broker, "");
    let patient = |bus: &str| tables(bus) + "response_timeout_ms = 30000\n";
    plant.site.write(&patient(&(broker.bus() + "buffer = 100")));
    plant.devices.state().dead = vec![1];
    let gateway = plant.run();
    broker.publish("busway/g/speed/set", "1");
    gateway.wait_for_metric(&["busway_subscriber_writes_total", "accepted"], 1.0);
    plant.site.write(&patient(&broker.bus()));
    gateway.signal(Signal::HUP);
    gateway.wait_for_metric(&["busway_mqtt_commands_total", "\"unknown\""], 1.0);
}
