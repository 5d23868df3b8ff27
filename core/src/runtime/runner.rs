//! Keeps one bus's driver running: starts its thread, watches it, and restarts it.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use metrics::{Counter, counter, describe_counter};

use super::bus::Bus;
use super::capture::Capture;
use super::driver_run::DriverRun;
use super::field_users::Owners;
use super::restarts::RestartSchedule;
use super::status::{BusState, BusStatus};
use super::wiring::WiredBus;
use super::{TICK, realtime};
use crate::driver::Error;
use crate::lock::lock;
use crate::plugin::session::Session;
use crate::role::Role;
use crate::site::BusPlan;

/// How long a driver may give no sign of life, beyond the timeout of its request.
const PATIENCE: Duration = Duration::from_secs(3);

/// An idle driver gives a sign of life when it is woken, which is done after this long.
const NUDGE_AFTER: Duration = Duration::from_millis(1500);

pub(super) struct Runner {
    pub(super) plan: Arc<BusPlan>,
    pub(super) wired: Arc<WiredBus>,
    owners: Owners,
    run: Option<DriverThread>,
    start_at: Option<Instant>,
    schedule: RestartSchedule,
    /// The cause and time of the failure that the driver has not yet been restarted from.
    failure: Option<(String, Instant)>,
    restart_count: u64,
    restarts: Counter,
    failures: Counter,
}

struct DriverThread {
    session: Arc<DriverRun>,
    thread: JoinHandle<()>,
    /// How many it had given at the last tick.
    signs_of_life: u64,
    /// Counted in ticks, so that a suspended or starved process blames no driver.
    silent: Duration,
}

impl Runner {
    pub(super) fn new(plan: Arc<BusPlan>, capture: Option<&Capture>) -> Self {
        describe_counter!(
            "busway_driver_failures_total",
            "Times that a driver failed, panicked or hung."
        );
        describe_counter!(
            "busway_driver_restarts_total",
            "Times that a driver was started again."
        );
        let bus = Bus::new(
            &plan.name,
            plan.driver.role,
            capture.map(|capture| capture.tap(&plan.name, plan.driver.role)),
        );
        Self {
            wired: WiredBus::new(bus),
            owners: Owners::default(),
            run: None,
            start_at: None,
            schedule: RestartSchedule::new(Instant::now()),
            failure: None,
            restart_count: 0,
            restarts: counter!("busway_driver_restarts_total", "bus" => plan.name.clone()),
            failures: counter!("busway_driver_failures_total", "bus" => plan.name.clone()),
            plan,
        }
    }

    pub(super) fn start(&mut self) {
        let session = DriverRun::new(self.wired.clone(), self.plan.settings);
        let plan = self.plan.clone();
        let running = session.clone();
        self.wired.set_driver(true);
        let spawned = thread::Builder::new()
            .name(format!("bus-{}", plan.name))
            .spawn(move || {
                let _span = tracing::error_span!("bus", bus = %plan.name).entered();
                realtime::prepare_thread(plan.priority, plan.cpu);
                plan.driver.run(running.clone());
                running.revoke();
            });
        match spawned {
            Ok(thread) => {
                self.failure = None;
                self.run = Some(DriverThread {
                    session,
                    thread,
                    signs_of_life: 0,
                    silent: Duration::ZERO,
                });
            }
            Err(error) => {
                self.wired.set_driver(false);
                self.note_failure(&format!("its thread could not start: {error}"));
                self.start_at = Some(self.schedule.restart_at(Instant::now()));
            }
        }
    }

    pub(super) fn tick(&mut self, now: Instant) {
        let users = lock(&self.wired.users).sharers();
        self.owners.review(&self.plan.name, &users);
        if self.start_at.take_if(|at| *at <= now).is_some() {
            tracing::info!(bus = %self.plan.name, "restarting the driver");
            self.restart_count += 1;
            self.restarts.increment(1);
            return self.start();
        }
        let Some(run) = &mut self.run else { return };
        let signs_of_life = run.session.signs_of_life();
        if signs_of_life == run.signs_of_life {
            run.silent += TICK;
        } else {
            run.signs_of_life = signs_of_life;
            run.silent = Duration::ZERO;
        }
        if run.silent >= NUDGE_AFTER {
            self.wired.bus.doorbell.ring();
        } else {
            self.wired.bus.doorbell.ring_descriptor();
        }
        if run.silent > PATIENCE + run.session.request_timeout() {
            run.session.fail(Error::new(format!(
                "it hung: no sign of life for {:.1?}",
                run.silent
            )));
            run.session.revoke();
        }
        let finished = run.thread.is_finished();
        let session = run.session.clone();
        if !session.is_trusted() {
            match session.failure() {
                Some(error) => self.note_failure(&error.message),
                None => self.note_failure("it stopped unasked"),
            }
        }
        // A thread that is stuck may still hold the port, so no second one is started beside it.
        if finished {
            self.run = None;
            self.start_at = Some(self.schedule.restart_at(now));
        }
    }

    fn note_failure(&mut self, cause: &str) {
        if self.failure.is_none() {
            tracing::error!(bus = %self.plan.name, "driver `{}` failed: {cause}", self.plan.driver.name);
            self.failures.increment(1);
            self.failure = Some((cause.to_owned(), Instant::now()));
        }
    }

    pub(super) fn stop(&mut self) {
        self.start_at = None;
        if let Some(run) = &self.run {
            run.session.stop();
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.run.as_ref().is_none_or(|run| run.thread.is_finished())
    }

    pub(super) fn failure(&self) -> Option<String> {
        self.failure.as_ref().map(|(cause, _)| cause.clone())
    }

    pub(super) fn signs_of_life(&self) -> u64 {
        self.run
            .as_ref()
            .map_or(0, |run| run.session.signs_of_life())
    }

    pub(super) fn changes_taken(&self) -> u64 {
        let run = self.run.as_ref();
        run.map_or(0, |run| run.session.changes_taken())
    }

    pub(super) fn status(&self) -> BusStatus {
        let link = self.wired.bus.link();
        let (state, detail, since) = match self.failure.clone() {
            Some((cause, since)) if self.run.as_ref().is_some_and(|run| run.silent > PATIENCE) => {
                (BusState::Stuck, cause, since)
            }
            Some((cause, since)) => (BusState::Restarting, cause, since),
            None => (
                if link.up {
                    BusState::Up
                } else {
                    BusState::Down
                },
                link.detail,
                link.since,
            ),
        };
        let publishers = (self.plan.driver.role == Role::Subscriber).then(|| {
            let gateways = self.wired.gateways();
            gateways
                .iter()
                .map(|shared| shared.plan.name.clone())
                .collect()
        });
        BusStatus {
            plan: self.plan.clone(),
            publishers,
            state,
            detail,
            since,
            restarts: self.restart_count,
            clashes: self.owners.clashes.clone(),
        }
    }
}
