//! Runs a site: brings what is running into line with what is planned.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use super::capture::Capture;
use super::gateway::Handover;
use super::runner::Runner;
use super::shared_gateway::SharedGateway;
use super::status::{BusState, SiteStatus};
use super::wiring::start_gateway;
use super::{TICK, realtime};
use crate::lock::lock;
use crate::role::Role;
use crate::site::{BusPlan, GatewayPlan, Site};

/// How long a stop waits for drivers to return.
pub(super) const STOP_LIMIT: Duration = Duration::from_secs(1);
/// How long a stop waits for outputs that a station has acknowledged and not yet passed on.
const WITHDRAWAL_LIMIT: Duration = Duration::from_millis(500);
/// A supervisor that has not ticked for this long is not working.
const STALL_LIMIT: Duration = Duration::from_secs(5);

/// A running site.
pub struct Runtime {
    state: Arc<Mutex<State>>,
    capture: Option<Capture>,
}

/// A read-only view of a running site.
#[derive(Clone)]
pub struct Monitor(Arc<Mutex<State>>);

struct State {
    runners: Vec<Runner>,
    gateways: Vec<Arc<SharedGateway>>,
    ticked: Instant,
}

impl Runtime {
    /// A runtime with nothing in it yet.
    pub fn new(capture: Option<Capture>) -> io::Result<Self> {
        let state = Arc::new(Mutex::new(State {
            runners: Vec::new(),
            gateways: Vec::new(),
            ticked: Instant::now(),
        }));
        let weak = Arc::downgrade(&state);
        thread::Builder::new()
            .name("supervisor".into())
            .spawn(move || supervise(&weak))?;
        Ok(Self { state, capture })
    }

    /// Runs `site`. Gateways and buses that already run as it says are left alone.
    pub fn apply(&mut self, site: &Site) -> io::Result<()> {
        let mut handovers = self.retire(&site.gateways, &site.buses);
        if site.lock_memory {
            realtime::lock_memory();
        }
        let state = &mut *lock(&self.state);
        let running = state.runners.len();
        for plan in &site.buses {
            if !state
                .runners
                .iter()
                .any(|runner| runner.plan.name == plan.name)
            {
                state
                    .runners
                    .push(Runner::new(plan.clone(), self.capture.as_ref()));
            }
        }
        for plan in &site.gateways {
            if !state
                .gateways
                .iter()
                .any(|shared| shared.plan.name == plan.name)
            {
                let find = |name: &str| {
                    state
                        .runners
                        .iter()
                        .find(|runner| runner.plan.name == name)
                        .map(|runner| runner.wired.clone())
                };
                let buses: Vec<_> = plan
                    .buses
                    .iter()
                    .filter_map(|bus| find(&bus.name))
                    .collect();
                let controller = plan.station.as_ref().and_then(|(bus, _)| find(bus));
                let handover = handovers.remove(&plan.name);
                let shared = start_gateway(plan.clone(), &buses, controller.as_deref(), handover)?;
                state.gateways.push(shared);
                tracing::info!(gateway = %plan.name, "started with profile {}", plan.profile);
            }
        }
        state.gateways.sort_by_key(|shared| {
            site.gateways
                .iter()
                .position(|plan| plan.name == shared.plan.name)
        });
        for runner in &state.runners {
            if runner.plan.driver.role == Role::Subscriber {
                // The plan of a gateway that has stayed may name other subscribers than the site does now.
                let publishers = (state.gateways.iter().zip(&site.gateways))
                    .filter(|(_, plan)| plan.publishes_to(&runner.plan.name))
                    .map(|(shared, _)| Arc::downgrade(shared));
                runner.wired.set_publishers(publishers.collect());
            }
        }
        for runner in &mut state.runners[running..] {
            runner.start();
        }
        Ok(())
    }

    /// Delivers every gateway's safe state, and stops.
    pub fn stop(mut self) {
        self.retire(&[], &[]);
    }

    /// A view for the status page and the health checks.
    pub fn monitor(&self) -> Monitor {
        Monitor(self.state.clone())
    }

    /// Stops all that does not run as `gateways` and `buses` say. Returns what the gateways leave,
    /// by the names of their successors.
    fn retire(
        &mut self,
        gateways: &[Arc<GatewayPlan>],
        buses: &[Arc<BusPlan>],
    ) -> HashMap<String, Handover> {
        let stays = |old: &GatewayPlan| {
            gateways
                .iter()
                .any(|new| new.name == old.name && new.fingerprint == old.fingerprint)
        };
        let running = lock(&self.state).gateways.clone();
        let (staying, leaving): (Vec<_>, Vec<_>) =
            running.into_iter().partition(|shared| stays(&shared.plan));
        let mut arriving = gateways.to_vec();
        arriving.retain(|new| !staying.iter().any(|shared| shared.plan.name == new.name));
        self.collect_last_outputs(&leaving);
        let handovers = stop_gateways(&leaving, arriving);

        let mut state = lock(&self.state);
        state.gateways = staying;
        for (bus, address) in leaving
            .iter()
            .filter_map(|shared| shared.plan.station.as_ref())
        {
            if let Some(runner) = state.runners.iter().find(|runner| runner.plan.name == *bus) {
                runner.wired.remove_station(*address);
            }
        }
        let goes = |runner: &mut Runner| {
            let old = &runner.plan;
            let is_unchanged = buses
                .iter()
                .any(|new| new.name == old.name && new.fingerprint == old.fingerprint);
            // A field bus goes with its last gateway.
            let has_gateway = matches!(old.driver.role, Role::CyclicDevice | Role::Subscriber)
                || lock(&runner.wired.users).retain(|shared| stays(&shared.plan));
            !is_unchanged || !has_gateway
        };
        let runners: Vec<Runner> = state.runners.extract_if(.., goes).collect();
        drop(state);

        stop_drivers(runners);
        for shared in &leaving {
            tracing::info!(gateway = %shared.plan.name, "stopped");
        }
        handovers
    }

    /// A driver with an ASIC's timing has hardware that acknowledges outputs before the gateway has
    /// them. This takes its stations off the bus, and waits for the last of those outputs.
    fn collect_last_outputs(&self, leaving: &[Arc<SharedGateway>]) {
        let mut waiting = leaving.to_vec();
        {
            let runners = &lock(&self.state).runners;
            waiting.retain(|shared| {
                let mut buses = runners.iter().map(|runner| &runner.plan);
                buses.any(|bus| bus.driver.asic_timing && shared.plan.uses(&bus.name))
            });
        }
        for shared in &waiting {
            shared.with(|gateway, _| gateway.withdraw());
        }
        wait_until(WITHDRAWAL_LIMIT, || {
            waiting.retain(|shared| shared.with(|gateway, _| gateway.phase().is_exchanging()));
            waiting.is_empty()
        });
    }
}

impl Monitor {
    /// Everything that the status page shows.
    pub fn status(&self) -> SiteStatus {
        let buses = lock(&self.0).runners.iter().map(Runner::status).collect();
        SiteStatus {
            gateways: self
                .gateways()
                .iter()
                .map(|shared| shared.status())
                .collect(),
            buses,
        }
    }

    /// The gateways that are not in data exchange; `None` while none has started.
    pub fn not_ready(&self) -> Option<Vec<String>> {
        let gateways = self.gateways();
        let waiting = gateways
            .iter()
            .filter(|shared| !shared.with(|gateway, _| gateway.phase().is_ready()));
        (!gateways.is_empty()).then(|| waiting.map(|shared| shared.plan.name.clone()).collect())
    }

    /// Whether the process still supervises its buses.
    pub fn is_working(&self) -> bool {
        lock(&self.0).ticked.elapsed() < STALL_LIMIT
    }

    /// Whether it is working, and no bus thread is stuck. A subscriber's does not count: no plant
    /// should be stopped for its logger.
    pub fn threads_alive(&self) -> bool {
        let is_stuck = |runner: &Runner| {
            runner.plan.driver.role != Role::Subscriber && runner.status().state == BusState::Stuck
        };
        self.is_working() && !lock(&self.0).runners.iter().any(is_stuck)
    }

    fn gateways(&self) -> Vec<Arc<SharedGateway>> {
        lock(&self.0).gateways.clone()
    }
}

/// Has the gateways deliver their safe states, all at the same time. Returns what each leaves to its
/// successor among `arriving`, by that one's name.
fn stop_gateways(
    leaving: &[Arc<SharedGateway>],
    mut arriving: Vec<Arc<GatewayPlan>>,
) -> HashMap<String, Handover> {
    let mut claim = |is_successor: &dyn Fn(&GatewayPlan) -> bool| {
        let position = arriving.iter().position(|new| is_successor(new))?;
        Some(arriving.swap_remove(position))
    };
    let mut successors: Vec<_> = leaving
        .iter()
        .map(|shared| claim(&|new| new.name == shared.plan.name))
        .collect();
    for (shared, successor) in leaving.iter().zip(&mut successors) {
        // To the PLC, a gateway that is renamed is still the same station.
        if successor.is_none() && shared.plan.station.is_some() {
            *successor = claim(&|new| new.station == shared.plan.station);
        }
        shared.with(|gateway, now| gateway.shut_down(now, successor.as_deref()));
    }

    // Each gateway bounds its own stop.
    let mut stopping = leaving.to_vec();
    wait_until(Duration::MAX, || {
        stopping.retain(|shared| !shared.with(|gateway, now| gateway.poll_stopped(now)));
        stopping.is_empty()
    });

    let mut handovers = HashMap::new();
    for (shared, successor) in leaving.iter().zip(successors) {
        let handover = shared.with(|gateway, now| gateway.finish(now));
        if let (Some(successor), Some(handover)) = (successor, handover) {
            handovers.insert(successor.name.clone(), handover);
        }
    }
    handovers
}

fn stop_drivers(mut runners: Vec<Runner>) {
    for runner in &mut runners {
        runner.stop();
    }
    wait_until(STOP_LIMIT, || runners.iter().all(Runner::has_ended));
    for runner in runners.iter().filter(|runner| !runner.has_ended()) {
        tracing::error!(bus = %runner.plan.name, "the driver did not stop within {STOP_LIMIT:?}, and is left behind");
    }
}

fn supervise(state: &Weak<Mutex<State>>) {
    while let Some(state) = state.upgrade() {
        let now = Instant::now();
        {
            let mut state = lock(&state);
            for runner in &mut state.runners {
                runner.tick(now);
            }
            state.ticked = now;
        }
        drop(state);
        thread::sleep(TICK);
    }
}

/// Returns whether `done` came true in time.
pub(super) fn wait_until(limit: Duration, mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > limit {
            return false;
        }
        thread::sleep(Duration::from_millis(2));
    }
    true
}
