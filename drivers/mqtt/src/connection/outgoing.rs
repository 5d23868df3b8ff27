//! The packets that busway sends, the same for MQTT 5 and 3.1.1.

use bytes::{Bytes, BytesMut};
use rumqttc::mqttbytes::{self as v311_types, v4 as v311};
use rumqttc::v5::mqttbytes::{self as v5_types, v5};

use super::Fault;
use crate::settings::Version;

/// A message for the broker.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Message {
    pub(crate) topic: Bytes,
    pub(crate) payload: Bytes,
    /// QoS 1 rather than 0.
    pub(crate) is_acknowledged: bool,
    pub(crate) is_retained: bool,
}

pub(crate) struct Subscription {
    pub(crate) filter: String,
    pub(crate) is_acknowledged: bool,
}

/// It has no `Debug`, so that the password cannot reach a log.
pub(crate) struct Login {
    pub(crate) client_id: String,
    /// Each is empty if there is none.
    pub(crate) user: String,
    pub(crate) password: String,
}

pub(super) enum Outgoing {
    Connect {
        login: Login,
        will: Message,
        keep_alive: u16,
    },
    /// With its packet identifier; 0 for QoS 0.
    Publish(u16, Message),
    Acknowledge(u16),
    Subscribe(u16, Vec<Subscription>),
    Ping,
    Disconnect,
}

impl Message {
    /// The bytes of its topic and its payload.
    pub(crate) fn len(&self) -> usize {
        self.topic.len() + self.payload.len()
    }
}

impl Outgoing {
    pub(super) fn write(self, version: Version, output: &mut BytesMut) -> Result<usize, Fault> {
        let written = match version {
            Version::V5 => self
                .into_v5()
                .write(output, None)
                .map_err(|error| error.to_string()),
            Version::V311 => self
                .into_v311()
                .write(output, usize::MAX)
                .map_err(|error| error.to_string()),
        };
        written.map_err(|cause| Fault(format!("a packet cannot be made: {cause}")))
    }

    fn into_v5(self) -> v5::Packet {
        let qos = |is_acknowledged| match is_acknowledged {
            true => v5_types::QoS::AtLeastOnce,
            false => v5_types::QoS::AtMostOnce,
        };
        match self {
            Self::Connect {
                login,
                will,
                keep_alive,
            } => {
                // No session outlives its connection, so the broker keeps no command for busway.
                let connect = v5::Connect {
                    keep_alive,
                    client_id: login.client_id,
                    clean_start: true,
                    properties: None,
                };
                let will = v5::LastWill {
                    topic: will.topic,
                    message: will.payload,
                    qos: qos(will.is_acknowledged),
                    retain: will.is_retained,
                    properties: None,
                };
                v5::Packet::Connect(
                    connect,
                    Some(will),
                    Some(v5::Login::new(login.user, login.password)),
                )
            }
            Self::Publish(pkid, message) => v5::Packet::Publish(v5::Publish {
                dup: false,
                qos: qos(message.is_acknowledged),
                retain: message.is_retained,
                topic: message.topic,
                pkid,
                payload: message.payload,
                properties: None,
            }),
            Self::Acknowledge(pkid) => v5::Packet::PubAck(v5::PubAck::new(pkid, None)),
            Self::Subscribe(pkid, subscriptions) => {
                let filters = subscriptions.into_iter().map(|subscription| v5::Filter {
                    path: subscription.filter,
                    qos: qos(subscription.is_acknowledged),
                    nolocal: false,
                    // Otherwise a retained command that is sent right now would look like any other.
                    preserve_retain: true,
                    retain_forward_rule: v5::RetainForwardRule::OnEverySubscribe,
                });
                v5::Packet::Subscribe(v5::Subscribe {
                    pkid,
                    filters: filters.collect(),
                    properties: None,
                })
            }
            Self::Ping => v5::Packet::PingReq(v5::PingReq),
            Self::Disconnect => v5::Packet::Disconnect(v5::Disconnect::new(
                v5::DisconnectReasonCode::NormalDisconnection,
            )),
        }
    }

    fn into_v311(self) -> v311::Packet {
        let qos = |is_acknowledged| match is_acknowledged {
            true => v311_types::QoS::AtLeastOnce,
            false => v311_types::QoS::AtMostOnce,
        };
        match self {
            Self::Connect {
                login,
                will,
                keep_alive,
            } => v311::Packet::Connect(v311::Connect {
                protocol: v311_types::Protocol::V4,
                keep_alive,
                client_id: login.client_id,
                clean_session: true,
                last_will: Some(v311::LastWill {
                    topic: text(&will.topic),
                    message: will.payload,
                    qos: qos(will.is_acknowledged),
                    retain: will.is_retained,
                }),
                login: Some(v311::Login::new(login.user, login.password)),
            }),
            Self::Publish(pkid, message) => v311::Packet::Publish(v311::Publish {
                dup: false,
                qos: qos(message.is_acknowledged),
                retain: message.is_retained,
                topic: text(&message.topic),
                pkid,
                payload: message.payload,
            }),
            Self::Acknowledge(pkid) => v311::Packet::PubAck(v311::PubAck::new(pkid)),
            Self::Subscribe(pkid, subscriptions) => {
                let filters = subscriptions.into_iter().map(|subscription| {
                    v311::SubscribeFilter::new(
                        subscription.filter,
                        qos(subscription.is_acknowledged),
                    )
                });
                v311::Packet::Subscribe(v311::Subscribe {
                    pkid,
                    filters: filters.collect(),
                })
            }
            Self::Ping => v311::Packet::PingReq,
            Self::Disconnect => v311::Packet::Disconnect,
        }
    }
}

pub(crate) fn text(topic: &[u8]) -> String {
    String::from_utf8_lossy(topic).into_owned()
}
