//! A broker that is away, or hangs.

use std::collections::BTreeMap;

use rig::broker::{Broker, Subscription};
use rig::gateway::Gateway;
use rig::network::Network;
use rig::{wait_for, wait_until};
use rustix::process::Signal;
use serde_json::Value;

const POINTS: usize = 20;
const DELIVERED: &[&str] = &["busway_mqtt_delivered_total"];
const DROPPED: &[&str] = &["busway_mqtt_dropped_total"];
const WAITING: &[&str] = &["busway_mqtt_waiting"];

/// A gateway whose points all change fifty times a second.
fn busy_gateway(broker: &Broker, more: &str) -> (Network, Gateway) {
    let network = Network::new(1, POINTS, |_| false);
    network.publish("20ms", &(broker.bus() + more));
    let gateway = network.site.run();
    (network, gateway)
}

/// By topic, the time of each good value and the number of the device's reply that it came in, up
/// to 255. A change that is sent again counts once.
fn histories(client: &Subscription) -> BTreeMap<String, Vec<(String, u8)>> {
    let mut histories: BTreeMap<String, Vec<(String, u8)>> = BTreeMap::new();
    for message in client
        .messages()
        .into_iter()
        .filter(|message| !message.is_retained)
    {
        let payload: Value = serde_json::from_str(&message.payload).unwrap();
        let Some(value) = payload["value"].as_u64() else {
            continue;
        };
        let change = (payload["time"].as_str().unwrap().to_owned(), value as u8);
        let history = histories.entry(message.topic).or_default();
        if !history.contains(&change) {
            history.push(change);
        }
    }
    histories
}

#[test]
#[ignore = "needs mosquitto"]
fn a_broker_that_hangs_is_killed_and_starts_again_under_load_misses_nothing() {
    // The subscriber's session outlives the kill, so that it gets all that busway sends afterwards.
    let settings = "persistence true\nmax_inflight_messages 0";
    let mut broker = Broker::stopped();
    broker.run(settings);
    let client = broker.subscribe("busway/g/+", &["-c", "-i", "historian"]);
    broker.signal(Signal::USR1);
    wait_until("the saved session", || broker.path("mosquitto.db").exists());
    let (network, gateway) = busy_gateway(&broker, "");
    gateway.wait_for_metric(DELIVERED, 500.0);

    broker.signal(Signal::STOP);
    gateway.wait_for_metric(WAITING, 1000.0);
    // What the broker has acknowledged is its own to deliver, and would die with it.
    wait_until("the subscriber", || {
        Some(client.messages().len() as f64) >= gateway.metric(DELIVERED)
    });
    broker.kill();
    assert_eq!(
        gateway.wait_for_bus("broker", "cannot connect")["state"],
        "down"
    );
    gateway.wait_for_metric(WAITING, 2000.0);
    broker.run(settings);

    let replies: usize = network.replies().sum();
    let histories = wait_for("every change", || {
        let histories = histories(&client);
        let is_whole = histories.values().all(|history| history.len() > replies);
        is_whole.then_some(histories)
    });
    assert_eq!(histories.len(), POINTS);
    for (topic, history) in histories {
        for (index, (_, reply)) in history.iter().enumerate() {
            assert_eq!(*reply, index as u8, "{topic}");
        }
        assert!(history.is_sorted_by_key(|(time, _)| time), "{topic}");
    }
    assert_eq!(gateway.metric(DROPPED), Some(0.0));
}

#[test]
#[ignore = "needs mosquitto"]
fn a_full_buffer_drops_old_changes_and_counts_them_while_the_scan_goes_on() {
    let mut broker = Broker::stopped();
    let (_network, gateway) = busy_gateway(&broker, "buffer = 100");
    gateway.wait_for_metric(&[DROPPED[0], "buffer_full"], 500.0);
    assert!(gateway.metric(WAITING) <= Some(100.0 + POINTS as f64));
    gateway.wait_for_bus("broker", "the buffer is full");
    broker.run("");
    let client = broker.subscribe("busway/g/+", &[]);
    wait_until("every point", || histories(&client).len() == POINTS);
}
