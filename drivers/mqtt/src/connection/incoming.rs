//! The packets that busway expects, the same for MQTT 5 and 3.1.1.

use bytes::{Buf, Bytes, BytesMut};
use rumqttc::mqttbytes::v4 as v311;
use rumqttc::v5::mqttbytes::v5;

use super::Fault;
use super::outgoing::text;
use crate::settings::Version;

/// The longest packet that is read. Of a longer message, only the topic is.
const MAX_INCOMING: usize = 64 * 1024;
const CONNACK: u8 = 0x20;
const PUBLISH: u8 = 0x30;
const PUBACK: u8 = 0x40;
const DISCONNECT: u8 = 0xE0;

/// A message from the broker.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Received {
    pub(crate) topic: String,
    /// `None` if it is too large.
    pub(crate) payload: Option<Bytes>,
    pub(crate) is_retained: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Incoming {
    Accepted(Limits),
    Publish {
        id: u16,
        is_repeated: bool,
        message: Received,
    },
    /// With the reason, if the broker did not take the message.
    Acknowledged(u16, Option<String>),
    Subscribed {
        is_granted: bool,
    },
    Pong,
}

/// What the broker allows. One that speaks 3.1.1 does not say.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Limits {
    pub(super) unacknowledged: Option<u16>,
    pub(super) packet_size: Option<u32>,
    pub(super) keep_alive: Option<u16>,
}

/// Cuts the bytes from the broker into packets. It holds a bounded number of them.
pub(super) struct PacketReader {
    version: Version,
    input: BytesMut,
    /// What is still to come of a message that is too large.
    unwanted: usize,
    has_read_any: bool,
}

impl PacketReader {
    pub(super) fn new(version: Version) -> Self {
        Self {
            version,
            input: BytesMut::new(),
            unwanted: 0,
            has_read_any: false,
        }
    }

    pub(super) fn extend(&mut self, bytes: &[u8]) {
        let skipped = self.unwanted.min(bytes.len());
        self.unwanted -= skipped;
        self.input.extend_from_slice(&bytes[skipped..]);
    }

    /// The next packet, if it is whole. A refusal or a farewell from the broker is a fault.
    pub(super) fn next(&mut self) -> Result<Option<Incoming>, Fault> {
        if !self.has_read_any && self.input.first().is_some_and(|&kind| kind != CONNACK) {
            return Err(Fault::new(
                "its answer is not MQTT; check the port, and whether it needs mqtts://",
            ));
        }
        let Some((header, body)) = self.lengths()? else {
            return Ok(None);
        };
        if body > MAX_INCOMING {
            return self.skip_large_message(header, body);
        }
        if self.input.len() < header + body {
            return Ok(None);
        }
        self.has_read_any = true;
        let mut packet = self.input.split_to(header + body);
        // rumqttc cannot read the short forms of these, a 3.1.1 broker's "no" to MQTT 5, nor all
        // of mosquitto's reasons for refusing a message.
        match (packet[0], &packet[header..]) {
            (CONNACK, &[_, code, ..]) if code != 0 => return Err(refusal(code)),
            // It would hand over commands that have waited (MQTT 5, 3.2.2.1.1).
            (CONNACK, &[1, ..]) => {
                return Err(malformed(
                    "it resumes a session, though busway has asked for a new one",
                ));
            }
            (PUBACK, &[high, low, code @ 0x80..=0xFF, ..]) => {
                let id = u16::from_be_bytes([high, low]);
                return Ok(Some(Incoming::Acknowledged(id, Some(rejection(code)))));
            }
            (DISCONNECT, body) => return Err(farewell(body.first().copied().unwrap_or(0))),
            _ => {}
        }
        let incoming = match self.version {
            Version::V5 => from_v5(v5::Packet::read(&mut packet, None).map_err(malformed)?),
            Version::V311 => {
                from_v311(v311::Packet::read(&mut packet, MAX_INCOMING).map_err(malformed)?)
            }
        };
        incoming.map(Some)
    }

    /// The lengths of the next packet's fixed header and of its rest (MQTT 5, 2.1.4).
    fn lengths(&self) -> Result<Option<(usize, usize)>, Fault> {
        let mut body = 0;
        for index in 0..4 {
            let Some(&byte) = self.input.get(1 + index) else {
                return Ok(None);
            };
            body |= usize::from(byte & 0x7F) << (7 * index);
            if byte & 0x80 == 0 {
                return Ok(Some((2 + index, body)));
            }
        }
        Err(malformed("its length has no end"))
    }

    fn skip_large_message(
        &mut self,
        header: usize,
        body: usize,
    ) -> Result<Option<Incoming>, Fault> {
        let flags = self.input[0];
        if flags & 0xF0 != PUBLISH {
            return Err(malformed("it is too long"));
        }
        let word = |offset: usize| {
            let bytes = self.input.get(offset..)?.first_chunk()?;
            Some(u16::from_be_bytes(*bytes))
        };
        let topic_start = header + 2;
        let Some(topic_end) = word(header).map(|length| topic_start + usize::from(length)) else {
            return Ok(None);
        };
        let Some(word_after_topic) = word(topic_end) else {
            return Ok(None);
        };
        let has_id = flags & 0b0110 != 0;
        let incoming = Incoming::Publish {
            id: if has_id { word_after_topic } else { 0 },
            is_repeated: flags & 0b1000 != 0,
            message: Received {
                topic: text(&self.input[topic_start..topic_end]),
                payload: None,
                is_retained: flags & 0b0001 != 0,
            },
        };
        let present = self.input.len().min(header + body);
        self.input.advance(present);
        self.unwanted = header + body - present;
        Ok(Some(incoming))
    }
}

fn from_v5(packet: v5::Packet) -> Result<Incoming, Fault> {
    Ok(match packet {
        v5::Packet::ConnAck(acceptance) => {
            let limits = acceptance.properties.map(|properties| Limits {
                unacknowledged: properties.receive_max,
                packet_size: properties.max_packet_size,
                keep_alive: properties.server_keep_alive,
            });
            let limits = limits.unwrap_or_default();
            if limits.unacknowledged == Some(0) {
                return Err(malformed("it allows no message at all"));
            }
            Incoming::Accepted(limits)
        }
        v5::Packet::Publish(publish) => Incoming::Publish {
            id: publish.pkid,
            is_repeated: publish.dup,
            message: Received {
                topic: text(&publish.topic),
                payload: Some(publish.payload),
                is_retained: publish.retain,
            },
        },
        v5::Packet::PubAck(acknowledgement) => Incoming::Acknowledged(acknowledgement.pkid, None),
        v5::Packet::SubAck(answer) => {
            let mut codes = answer.return_codes.iter();
            let is_granted = codes.all(|code| matches!(code, v5::SubscribeReasonCode::Success(_)));
            Incoming::Subscribed { is_granted }
        }
        v5::Packet::PingResp(_) => Incoming::Pong,
        _ => return Err(malformed("nothing has asked for it")),
    })
}

fn from_v311(packet: v311::Packet) -> Result<Incoming, Fault> {
    Ok(match packet {
        v311::Packet::ConnAck(_) => Incoming::Accepted(Limits::default()),
        v311::Packet::Publish(publish) => Incoming::Publish {
            id: publish.pkid,
            is_repeated: publish.dup,
            message: Received {
                topic: publish.topic,
                payload: Some(publish.payload),
                is_retained: publish.retain,
            },
        },
        v311::Packet::PubAck(acknowledgement) => Incoming::Acknowledged(acknowledgement.pkid, None),
        v311::Packet::SubAck(answer) => {
            let is_granted = !answer
                .return_codes
                .contains(&v311::SubscribeReasonCode::Failure);
            Incoming::Subscribed { is_granted }
        }
        v311::Packet::PingResp => Incoming::Pong,
        _ => return Err(malformed("nothing has asked for it")),
    })
}

fn malformed(cause: impl ToString) -> Fault {
    Fault(format!(
        "it sent a packet that cannot be used: {}",
        cause.to_string()
    ))
}

/// For a CONNACK's code. The low ones are from MQTT 3.1.1, and the high ones from MQTT 5 (3.2.2.2).
fn refusal(code: u8) -> Fault {
    let cause = match code {
        0x01 | 0x84 => {
            "it does not speak this version of MQTT; for an older broker, set `protocol = \"3.1.1\"`"
        }
        0x02 | 0x85 => "it does not accept the `client_id`",
        0x03 | 0x88 | 0x89 => "it is not ready",
        0x04 | 0x05 | 0x86 | 0x87 => {
            "it refuses the login; check `user`, the password in `password_file`, and the broker's access rules"
        }
        0x9A => "it keeps no retained messages, which `format = \"json\"` needs",
        0x9B => "it does not allow QoS 1",
        _ => {
            return Fault(format!(
                "it refuses the connection, with reason code {code:#04X}"
            ));
        }
    };
    Fault::new(cause)
}

/// For a PUBACK's code (MQTT 5, 3.4.2.1).
fn rejection(code: u8) -> String {
    match code {
        0x87 => "its access rules do not allow it".to_owned(),
        0x95 => "it takes no message so large".to_owned(),
        0x97 => "busway sends more than it allows".to_owned(),
        _ => format!("reason code {code:#04X}"),
    }
}

/// For a DISCONNECT's code (MQTT 5, 3.14.2.1).
fn farewell(code: u8) -> Fault {
    let cause = match code {
        0x87 => "its access rules forbid one of busway's topics",
        0x8B => "it is shutting down",
        0x8E => "another client has connected with the same `client_id`",
        0x95 => "it takes no packet as large as one of busway's",
        0x96 | 0x97 => "busway sends more than it allows",
        _ => {
            return Fault(format!(
                "it ended the connection, with reason code {code:#04X}"
            ));
        }
    };
    Fault::new(cause)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn accepted(version: Version) -> PacketReader {
        let mut reader = PacketReader::new(version);
        reader.extend(&[CONNACK, 3, 0, 0, 0]);
        assert_eq!(
            reader.next(),
            Ok(Some(Incoming::Accepted(Limits::default())))
        );
        reader
    }

    #[test]
    fn a_broker_that_resumes_a_session_or_takes_no_message_is_left() {
        for packet in [
            &[CONNACK, 3, 1, 0, 0][..],
            &[CONNACK, 6, 0, 0, 3, 0x21, 0, 0],
        ] {
            let mut reader = PacketReader::new(Version::V5);
            reader.extend(packet);
            assert!(reader.next().is_err(), "{packet:?}");
        }
    }

    #[test]
    fn a_large_message_is_skipped_as_it_comes_and_the_next_packet_is_read() {
        let mut stream = vec![PUBLISH | 0b0011, 0x80, 0x80, 0x40, 0, 1, b't', 0, 7];
        stream.resize(4 + (1 << 20), b'x');
        stream.extend([0xD0, 0]);
        for chunk_length in [1, 5, 4096, stream.len()] {
            let mut reader = accepted(Version::V5);
            let mut packets = Vec::new();
            for chunk in stream.chunks(chunk_length) {
                reader.extend(chunk);
                packets.extend(std::iter::from_fn(|| reader.next().unwrap()));
                assert!(reader.input.len() < 10);
            }
            let message = Received {
                topic: "t".to_owned(),
                payload: None,
                is_retained: true,
            };
            assert_eq!(
                packets,
                [
                    Incoming::Publish {
                        id: 7,
                        is_repeated: false,
                        message
                    },
                    Incoming::Pong
                ]
            );
        }
    }

    #[test]
    fn an_old_broker_and_another_protocol_are_named() {
        for (answer, words) in [
            (&[CONNACK, 2, 0, 1][..], "3.1.1"),
            (b"HTTP/1.1 400", "not MQTT"),
        ] {
            let mut reader = PacketReader::new(Version::V5);
            reader.extend(answer);
            assert!(reader.next().unwrap_err().0.contains(words));
        }
    }

    proptest! {
        #[test]
        fn a_whole_packet_is_read_or_refused(kind: u8, body in prop::collection::vec(prop_oneof![0..4_u8, any::<u8>()], 0..40)) {
            for version in [Version::V5, Version::V311] {
                let mut reader = accepted(version);
                reader.extend(&[kind, body.len() as u8]);
                reader.extend(&body);
                prop_assert_ne!(reader.next(), Ok(None));
            }
        }
    }
}
