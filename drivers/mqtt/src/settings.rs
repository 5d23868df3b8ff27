//! The bus's keys in the site file.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::time::Duration;

use busway_core::driver::{Bus, Error};
use busway_core::settings::{SettingType, Within};
use serde::Deserialize;

use crate::deadband::DeadbandRule;
use crate::topic::is_forbidden;

const DEFAULT_BUFFER: usize = 100_000;
/// The longest prefix or identifier, in bytes.
const MAX_NAME: usize = 200;

busway_core::settings! {
    pub(crate) struct Keys {
        /// the broker: mqtt://HOST:1883, or mqtts://HOST:8883 for TLS
        url: String,
        /// the start of every topic; under sparkplug, the group (default busway)
        prefix: Option<String>,
        /// json (default) or sparkplug
        format: Option<FormatName>,
        /// the version of MQTT: "5" (default), or "3.1.1" for an older broker
        protocol: Option<Version>,
        /// the client's identifier (default: made from this machine's, and the topics)
        client_id: Option<String>,
        /// the name to log in with
        user: Option<String>,
        /// a file that holds the user's password
        password_file: Option<PathBuf>,
        /// the certificates to trust, as PEM (default: the system's)
        ca_file: Option<PathBuf>,
        /// busway's own certificate, as PEM
        cert_file: Option<PathBuf>,
        /// the private key of `cert_file`, as PEM
        key_file: Option<PathBuf>,
        /// how far a number must move to be sent: "0.5", "1%", or a list such as ["hall/volts* = 0.5", "1%"]
        deadband: Option<Vec<String>>,
        /// send a point again after so many seconds without a change (default: never)
        heartbeat_s: Option<Within<u64, 1, 86_400>>,
        /// how many changes may wait for the broker (default 100000)
        buffer: Option<Within<usize, 100, 10_000_000>>,
        /// json: the quality of service, 1 (default) or 0
        qos: Option<Within<u8, 0, 1>>,
        /// sparkplug: the edge node's name (default: this machine's)
        node: Option<String>,
        /// sparkplug: the host application to wait for
        primary_host: Option<String>,
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum FormatName {
    Json,
    Sparkplug,
}

/// The version of MQTT.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub(crate) enum Version {
    #[serde(rename = "5")]
    V5,
    #[serde(rename = "3.1.1")]
    V311,
}

impl SettingType for FormatName {}
impl SettingType for Version {}

/// The keys, checked.
pub(crate) struct Settings {
    pub(crate) access: Access,
    pub(crate) format: FormatSettings,
    pub(crate) deadbands: Vec<DeadbandRule>,
    pub(crate) heartbeat: Option<Duration>,
    pub(crate) buffer: usize,
}

/// How to reach the broker. It names the files with the secrets, and holds none.
#[derive(Clone)]
pub(crate) struct Access {
    pub(crate) url: Url,
    pub(crate) version: Version,
    pub(crate) client_id: String,
    pub(crate) user: Option<String>,
    pub(crate) password_file: Option<PathBuf>,
    pub(crate) ca_file: Option<PathBuf>,
    /// The files with the certificate and with its key.
    pub(crate) identity: Option<(PathBuf, PathBuf)>,
}

pub(crate) enum FormatSettings {
    Json {
        prefix: String,
        is_acknowledged: bool,
    },
    Sparkplug {
        group: String,
        node: String,
        primary_host: Option<String>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Url {
    pub(crate) is_tls: bool,
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl FormatSettings {
    /// What tells its topics from those of other publishers.
    pub(crate) fn root(&self) -> String {
        match self {
            Self::Json { prefix, .. } => prefix.clone(),
            Self::Sparkplug { group, node, .. } => format!("spBv1.0/{group}/+/{node}"),
        }
    }
}

impl Settings {
    pub(crate) fn read(bus: &Bus) -> Result<Self, Error> {
        let keys: Keys = bus.settings()?;
        Ok(Self {
            access: keys.access()?,
            format: keys.format()?,
            deadbands: bus.list("deadband")?,
            heartbeat: keys
                .heartbeat_s
                .map(|Within(seconds)| Duration::from_secs(seconds)),
            buffer: keys
                .buffer
                .map_or(DEFAULT_BUFFER, |Within(changes)| changes),
        })
    }
}

impl Keys {
    fn access(&self) -> Result<Access, Error> {
        let url = Url::parse(&self.url).map_err(|why| Error::setting("url", why))?;
        let tls = "a `url` that starts with mqtts://";
        needs("ca_file", &self.ca_file, url.is_tls, tls)?;
        needs("cert_file", &self.cert_file, url.is_tls, tls)?;
        needs(
            "cert_file",
            &self.cert_file,
            self.key_file.is_some(),
            "`key_file`",
        )?;
        needs(
            "key_file",
            &self.key_file,
            self.cert_file.is_some(),
            "`cert_file`",
        )?;
        needs(
            "password_file",
            &self.password_file,
            self.user.is_some(),
            "`user`",
        )?;
        for (key, text) in [("user", &self.user), ("client_id", &self.client_id)] {
            if text
                .as_ref()
                .is_some_and(|text| text.is_empty() || text.contains(char::is_control))
            {
                let cause = format!("`{key}` is empty, or has a control character");
                return Err(Error::setting(key, cause));
            }
        }
        Ok(Access {
            url,
            version: self.protocol.unwrap_or(Version::V5),
            client_id: self
                .client_id
                .clone()
                .unwrap_or_else(|| self.own_client_id()),
            user: self.user.clone(),
            password_file: self.password_file.clone(),
            ca_file: self.ca_file.clone(),
            identity: self.cert_file.clone().zip(self.key_file.clone()),
        })
    }

    /// It stays the same from one start to the next. So the broker ends a connection that was left
    /// half open, whose last will could otherwise come after the new birth. And two buses with the
    /// same topics are never connected at once, even if their URLs differ.
    fn own_client_id(&self) -> String {
        let machine = std::fs::read("/etc/machine-id").unwrap_or_default();
        let mut hasher = DefaultHasher::new();
        let root = self.format().ok().map(|format| format.root());
        (machine, host_name(), root).hash(&mut hasher);
        // Every broker takes up to 23 letters and digits (MQTT 5, 3.1.3.1).
        format!("busway{:016x}", hasher.finish())
    }

    fn format(&self) -> Result<FormatSettings, Error> {
        let prefix = self.prefix.clone().unwrap_or_else(|| "busway".to_owned());
        let is_sparkplug = self.format == Some(FormatName::Sparkplug);
        let sparkplug = "`format = \"sparkplug\"`";
        needs("node", &self.node, is_sparkplug, sparkplug)?;
        needs("primary_host", &self.primary_host, is_sparkplug, sparkplug)?;
        needs(
            "qos",
            &self.qos,
            !is_sparkplug,
            "`format = \"json\"`: Sparkplug sets its own",
        )?;
        if !is_sparkplug {
            check_topic("prefix", &prefix)?;
            return Ok(FormatSettings::Json {
                prefix,
                is_acknowledged: self.qos != Some(Within(0)),
            });
        }
        let node = self.node.clone().unwrap_or_else(host_name);
        check_level("prefix", &prefix)?;
        check_level("node", &node)?;
        if let Some(host) = &self.primary_host {
            check_level("primary_host", host)?;
        }
        Ok(FormatSettings::Sparkplug {
            group: prefix,
            node,
            primary_host: self.primary_host.clone(),
        })
    }
}

/// Refuses a key that is given, and would have no effect.
fn needs<T>(key: &str, value: &Option<T>, is_met: bool, what: &str) -> Result<(), Error> {
    if value.is_some() && !is_met {
        return Err(Error::setting(key, format!("`{key}` needs {what}")));
    }
    Ok(())
}

fn check_topic(key: &str, topic: &str) -> Result<(), Error> {
    let why = if topic.len() > MAX_NAME {
        format!("is longer than {MAX_NAME} bytes")
    } else if topic.split('/').any(str::is_empty) {
        "cannot be empty, start or end with `/`, or hold `//`".to_owned()
    } else if topic.contains(is_forbidden) {
        "cannot hold `+`, `#` or a control character".to_owned()
    } else if topic.starts_with('$') {
        "cannot start with `$`: such topics are the broker's own".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::setting(key, format!("`{key}` {why}")))
}

fn check_level(key: &str, name: &str) -> Result<(), Error> {
    if name.contains('/') {
        return Err(Error::setting(
            key,
            format!("under Sparkplug, `{key}` cannot hold `/`"),
        ));
    }
    check_topic(key, name)
}

fn host_name() -> String {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    name.trim().to_owned()
}

impl Url {
    /// No error repeats the text, which may hold a password.
    fn parse(text: &str) -> Result<Self, &'static str> {
        const EXPECTED: &str = "expected a `url` such as \"mqtt://10.0.0.5:1883\", or \"mqtts://broker.example:8883\" for TLS";
        if text.contains('@') {
            return Err("`url` cannot hold a user or a password: use `user` and `password_file`");
        }
        let (scheme, place) = text.trim().split_once("://").ok_or(EXPECTED)?;
        let (is_tls, usual_port) = match scheme.to_ascii_lowercase().as_str() {
            "mqtt" => (false, 1883),
            "mqtts" => (true, 8883),
            _ => return Err(EXPECTED),
        };
        let place = place.strip_suffix('/').unwrap_or(place);
        let (host, port) = match place.rsplit_once(':').filter(|_| !place.ends_with(']')) {
            Some((host, port)) => (
                host,
                port.parse()
                    .ok()
                    .filter(|&port| port != 0)
                    .ok_or(EXPECTED)?,
            ),
            None => (place, usual_port),
        };
        let ipv6 = host
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        let is_host = match ipv6 {
            Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
            None => {
                let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
                !host.is_empty() && host.bytes().all(is_allowed)
            }
        };
        if !is_host {
            return Err(EXPECTED);
        }
        Ok(Self {
            is_tls,
            host: ipv6.unwrap_or(host).to_owned(),
            port,
        })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { is_tls, host, port } = self;
        let scheme = if *is_tls { "mqtts" } else { "mqtt" };
        if host.contains(':') {
            write!(f, "{scheme}://[{host}]:{port}")
        } else {
            write!(f, "{scheme}://{host}:{port}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gets_the_usual_port_of_its_scheme() {
        for (text, whole) in [
            ("mqtt://broker", "mqtt://broker:1883"),
            ("MQTTS://10.0.0.5/", "mqtts://10.0.0.5:8883"),
            ("mqtt://[::1]", "mqtt://[::1]:1883"),
            ("mqtts://[::1]:443", "mqtts://[::1]:443"),
        ] {
            assert_eq!(Url::parse(text).unwrap().to_string(), whole);
        }
    }

    #[test]
    fn a_url_with_more_or_less_than_a_broker_is_refused() {
        for text in [
            "broker",
            "ws://a",
            "mqtt://",
            "mqtt://a:0",
            "mqtt://a/b",
            "mqtt://::1",
            "mqtt://u:p@a",
        ] {
            assert!(Url::parse(text).is_err(), "{text}");
        }
    }
}
