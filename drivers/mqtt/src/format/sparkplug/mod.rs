//! A Sparkplug B edge node, with a device for each gateway (Sparkplug 3.0).

mod commands;
mod devices;
mod host;
mod payload;

use std::collections::HashSet;
use std::time::SystemTime;

use busway_core::image::{Quality, Value};
use prost::Message as _;

use self::devices::DeviceTable;
use self::host::PrimaryHost;
use self::payload::{Metric, Payload, milliseconds};
use super::{Format, Sending, json};
use crate::buffer::{Buffer, Entry};
use crate::commands::{Command, Ended};
use crate::connection::Fault;
use crate::connection::incoming::Received;
use crate::connection::outgoing::{Message, Subscription};
use crate::points::PointTable;

const NAMESPACE: &str = "spBv1.0";
const REBIRTH: &str = "Node Control/Rebirth";
/// Sparkplug has no replies, so a command's outcome is a metric of the node.
const OUTCOME: &str = "Command Outcome";
/// The most metrics in one DDATA.
const BATCH: usize = 250;

pub(super) struct EdgeNode {
    group: String,
    node: String,
    host: Option<PrimaryHost>,
    table: DeviceTable,
    /// Devices that a reload has removed while they were alive.
    removed: Vec<String>,
    life: Life,
    /// It pairs a connection's NBIRTH with its NDEATH; `None` before the first connection.
    bd_seq: Option<u8>,
    /// The number of the next message.
    seq: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum Life {
    Unborn,
    RebirthDue,
    /// The births have shown the present state. The changes up to this number came before them.
    Replaying(u64),
    Live,
}

/// Changes of one device that go in one message.
struct Batch {
    device: usize,
    is_historical: bool,
    entries: Vec<Entry>,
}

impl EdgeNode {
    pub(super) fn new(group: String, node: String, primary_host: Option<String>) -> Self {
        Self {
            group,
            node,
            host: primary_host.map(PrimaryHost::new),
            table: DeviceTable::default(),
            removed: Vec::new(),
            life: Life::Unborn,
            bd_seq: None,
            seq: 0,
        }
    }

    fn topic(&self, kind: &str, device: Option<&str>) -> String {
        let Self { group, node, .. } = self;
        match device {
            Some(device) => format!("{NAMESPACE}/{group}/{kind}/{node}/{device}"),
            None => format!("{NAMESPACE}/{group}/{kind}/{node}"),
        }
    }

    /// The next message of the sequence. It must be sent.
    fn message(&mut self, topic: String, metrics: Vec<Metric>) -> Message {
        let payload = Payload {
            timestamp: Some(milliseconds(SystemTime::now())),
            metrics,
            seq: Some(self.seq.into()),
        };
        self.seq = self.seq.wrapping_add(1);
        Message {
            topic: topic.into(),
            payload: payload.encode_to_vec().into(),
            is_acknowledged: false,
            is_retained: false,
        }
    }

    fn publish(
        &mut self,
        sending: &mut Sending<'_>,
        kind: &str,
        device: usize,
        metrics: Vec<Metric>,
    ) -> Result<(), Fault> {
        let topic = self.topic(kind, Some(&self.table.devices[device].id));
        sending
            .session
            .publish(sending.now, self.message(topic, metrics))
    }

    fn bd_seq_metric(&self) -> Metric {
        Metric::of_node("bdSeq", &Value::Signed(self.bd_seq.unwrap_or(0).into()))
    }

    fn send_births(&mut self, sending: &mut Sending<'_>) -> Result<(), Fault> {
        for id in std::mem::take(&mut self.removed) {
            let death = self.message(self.topic("DDEATH", Some(&id)), Vec::new());
            sending.session.publish(sending.now, death)?;
        }
        self.seq = 0;
        let metrics = vec![
            self.bd_seq_metric(),
            Metric::of_node(REBIRTH, &Value::Bool(false)),
            Metric::of_node(OUTCOME, &Value::Text(String::new())),
        ];
        let birth = self.message(self.topic("NBIRTH", None), metrics);
        sending.session.publish(sending.now, birth)?;

        for (metric, known) in self.table.metrics.iter_mut().zip(sending.points.all()) {
            if let Some(metric) = metric {
                metric.shown.clone_from(&known.present);
            }
        }
        for device in 0..self.table.devices.len() {
            self.send_device_birth(sending, device)?;
        }
        self.life = Life::Replaying(sending.buffer.newest());
        Ok(())
    }

    fn send_device_birth(&mut self, sending: &mut Sending<'_>, device: usize) -> Result<(), Fault> {
        let metrics = self.table.devices[device]
            .points
            .iter()
            .filter_map(|&point| {
                let metric = self.table.metrics[point].as_ref()?;
                Some(Metric::birth(
                    metric.alias,
                    &sending.points[point].point,
                    metric.shown.as_ref()?,
                ))
            });
        let metrics = metrics.collect();
        self.table.devices[device].is_alive = true;
        self.publish(sending, "DBIRTH", device, metrics)
    }

    fn send_death_if_lost(
        &mut self,
        sending: &mut Sending<'_>,
        device: usize,
    ) -> Result<(), Fault> {
        if self.table.devices[device].is_alive && self.table.is_lost(device) {
            self.table.devices[device].is_alive = false;
            self.publish(sending, "DDEATH", device, Vec::new())?;
        }
        Ok(())
    }

    /// A device that was lost during an outage dies only now, since a dead one can send no history.
    fn end_replay(&mut self, sending: &mut Sending<'_>) -> Result<(), Fault> {
        self.life = Life::Live;
        for device in 0..self.table.devices.len() {
            self.send_death_if_lost(sending, device)?;
        }
        Ok(())
    }

    /// The oldest changes that belong to one device, and are all history or all new.
    fn take_batch(&self, sending: &mut Sending<'_>) -> Option<Batch> {
        let kind_of = |entry: &Entry| {
            let device = self.table.metrics[entry.point].as_ref()?.device;
            let is_historical = matches!(self.life, Life::Replaying(last) if entry.number <= last);
            entry.sample.as_ref().map(|_| (device, is_historical))
        };
        let buffer: &mut Buffer = sending.buffer;
        let (first, kind) = loop {
            let entry = buffer.take()?;
            sending.session.cover(1);
            match kind_of(entry) {
                Some(kind) => break (entry.clone(), kind),
                // No birth has its point any more, so no host could read it.
                None => sending
                    .meters
                    .dropped_with_point
                    .increment(entry.sample.is_some().into()),
            }
        };
        // A birth can hold only one value of a point, and a batch may become one.
        let mut points = HashSet::from([first.point]);
        let mut entries = vec![first];
        while entries.len() < BATCH
            && let Some(entry) =
                buffer.take_if(|entry| kind_of(entry) == Some(kind) && points.insert(entry.point))
        {
            sending.session.cover(1);
            entries.push(entry.clone());
        }
        let (device, is_historical) = kind;
        Some(Batch {
            device,
            is_historical,
            entries,
        })
    }

    fn send_history(&mut self, sending: &mut Sending<'_>, batch: &Batch) -> Result<(), Fault> {
        let metrics = batch.entries.iter().filter_map(|entry| {
            let sample = entry
                .sample
                .as_ref()
                .filter(|sample| sample.quality != Quality::NeverRead)?;
            let mut metric = Metric::data(
                self.table.metrics[entry.point].as_ref()?.alias,
                sample,
                true,
            );
            metric.is_historical = true;
            Some(metric)
        });
        let metrics: Vec<Metric> = metrics.collect();
        if metrics.is_empty() {
            return Ok(());
        }
        self.publish(sending, "DDATA", batch.device, metrics)
    }

    fn send_news(&mut self, sending: &mut Sending<'_>, batch: Batch) -> Result<(), Fault> {
        let mut metrics = Vec::with_capacity(batch.entries.len());
        for entry in batch.entries {
            if let (Some(metric), Some(sample)) =
                (&mut self.table.metrics[entry.point], entry.sample)
            {
                // Some hosts keep the last quality, and others take none for good. This suits both.
                let was_good = metric
                    .shown
                    .as_ref()
                    .is_some_and(|shown| shown.value.is_some());
                let stays_good = was_good && sample.value.is_some();
                metrics.push(Metric::data(metric.alias, &sample, !stays_good));
                metric.shown = Some(sample);
            }
        }
        if self.table.devices[batch.device].is_alive {
            let has_lost_a_value = metrics.iter().any(|metric| metric.is_null);
            self.publish(sending, "DDATA", batch.device, metrics)?;
            if has_lost_a_value {
                self.send_death_if_lost(sending, batch.device)?;
            }
        } else if !self.table.is_lost(batch.device) {
            self.send_device_birth(sending, batch.device)?;
        }
        Ok(())
    }

    fn ask_for_rebirth(&mut self) {
        if self.life != Life::Unborn {
            self.life = Life::RebirthDue;
        }
    }

    fn is_host_away(&self) -> bool {
        self.host.as_ref().is_some_and(|host| !host.is_online)
    }
}

impl Format for EdgeNode {
    fn handle_list(&mut self, points: &PointTable) {
        let table = DeviceTable::new(points);
        if table.is_like(&self.table) {
            return;
        }
        for old in std::mem::replace(&mut self.table, table).devices {
            match self.table.devices.iter_mut().find(|new| new.id == old.id) {
                Some(new) => new.is_alive = old.is_alive,
                None if old.is_alive => self.removed.push(old.id),
                None => {}
            }
        }
        self.ask_for_rebirth();
    }

    fn begin(&mut self) -> Message {
        self.bd_seq = Some(self.bd_seq.map_or(0, |before| before.wrapping_add(1)));
        self.life = Life::Unborn;
        // The NDEATH of the last connection has ended every device.
        self.removed.clear();
        for device in &mut self.table.devices {
            device.is_alive = false;
        }
        if let Some(host) = &mut self.host {
            host.is_online = false;
        }
        self.death()
    }

    fn subscriptions(&self) -> Vec<Subscription> {
        let commands = [self.topic("NCMD", None), self.topic("DCMD", Some("+"))];
        let filters = commands
            .into_iter()
            .chain(self.host.as_ref().map(PrimaryHost::topic));
        filters
            .map(|filter| Subscription {
                filter,
                is_acknowledged: true,
            })
            .collect()
    }

    fn handle_message(&mut self, points: &PointTable, message: &Received) -> Vec<Command> {
        if let Some(device) = message.topic.strip_prefix(&self.topic("DCMD", Some(""))) {
            return self.read_commands(points, Some(device), message);
        }
        if message.topic == self.topic("NCMD", None) {
            return self.read_commands(points, None, message);
        }
        if let (Some(host), Some(payload)) = (&mut self.host, &message.payload) {
            host.handle_state(payload);
        }
        Vec::new()
    }

    fn send(&mut self, mut sending: Sending<'_>) -> Result<(), Fault> {
        if !self.is_born() {
            if self.is_host_away() || !sending.points.is_complete() || !sending.session.has_room() {
                return Ok(());
            }
            self.send_births(&mut sending)?;
        }
        while sending.session.has_room() {
            match self.take_batch(&mut sending) {
                Some(batch) if batch.is_historical => self.send_history(&mut sending, &batch)?,
                Some(batch) => {
                    if self.life != Life::Live {
                        self.end_replay(&mut sending)?;
                    }
                    self.send_news(&mut sending, batch)?;
                }
                None if self.life != Life::Live && sending.buffer.is_all_taken() => {
                    self.end_replay(&mut sending)?
                }
                None => break,
            }
        }
        Ok(())
    }

    fn is_retained(&self) -> bool {
        false
    }

    fn obstacle(&self) -> Option<String> {
        let host = self.host.as_ref().filter(|host| !host.is_online)?;
        Some(format!("waiting for the primary host `{}`", host.id))
    }

    fn must_reconnect(&self) -> bool {
        self.life != Life::Unborn && self.is_host_away()
    }

    fn is_born(&self) -> bool {
        matches!(self.life, Life::Replaying(_) | Life::Live)
    }

    fn reply(&mut self, ended: &Ended, largest: usize) -> Option<Message> {
        let text = json::payload::reply(ended, Some(&ended.subject));
        let mut metric = Metric::of_node(OUTCOME, &Value::Text(text));
        metric.datatype = None; // The birth has told it.
        let seq = self.seq;
        let message = self.message(self.topic("NDATA", None), vec![metric]);
        if message.len() > largest {
            self.seq = seq;
            return None;
        }
        Some(message)
    }

    fn death(&self) -> Message {
        // It is made when the connection begins, so a time would say nothing.
        let metric = Metric {
            timestamp: None,
            ..self.bd_seq_metric()
        };
        let payload = Payload {
            timestamp: None,
            metrics: vec![metric],
            seq: None,
        };
        Message {
            topic: self.topic("NDEATH", None).into(),
            payload: payload.encode_to_vec().into(),
            is_acknowledged: true,
            is_retained: false,
        }
    }
}
