//! An MQTT client that publishes the points of gateways, as JSON or as a Sparkplug B edge node.
//!
//! It is written with busway's public SDK alone. A change takes this way:
//!
//! ```text
//! driver ─► points ─► buffer ─► format ─► connection::session ─► connection::transport
//!           deadband  waits     JSON or   MQTT, without I/O      TCP and TLS
//!                               Sparkplug
//! ```
//!
//! A command comes back through `format`, and `commands` sees it to its outcome.

#![forbid(unsafe_code)]

mod buffer;
mod claim;
mod commands;
mod connection;
mod deadband;
mod driver;
mod format;
mod meters;
mod points;
mod publisher;
mod settings;
mod topic;

pub use driver::Mqtt;
