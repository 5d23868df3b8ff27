//! The edge node, as pysparkplug sees it.

use rig::broker::{Broker, PORT};
use rig::gateway::Drivers;
use rig::peer::Peer;
use rig::{wait_for, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::Plant;

const NODE: &str = "format = 'sparkplug'\nprefix = 'plant'\nnode = 'edge'\n";
const DCMD: &str = "spBv1.0/plant/DCMD/edge/g";
const STATE: &str = "spBv1.0/STATE/scada";

struct Host {
    peer: Peer,
    /// How many messages `next` has passed.
    seen: usize,
}

impl Host {
    fn start(broker: &Broker) -> Self {
        let settings = json!({ "host": broker.host, "port": PORT });
        let (peer, _) = Peer::start("sparkplug_host.py", &settings);
        Self { peer, seen: 0 }
    }

    /// Also checks that no number of the sequence is missing.
    fn heard(&mut self) -> Vec<Value> {
        let heard: Vec<Value> = serde_json::from_value(self.peer.ask(&json!({}))).unwrap();
        let mut expected = 0;
        for message in heard.iter().filter(|message| message["kind"] != "NDEATH") {
            if message["kind"] == "NBIRTH" {
                expected = 0;
            }
            assert_eq!(
                (&message["seq"], &message["qos"]),
                (&json!(expected), &json!(0)),
                "{message}"
            );
            expected = (expected + 1) % 256;
        }
        heard
    }

    /// The metrics of the next message of this kind.
    #[track_caller]
    fn next(&mut self, kind: &str) -> Value {
        wait_for(kind, || {
            let heard = self.heard();
            let offset = heard[self.seen..]
                .iter()
                .position(|message| message["kind"] == kind)?;
            self.seen += offset + 1;
            Some(heard[self.seen - 1]["metrics"].clone())
        })
    }

    /// Waits for a birth or a change with this level.
    #[track_caller]
    fn expect_level(&mut self, level: f64) {
        wait_until("the level", || {
            let heard = self.heard();
            let mut news = heard[self.seen..].iter();
            news.any(|message| message["metrics"]["level"]["value"] == level)
        });
    }

    fn send(&mut self, topic: &str, metrics: Value) {
        self.peer
            .ask(&json!({ "topic": topic, "metrics": metrics }));
    }

    fn set_online(&mut self, is_online: bool) {
        self.peer
            .ask(&json!({ "topic": STATE, "online": is_online }));
    }

    /// The point and the outcome of the next command that ends.
    fn outcome(&mut self) -> String {
        let metrics = self.next("NDATA");
        let reply: Value =
            serde_json::from_str(metrics["Command Outcome"]["value"].as_str().unwrap()).unwrap();
        format!(
            "{} {}",
            reply["point"].as_str().unwrap(),
            reply["outcome"].as_str().unwrap()
        )
    }
}

#[test]
#[ignore = "needs mosquitto and pysparkplug"]
fn an_edge_node_is_born_sends_changes_is_reborn_and_dies() {
    for (drivers, end) in [
        (Drivers::Bundled, Signal::KILL),
        (Drivers::Plugins, Signal::TERM),
    ] {
        let broker = Broker::start();
        let mut host = Host::start(&broker);
        let plant = Plant::new(drivers, &broker, NODE);
        let gateway = plant.run();
        let node = host.next("NBIRTH");
        assert_eq!(node["bdSeq"]["type"], "INT64");
        assert_eq!(node["Node Control/Rebirth"]["value"], false);
        assert_eq!(node["Node Control/Rebirth"]["alias"], Value::Null);
        host.expect_level(100.0);
        let device = host.next("DBIRTH");
        assert_eq!(
            (&device["level"]["type"], &device["speed"]["type"]),
            (&json!("DOUBLE"), &json!("UINT64"))
        );
        assert_ne!(device["level"]["alias"], device["speed"]["alias"]);
        plant.set_level(1001);
        host.expect_level(100.1);

        let rebirth = json!([{ "name": "Node Control/Rebirth", "type": "BOOLEAN", "value": true }]);
        host.send("spBv1.0/plant/NCMD/edge", rebirth);
        assert_eq!(
            host.next("NBIRTH")["bdSeq"]["value"],
            node["bdSeq"]["value"]
        );
        assert_eq!(host.next("DBIRTH")["level"]["value"], 100.1);

        plant.devices.state().dead = vec![1];
        assert_eq!(host.next("DDATA")["level"]["value"], Value::Null);
        host.next("DDEATH");
        plant.devices.state().dead.clear();
        assert_eq!(host.next("DBIRTH")["level"]["value"], 100.1);

        gateway.signal(end);
        assert_eq!(
            host.next("NDEATH")["bdSeq"]["value"],
            node["bdSeq"]["value"]
        );
    }
}

#[test]
#[ignore = "needs mosquitto and pysparkplug"]
fn the_sequence_wraps_after_255() {
    let broker = Broker::start();
    let mut host = Host::start(&broker);
    let network = rig::network::Network::new(1, 2, |_| false);
    network.publish("2ms", &(broker.bus() + NODE));
    let _gateway = network.site.run();
    wait_until("300 messages", || host.heard().len() > 300);
}

#[test]
#[ignore = "needs mosquitto and pysparkplug"]
fn a_command_is_written_by_name_or_alias_and_stops_at_its_first_refusal() {
    let broker = Broker::start();
    let mut host = Host::start(&broker);
    let write = |name: &str, value: u64| json!({ "name": name, "type": "UINT64", "value": value });
    host.peer
        .ask(&json!({ "topic": DCMD, "metrics": [write("start", 1)], "retain": true }));
    wait_until("the retained command", || {
        let mut client = broker.client("mosquitto_sub");
        client
            .args(["-t", DCMD, "-C", "1", "-W", "1"])
            .output()
            .unwrap()
            .status
            .success()
    });
    let plant = Plant::new(Drivers::Bundled, &broker, NODE);
    let _gateway = plant.run();
    let alias = host.next("DBIRTH")["start"]["alias"].clone();
    assert!(host.outcome().ends_with(" retained"));

    host.send(
        DCMD,
        json!([write("speed", 40), { "alias": alias, "type": "UINT64", "value": 2 }]),
    );
    assert_eq!(
        [host.outcome(), host.outcome()],
        ["g/speed written", "g/start written"]
    );
    host.send(DCMD, json!([write("speed", 70_000), write("start", 3)]));
    assert_eq!(
        [host.outcome(), host.outcome()],
        ["g/speed out_of_range", "g/start skipped"]
    );
    host.send(
        DCMD,
        json!([{ "name": "speed", "type": "DOUBLE", "value": 1.5 }]),
    );
    assert_eq!(host.outcome(), "g/speed wrong_type");
    broker.publish(DCMD, "no protobuf");
    assert_eq!(host.outcome(), "g malformed");
    assert_eq!(plant.writes(), [(1, 10, 40), (1, 11, 2)]);
}

#[test]
#[ignore = "needs mosquitto and pysparkplug"]
fn changes_wait_for_the_primary_host_and_come_as_history() {
    let broker = Broker::start();
    let mut host = Host::start(&broker);
    let plant = Plant::new(
        Drivers::Bundled,
        &broker,
        &format!("{NODE}primary_host = 'scada'"),
    );
    let gateway = plant.site.run();
    gateway.wait_for_bus("broker", "waiting for the primary host");
    assert_eq!(host.heard().len(), 0);
    host.send(
        DCMD,
        json!([{ "name": "start", "type": "UINT64", "value": 1 }]),
    );
    gateway.wait_for_metric(&["busway_mqtt_commands_total", "unavailable"], 1.0);
    host.set_online(true);
    let first = host.next("NBIRTH")["bdSeq"]["value"].as_u64().unwrap();
    host.expect_level(100.0);

    host.set_online(false);
    assert_eq!(host.next("NDEATH")["bdSeq"]["value"], first);
    for raw in [1, 2, 3] {
        plant.set_level_and_wait(raw);
    }
    host.set_online(true);
    assert!(host.next("NBIRTH")["bdSeq"]["value"].as_u64().unwrap() > first);
    host.expect_level(0.3);
    // The changes just before the death may come again.
    let history = wait_for("the history", || {
        let heard = host.heard();
        let levels = heard[host.seen..]
            .iter()
            .map(|message| message["metrics"]["level"].clone());
        let history: Vec<Value> = levels.filter(|level| level["historical"] == true).collect();
        let start = history.iter().position(|level| level["value"] == 0.1)?;
        history.get(start..start + 2).map(<[Value]>::to_vec)
    });
    assert_eq!(history[1]["value"], 0.2);
    assert!(history[0]["time"].as_u64() < history[1]["time"].as_u64());
}
