//! A retained JSON message for each point, at `PREFIX/GATEWAY/POINT`.

pub(super) mod payload;

use std::collections::HashMap;

use busway_core::image::{Quality, Value};
use busway_core::role::WriteRefusal;
use bytes::Bytes;

use super::{Format, Sending};
use crate::commands::{Command, Ended, Refusal};
use crate::connection::Fault;
use crate::connection::incoming::Received;
use crate::connection::outgoing::{Message, Subscription, text};
use crate::points::{PointId, PointTable, Sample};
use crate::topic::level;

pub(super) struct Json {
    prefix: String,
    is_acknowledged: bool,
    /// By point, listed or not.
    topics: Vec<Bytes>,
    listed: HashMap<Bytes, PointId>,
    is_born: bool,
    /// How often "online" has come since the birth.
    statuses_heard: usize,
}

impl Json {
    pub(super) fn new(prefix: String, is_acknowledged: bool) -> Self {
        Self {
            prefix,
            is_acknowledged,
            topics: Vec::new(),
            listed: HashMap::new(),
            is_born: false,
            statuses_heard: 0,
        }
    }

    /// It has a level less than a point's topic, so no point can have it.
    fn status_topic(&self) -> String {
        format!("{}/status", self.prefix)
    }

    fn retained(&self, topic: Bytes, payload: Bytes) -> Message {
        Message {
            topic,
            payload,
            is_acknowledged: self.is_acknowledged,
            is_retained: true,
        }
    }

    fn read_command(
        &self,
        points: &PointTable,
        subject: &str,
        message: &Received,
    ) -> Result<(PointId, Value), Refusal> {
        let id = *self
            .listed
            .get(subject.as_bytes())
            .ok_or(WriteRefusal::UnknownPoint)?;
        let point = &points[id].point;
        if !point.writable {
            return Err(WriteRefusal::NotAllowed.into());
        }
        let payload = message.payload.as_ref().ok_or(Refusal::TooLarge)?;
        Ok((id, payload::command(payload, point.value_type)?))
    }

    fn hear_online(&mut self) {
        self.statuses_heard += 1;
        // The first is the echo of this connection's birth.
        if self.statuses_heard == 2 {
            tracing::warn!(
                "another client also publishes to {}, so it does not tell whether this busway is there; give each busway a `prefix` of its own",
                self.status_topic()
            );
        }
    }
}

impl Format for Json {
    fn handle_list(&mut self, points: &PointTable) {
        for known in &points.all()[self.topics.len()..] {
            let topic = format!(
                "{}/{}/{}",
                self.prefix,
                level(&known.gateway),
                level(&known.point.name)
            );
            self.topics.push(topic.into());
        }
        self.listed = points
            .listed()
            .map(|(id, _)| (self.topics[id].clone(), id))
            .collect();
    }

    fn begin(&mut self) -> Message {
        self.is_born = false;
        self.statuses_heard = 0;
        self.death()
    }

    fn subscriptions(&self) -> Vec<Subscription> {
        // At QoS 0, a broker never sends a command twice.
        let filters = [format!("{}/+/+/set", self.prefix), self.status_topic()];
        filters
            .map(|filter| Subscription {
                filter,
                is_acknowledged: false,
            })
            .into()
    }

    fn handle_message(&mut self, points: &PointTable, message: &Received) -> Vec<Command> {
        let Some(subject) = message.topic.strip_suffix("/set") else {
            if message.payload.as_deref() == Some(b"online") {
                self.hear_online();
            }
            return Vec::new();
        };
        // This is how a client removes a retained command.
        if message.is_retained && message.payload.as_ref().is_some_and(Bytes::is_empty) {
            return Vec::new();
        }
        vec![Command {
            subject: subject.to_owned(),
            write: self.read_command(points, subject, message),
        }]
    }

    fn send(&mut self, sending: Sending<'_>) -> Result<(), Fault> {
        let Sending {
            now,
            points,
            buffer,
            session,
            meters,
        } = sending;
        if !self.is_born {
            self.is_born = true;
            session.publish(
                now,
                self.retained(self.status_topic().into(), "online".into()),
            )?;
            // A broker that has restarted may have lost its retained messages.
            for (id, known) in points.listed() {
                if let Some(sample) = known.reported() {
                    buffer.restore(id, sample);
                }
            }
        }
        while session.has_room()
            && let Some(entry) = buffer.take()
        {
            let topic = &self.topics[entry.point];
            let unit = &points[entry.point].point.unit;
            let payload = match &entry.sample {
                Some(sample) => payload::point(sample, unit),
                None => Bytes::new(), // That removes the retained message.
            };
            let mut message = self.retained(topic.clone(), payload);
            // It must neither hold up the other points, nor leave its old value as a good one.
            if message.len() > session.largest_message()
                && let Some(sample) = &entry.sample
            {
                tracing::warn!(
                    "the value for {} is too long for the broker, and is sent as bad",
                    text(topic)
                );
                meters.refused_by_broker.increment(1);
                message.payload =
                    payload::point(&Sample::without_value(Quality::Bad, sample.time), unit);
            }
            session.cover(1);
            session.publish(now, message)?;
        }
        Ok(())
    }

    fn is_retained(&self) -> bool {
        true
    }

    fn is_born(&self) -> bool {
        self.is_born
    }

    fn reply(&mut self, ended: &Ended, largest: usize) -> Option<Message> {
        let message = Message {
            topic: format!("{}/reply", ended.subject).into(),
            payload: payload::reply(ended, None).into(),
            is_acknowledged: self.is_acknowledged,
            is_retained: false,
        };
        (message.len() <= largest).then_some(message)
    }

    fn death(&self) -> Message {
        self.retained(self.status_topic().into(), "offline".into())
    }
}
