//! mosquitto and its own clients, on loopback.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use super::build::succeed;
use super::gateway::Gateway;
use super::{own_loopback_address, wait_for, wait_until};

/// The port that takes anybody. It is below those that the kernel hands out.
pub const PORT: u16 = 18_830;
/// A retained message here tells a client that its subscription is in force.
const READY: &str = "rig/ready";

/// Each has a loopback address of its own, so that it can start again on the same port.
pub struct Broker {
    pub host: String,
    folder: tempfile::TempDir,
    process: Option<Gateway>,
}

/// A running `mosquitto_sub`.
pub struct Subscription(Gateway);

#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub topic: String,
    pub is_retained: bool,
    /// When the client had it, in seconds since 1970.
    pub arrival: f64,
    pub payload: String,
}

impl Broker {
    pub fn start() -> Self {
        let mut broker = Self::stopped();
        broker.run("");
        broker
    }

    pub fn stopped() -> Self {
        Self {
            host: own_loopback_address(),
            folder: tempfile::tempdir().unwrap(),
            process: None,
        }
    }

    /// Starts it. `more` continues mosquitto's settings, after those of the listener at `PORT`.
    pub fn run(&mut self, more: &str) {
        let settings = format!(
            "user root\nper_listener_settings true\nmax_queued_messages 1000000\nset_tcp_nodelay true\n\
             listener {PORT} {}\nallow_anonymous true\n{more}\n",
            self.host
        );
        std::fs::write(self.path("mosquitto.conf"), settings).unwrap();
        let mut command = Command::new("/usr/sbin/mosquitto");
        command
            .args(["-c", "mosquitto.conf"])
            .current_dir(self.path(""));
        let process = Gateway::start(&mut command);
        process.wait_for_log(" running");
        self.process = Some(process);
        wait_for("the broker", || {
            TcpStream::connect((&*self.host, PORT)).ok()
        });
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The table of the bus `broker` in a site file.
    pub fn bus(&self) -> String {
        format!(
            "\n[bus.broker]\ndriver = \"mqtt\"\nurl = \"mqtt://{}:{PORT}\"\n",
            self.host
        )
    }

    /// One of mosquitto's clients, set up to reach this broker.
    pub fn client(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.args(["-h", &self.host, "-p", &PORT.to_string(), "-q", "1"]);
        command
    }

    pub fn publish(&self, topic: &str, payload: &str) {
        succeed(
            self.client("mosquitto_pub")
                .args(["-t", topic, "-m", payload]),
        );
    }

    pub fn retain(&self, topic: &str, payload: &str) {
        succeed(
            self.client("mosquitto_pub")
                .args(["-r", "-t", topic, "-m", payload]),
        );
    }

    /// Returns once the subscription is in force, and its retained messages have come.
    pub fn subscribe(&self, filter: &str, options: &[&str]) -> Subscription {
        self.retain(READY, "yes");
        let mut command = self.client("mosquitto_sub");
        command.args(["-t", filter, "-t", READY, "-F", "%t\t%r\t%U\t%p"]);
        let client = Gateway::start(command.args(options));
        client.wait_for_log(READY);
        Subscription(client)
    }
}

impl Subscription {
    /// All that has come so far.
    pub fn messages(&self) -> Vec<Message> {
        let read = |line: &str| {
            let (topic, rest) = line.split_once('\t')?;
            let (is_retained, rest) = rest.split_once('\t')?;
            let (arrival, payload) = rest.split_once('\t')?;
            (topic != READY).then(|| Message {
                topic: topic.to_owned(),
                is_retained: is_retained == "1",
                arrival: arrival.parse().unwrap(),
                payload: payload.to_owned(),
            })
        };
        self.0.log().lines().filter_map(read).collect()
    }

    /// The payloads that have come at `topic`, as JSON. One that is no JSON is a string.
    pub fn at(&self, topic: &str) -> Vec<Value> {
        let own = self
            .messages()
            .into_iter()
            .filter(|message| message.topic == topic);
        own.map(|Message { payload, .. }| serde_json::from_str(&payload).unwrap_or(payload.into()))
            .collect()
    }

    /// Waits until the latest payload at `topic` is `expected`, or has all its fields.
    #[track_caller]
    pub fn expect(&self, topic: &str, expected: Value) {
        let matches = |found: &Value| match expected.as_object() {
            Some(fields) => fields
                .iter()
                .all(|(key, value)| found.get(key) == Some(value)),
            None => *found == expected,
        };
        wait_until(&format!("{expected} at {topic}"), || {
            self.at(topic).last().is_some_and(matches)
        });
    }
}
