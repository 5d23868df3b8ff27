//! NCMD and DCMD messages.

use busway_core::role::WriteRefusal;
use prost::Message as _;

use super::payload::{MetricValue, Payload};
use super::{EdgeNode, REBIRTH};
use crate::commands::{Command, Refusal};
use crate::connection::incoming::Received;
use crate::points::PointTable;

impl EdgeNode {
    /// `device` is `None` for a command to the node.
    pub(super) fn read_commands(
        &mut self,
        points: &PointTable,
        device: Option<&str>,
        message: &Received,
    ) -> Vec<Command> {
        let owner = device.unwrap_or(&self.node).to_owned();
        let refused = |subject: String, refusal: Refusal| Command {
            subject,
            write: Err(refusal),
        };
        let Some(bytes) = &message.payload else {
            return vec![refused(owner, Refusal::TooLarge)];
        };
        // This is how a client removes a retained command.
        if message.is_retained && bytes.is_empty() {
            return Vec::new();
        }
        let payload = Payload::decode(&bytes[..]).ok();
        let Some(payload) = payload.filter(|payload| !payload.metrics.is_empty()) else {
            return vec![refused(
                owner,
                Refusal::Malformed("a Sparkplug B payload with metrics"),
            )];
        };
        let mut commands = Vec::new();
        for metric in &payload.metrics {
            let found = match device {
                Some(device) => self.table.find(device, metric),
                None if metric.name.as_deref() == Some(REBIRTH) && !message.is_retained => {
                    if metric.value == Some(MetricValue::Boolean(true)) {
                        self.ask_for_rebirth();
                    }
                    continue;
                }
                None => Err(WriteRefusal::UnknownPoint.into()),
            };
            let name = match (&found, &metric.name) {
                (Ok(point), _) => points[*point].point.name.clone(),
                (_, Some(name)) => name.clone(),
                (_, None) => format!("alias {}", metric.alias.unwrap_or(0)),
            };
            let write = found.and_then(|id| match &points[id].point {
                point if point.writable => Ok((id, metric.command(point.value_type)?)),
                _ => Err(WriteRefusal::NotAllowed.into()),
            });
            commands.push(Command {
                subject: format!("{owner}/{name}"),
                write,
            });
        }
        commands
    }
}
