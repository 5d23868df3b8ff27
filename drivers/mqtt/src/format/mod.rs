//! How points and commands look on the broker.

mod json;
mod sparkplug;

use std::time::Instant;

use crate::buffer::Buffer;
use crate::commands::{Command, Ended};
use crate::connection::Fault;
use crate::connection::incoming::Received;
use crate::connection::outgoing::{Message, Subscription};
use crate::connection::session::Session;
use crate::meters::Meters;
use crate::points::PointTable;
use crate::settings::FormatSettings;

/// For each connection: `begin`, `subscriptions`, then the rest in any order, and `death` at most once.
pub(crate) trait Format: Send {
    /// Takes the list of points, at first and after each reload.
    fn handle_list(&mut self, points: &PointTable);

    /// Starts a connection. Returns its last will.
    fn begin(&mut self) -> Message;

    fn subscriptions(&self) -> Vec<Subscription>;

    /// The commands in a message.
    fn handle_message(&mut self, points: &PointTable, message: &Received) -> Vec<Command>;

    /// Sends its births if they are due, and then as many changes as there is room for.
    fn send(&mut self, sending: Sending<'_>) -> Result<(), Fault>;

    /// Whether the broker keeps each point's last message when busway has gone.
    fn is_retained(&self) -> bool;

    /// What it waits for before it sends anything.
    fn obstacle(&self) -> Option<String> {
        None
    }

    /// Whether it wants to end this connection and make another.
    fn must_reconnect(&self) -> bool {
        false
    }

    /// Whether its births have gone, so that `reply` can be called.
    fn is_born(&self) -> bool;

    /// Tells a command's outcome, unless that takes more than `largest` bytes.
    fn reply(&mut self, ended: &Ended, largest: usize) -> Option<Message>;

    /// What the last will says. busway sends it itself before an orderly end.
    fn death(&self) -> Message;
}

/// What a format sends from, and to.
pub(crate) struct Sending<'a> {
    pub(crate) now: Instant,
    pub(crate) points: &'a PointTable,
    pub(crate) buffer: &'a mut Buffer,
    pub(crate) session: &'a mut Session,
    pub(crate) meters: &'a Meters,
}

pub(crate) fn new(settings: FormatSettings) -> Box<dyn Format> {
    match settings {
        FormatSettings::Json {
            prefix,
            is_acknowledged,
        } => Box::new(json::Json::new(prefix, is_acknowledged)),
        FormatSettings::Sparkplug {
            group,
            node,
            primary_host,
        } => Box::new(sparkplug::EdgeNode::new(group, node, primary_host)),
    }
}
