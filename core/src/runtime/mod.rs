//! Wires, starts, supervises and stops drivers and gateways.
//!
//! From the top down: the [`supervisor`] has a `runner` for each bus. Each run of a driver is a
//! `driver_run`, which finds the bus's gateways through the `wiring`. A `shared_gateway` puts a lock
//! and a thread around a [`gateway`], and wakes each `bus` that it has work for.
//!
//! Locks are taken in this order: the supervisor's, a bus's `field_users` or `subscription`, and a
//! gateway's. Nobody holds two gateways' locks.

pub(crate) mod capture;
pub(crate) mod conformance;
pub(crate) mod gateway;
pub(crate) mod gateway_metrics;
pub(crate) mod status;
pub(crate) mod supervisor;
pub(crate) mod turns;

mod bus;
mod driver_run;
mod field_users;
mod probe;
mod realtime;
mod restarts;
mod runner;
mod shared_gateway;
mod station_table;
mod subscription;
mod tickets;
mod wiring;

use std::time::Duration;

/// How often the supervisor and each gateway look around.
const TICK: Duration = Duration::from_millis(250);
