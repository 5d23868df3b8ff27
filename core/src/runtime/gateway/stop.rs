//! A gateway's end: the safe state, the requests in progress, and what a successor gets.

use std::any::Any;
use std::time::{Duration, Instant};

use super::controller::Exchange;
use super::{Gateway, Phase};
use crate::mapper::Controller;
use crate::site::GatewayPlan;

/// How long a stop keeps trying to deliver the safe state.
const SAFE_STATE_LIMIT: Duration = Duration::from_secs(10);
/// How long a stop waits for a request in progress, whose reply the next driver might misread.
const DRAIN_LIMIT: Duration = Duration::from_secs(2);

pub(super) const STOPPING: &str = "the gateway is stopping";

/// What a mapper leaves to the one that follows it.
pub struct Handover(pub(super) Box<dyn Any + Send>);

/// How far a stop has come.
#[derive(Clone, Copy)]
pub(super) enum Stop {
    Delivering { until: Instant },
    Draining { until: Instant },
}

impl Gateway {
    /// Has the station refuse its controller, and still takes in the outputs that are on their way.
    /// Data exchange ends when the driver reports that the controller has left.
    pub(crate) fn withdraw(&mut self) {
        self.is_withdrawn = true;
    }

    /// Lets go of the controller for good, and has the mapper deliver its safe state. Then call
    /// [`poll_stopped`](Self::poll_stopped) until it says so, and last [`finish`](Self::finish).
    ///
    /// `successor` is what a reload puts in the gateway's place.
    pub fn shut_down(&mut self, now: Instant, successor: Option<&GatewayPlan>) {
        self.leave(now, STOPPING);
        if self.orphaned.is_some() || self.handover.is_some() {
            self.start_mapper(now);
        }
        self.exchange = Exchange::default();
        // On another line, the same slave address may be another device.
        let keeps_lines = successor.is_some_and(|successor| successor.wiring == self.plan.wiring);
        self.call(now, |mapper, cx| {
            if keeps_lines {
                mapper.handle_controller(cx, Controller::Succession);
            }
            mapper.handle_controller(cx, Controller::Shutdown);
        });
        self.restart_at = None;
        self.stop = Some(Stop::Delivering {
            until: now + SAFE_STATE_LIMIT,
        });
        self.set_phase(now, Phase::Stopping);
    }

    /// Whether writes are still to be delivered.
    pub fn owes_writes(&mut self, now: Instant) -> bool {
        self.call(now, |mapper, _| mapper.owes_writes())
            .unwrap_or(false)
    }

    /// Moves a stop on. Returns whether the gateway is done with its buses.
    pub fn poll_stopped(&mut self, now: Instant) -> bool {
        if let Some(Stop::Delivering { until }) = self.stop
            && (now >= until || !self.owes_writes(now))
        {
            self.stop = Some(Stop::Draining {
                until: now + DRAIN_LIMIT,
            });
        }
        matches!(self.stop, Some(Stop::Draining { until }) if now >= until || self.buses_are_idle())
    }

    /// Whether it gives out no more requests.
    pub(super) fn is_draining(&self) -> bool {
        matches!(self.stop, Some(Stop::Draining { .. }))
    }

    /// Ends a stop. The writes that the mapper does not hand over are given up.
    pub fn finish(&mut self, now: Instant) -> Option<Handover> {
        let handover = self.call(now, |mapper, cx| mapper.hand_over(cx)).flatten();
        if self.owes_writes(now) {
            self.give_up_writes(now);
        }
        handover.map(Handover)
    }

    /// Gives a gateway that has just been made what the one before it left.
    pub fn take_over(&mut self, now: Instant, handover: Handover) {
        if self.running.is_none() {
            self.handover = Some(handover);
            return;
        }
        self.call(now, |mapper, cx| mapper.take_over(cx, handover.0));
    }

    fn give_up_writes(&mut self, now: Instant) {
        let status = self.status(now, [false; 3]);
        let owed: Vec<String> = status
            .summaries()
            .filter(|summary| summary.owed_since.is_some())
            .map(|summary| status.row(summary.index))
            .map(|row| format!("{} (slave {}, {})", row.name, row.slave, row.registers))
            .collect();
        let list = if owed.is_empty() {
            "the mapper does not say which".to_owned()
        } else {
            owed.join(", ")
        };
        tracing::error!(
            gateway = %self.plan.name,
            "stopping with writes undelivered after {SAFE_STATE_LIMIT:?}; these are given up, and their devices may keep running: {list}"
        );
        self.metrics
            .writes_given_up
            .increment(owed.len().max(1) as u64);
    }
}
