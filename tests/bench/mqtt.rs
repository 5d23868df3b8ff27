//! From Modbus TCP devices, through mosquitto, to `mosquitto_sub`.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, SystemTime};

use rig::broker::{Broker, Message, PORT};
use rig::build::{binary, succeed};
use rig::gateway::Gateway;
use rig::network::Network;
use rig::wait_until;
use serde_json::{Value, json};

use crate::scale::{collectd_command, load};

const NODE_RED: [&str; 2] = ["node-red@4", "node-red-contrib-modbus@5.23.3"];

/// Each device is read ten times a second, and all its points change each time.
pub(crate) fn throughput() {
    for (devices, points, qos) in [(1, 10, "1"), (10, 100, "1"), (10, 100, "0")] {
        let keys = &format!("qos = {qos}");
        let broker = Broker::start();
        let client = broker.subscribe("busway/g/+", &["-q", qos]);
        let network = Network::new(devices, points, |_| false);
        network.publish("100ms", &(broker.bus() + keys));
        let mut gateway = network.site.run();
        let (cpu, reads) = load(&network, &gateway);
        let megabytes = gateway.figure("VmRSS") as f64 / 1000.0;
        // The reply that is on its way at the stop may never be read.
        let replies: Vec<usize> = network.replies().map(|count| count - 1).collect();
        gateway.stop();
        std::thread::sleep(Duration::from_secs(2));

        let (counts, mut delays) = arrivals(&network, &client.messages());
        let lost_of = |(device, point): (usize, usize)| {
            let seen = counts.get(&(device, point));
            (0..replies[device])
                .filter(|reply| seen.is_none_or(|seen| !seen.contains(reply)))
                .count()
        };
        let all_points =
            (0..devices).flat_map(|device| (0..points).map(move |point| (device, point)));
        let lost: usize = all_points.map(lost_of).sum();
        delays.sort_by(f64::total_cmp);
        println!(
            "  {keys}: {:.0} changes a second, {lost} lost, {:.1}% of a core, {megabytes:.1} MB; \
             from the reply to the subscriber {:.2} ms at the median, {:.2} ms at p99",
            reads * points as f64,
            100.0 * cpu,
            delays[delays.len() / 2],
            delays[delays.len() * 99 / 100],
        );
    }

    let broker = Broker::start();
    let network = Network::new(10, 100, |_| false);
    network.publish("100ms", &(broker.bus() + "format = 'sparkplug'"));
    let gateway = network.site.run();
    let (cpu, reads) = load(&network, &gateway);
    let dropped = gateway.metric(&["busway_mqtt_dropped_total"]).unwrap();
    println!(
        "  sparkplug: {:.0} changes a second, {dropped} dropped, {:.1}% of a core",
        reads * 100.0,
        100.0 * cpu
    );
}

type RepliesSeen = BTreeMap<(usize, usize), Vec<usize>>;

/// By device and point, the replies whose values have come; and each value's delay in milliseconds.
fn arrivals(network: &Network, messages: &[Message]) -> (RepliesSeen, Vec<f64>) {
    let mut seen = RepliesSeen::new();
    let mut delays = Vec::new();
    for message in messages {
        let payload: Value = serde_json::from_str(&message.payload).unwrap();
        let Some(value) = payload["value"].as_u64() else {
            continue;
        };
        let (device, point) = message.topic["busway/g/d".len()..].split_once('p').unwrap();
        let (device, point): (usize, usize) = (device.parse().unwrap(), point.parse().unwrap());
        let reply = usize::from(value as u8); // A run has fewer than 256 replies of each device.
        seen.entry((device, point)).or_default().push(reply);
        let left = network.devices[device].reply_times.lock().unwrap()[reply];
        let left = left.duration_since(SystemTime::UNIX_EPOCH).unwrap();
        delays.push(1000.0 * (message.arrival - left.as_secs_f64()));
    }
    (seen, delays)
}

/// 100 points of 20 devices, once a second, each as a retained message at QoS 1.
pub(crate) fn peers() {
    for name in ["busway", "collectd", "Node-RED"].repeat(2) {
        let broker = Broker::start();
        let client = broker.subscribe("#", &[]);
        let network = Network::new(20, 100, |_| false);
        network.publish("1s", &broker.bus());
        let mut command = match name {
            "busway" => network.site.command("run site.toml"),
            "collectd" => collectd_command(&network, &collectd_publishing(&broker)),
            _ => node_red(&network, &broker),
        };
        let program = Gateway::start(&mut command);
        wait_until("every device", || network.heard() == 20);
        let (cpu, _) = load(&network, &program);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
        let messages = client.messages();
        let recent = messages
            .iter()
            .filter(|message| message.arrival > now - 10.0);
        println!(
            "  {name}: {:.2}% of a core, {:.0} MB, {} messages a second",
            100.0 * cpu,
            program.figure("VmRSS") as f64 / 1000.0,
            recent.count() / 10
        );
    }
}

fn collectd_publishing(broker: &Broker) -> String {
    format!(
        "LoadPlugin mqtt\n<Plugin mqtt>\n<Publish \"broker\">\nHost \"{}\"\nPort {PORT}\nQoS 1\nRetain true\n</Publish>\n</Plugin>\n",
        broker.host
    )
}

/// It reads each device in one request, as busway does. npm installs it beside the binary.
fn node_red(network: &Network, broker: &Broker) -> Command {
    let home = binary().with_file_name("node-red");
    if !home.join("node_modules/node-red").exists() {
        std::fs::create_dir_all(&home).unwrap();
        succeed(
            Command::new("npm")
                .args(["install", "--no-audit", "--prefix"])
                .arg(&home)
                .args(NODE_RED),
        );
    }
    let split = "const time = new Date().toISOString();
        return [msg.payload.map((value, point) => ({
            topic: `${msg.topic}/p${point}`, payload: { value, quality: 'good', time, unit: '' } }))];";
    let mut nodes = vec![
        json!({ "id": "flow", "type": "tab" }),
        json!({ "id": "broker", "type": "mqtt-broker", "broker": broker.host, "port": PORT }),
        json!({ "id": "out", "z": "flow", "type": "mqtt out", "broker": "broker", "qos": "1", "retain": "true" }),
        json!({ "id": "split", "z": "flow", "type": "function", "func": split, "outputs": 1, "wires": [["out"]] }),
    ];
    for (number, device) in network.devices.iter().enumerate() {
        nodes.push(json!({
            "id": format!("device{number}"), "type": "modbus-client", "clienttype": "tcp", "tcpType": "DEFAULT",
            "tcpHost": "127.0.0.1", "tcpPort": device.address.port(), "unit_id": 1, "bufferCommands": false,
        }));
        nodes.push(json!({
            "id": format!("read{number}"), "z": "flow", "type": "modbus-read", "server": format!("device{number}"),
            "topic": format!("d{number}"), "unitid": "1", "dataType": "HoldingRegister", "adr": "0", "quantity": "100",
            "rate": "1", "rateUnit": "s", "wires": [["split"], []],
        }));
    }
    std::fs::write(home.join("flows.json"), json!(nodes).to_string()).unwrap();
    let settings = json!({
        "flowFile": "flows.json", "httpAdminRoot": false, "httpNodeRoot": false, "telemetry": { "enabled": false },
    });
    std::fs::write(
        home.join("settings.js"),
        format!("module.exports = {settings};"),
    )
    .unwrap();
    let mut command = Command::new("node");
    command
        .arg(home.join("node_modules/node-red/red.js"))
        .arg("--userDir")
        .arg(&home);
    command
}
