//! A gateway among threads.
//!
//! Field buses call the gateway from their own threads, under its lock. The controller's bus never
//! takes that lock: the gateway's thread, or whoever comes first, collects its reports.
//!
//! Any call can give another thread work, so every call ends by waking whoever now has some. A
//! thread notes under the lock that it is going to sleep, and a wake-up is kept until it does. So
//! none is lost.

use std::io;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread::{self, Thread};
use std::time::Instant;

use super::TICK;
use super::bus::Bus;
use super::gateway::{Gateway, Handover};
use super::station_table::GatewayEnd;
use super::status::GatewayStatus;
use super::turns::Claim;
use crate::image::published::PublishedImage;
use crate::lock::lock;
use crate::mapper::Output;
use crate::plugin::session::Next;
use crate::role::{Listener, Role};
use crate::site::GatewayPlan;

pub(super) struct SharedGateway {
    pub(super) plan: Arc<GatewayPlan>,
    pub(super) published: Arc<PublishedImage>,
    buses: Vec<Arc<Bus>>,
    /// Set as soon as the thread exists, and before anyone else can call.
    thread: OnceLock<Thread>,
    locked: Mutex<Locked>,
}

/// All that the gateway's lock guards.
struct Locked {
    gateway: Gateway,
    controller: Option<GatewayEnd>,
    /// One for each field bus.
    drivers: Vec<DriverState>,
    /// When the gateway's own thread wakes next.
    next_tick: Instant,
}

/// What a field bus's driver is doing, to know when it must be woken.
enum DriverState {
    /// A client that will ask for a request by itself: it has one, or has been woken.
    Busy,
    /// A client that waits until then, or without a time until it is woken.
    Sleeping(Option<Instant>),
    /// A server that was last told to listen there.
    Serving(Option<Listener>),
}

impl SharedGateway {
    /// Starts the gateway and its thread, which ends when the gateway is dropped.
    pub(super) fn start(
        plan: Arc<GatewayPlan>,
        buses: Vec<Arc<Bus>>,
        handover: Option<Handover>,
    ) -> io::Result<Arc<Self>> {
        let now = Instant::now();
        let mut gateway = Gateway::new(plan.clone(), now);
        if let Some(handover) = handover {
            gateway.take_over(now, handover);
        }
        let drivers = buses.iter().map(|bus| match bus.role {
            Role::Client => DriverState::Busy,
            _ => DriverState::Serving(None),
        });
        let published = gateway.published().clone();
        let locked = Mutex::new(Locked {
            gateway,
            controller: None,
            drivers: drivers.collect(),
            next_tick: now,
        });
        let shared = Arc::new(Self {
            plan,
            published,
            buses,
            thread: OnceLock::new(),
            locked,
        });
        let weak = Arc::downgrade(&shared);
        let thread = thread::Builder::new()
            .name(format!("gw-{}", shared.plan.name))
            .spawn(move || keep_time(&weak))?;
        shared.thread.get_or_init(|| thread.thread().clone());
        Ok(shared)
    }

    /// The thread to unpark when the controller has reported something.
    pub(super) fn thread(&self) -> Thread {
        self.thread.wait().clone()
    }

    pub(super) fn set_controller(&self, end: GatewayEnd) {
        lock(&self.locked).controller = Some(end);
    }

    /// Runs `action` on the gateway, brought up to date, and then tells everyone what changed.
    pub(super) fn with<R>(&self, action: impl FnOnce(&mut Gateway, Instant) -> R) -> R {
        self.with_locked(|locked, now| action(&mut locked.gateway, now))
    }

    /// What the client `bus` does next. `trusted` is asked under the gateway's lock.
    pub(super) fn next_request(&self, bus: usize, trusted: impl FnOnce() -> bool) -> Next {
        self.with_locked(|locked, now| {
            if !trusted() {
                return Next::Nothing;
            }
            let next = locked.gateway.next_request(now, bus);
            locked.drivers[bus] = match next {
                Next::Send(_) => DriverState::Busy,
                Next::At(due) => DriverState::Sleeping(Some(due)),
                Next::Nothing => DriverState::Sleeping(None),
            };
            next
        })
    }

    /// What the gateway wants of a `bus` that it shares. The driver may then go to another gateway,
    /// or sleep, so it is woken if this one's work comes sooner.
    pub(super) fn claim(&self, bus: usize) -> Option<Claim> {
        self.with_locked(|locked, now| {
            let claim = locked.gateway.claim(now, bus);
            locked.drivers[bus] = DriverState::Sleeping(claim.map(|claim| claim.due));
            claim
        })
    }

    pub(super) fn outputs(&self) -> Arc<[Output]> {
        lock(&self.locked).gateway.outputs().clone()
    }

    pub(super) fn status(&self) -> GatewayStatus {
        let any = |test: fn(&Bus) -> bool| self.buses.iter().any(|bus| test(bus));
        let field = [
            any(|bus| !bus.link().up),
            any(Bus::is_sending),
            any(Bus::is_receiving),
        ];
        let mut status = self.with(|gateway, now| gateway.status_without_points(now, field));
        status.points = self.published.snapshot();
        status
    }

    fn with_locked<R>(&self, action: impl FnOnce(&mut Locked, Instant) -> R) -> R {
        let mut guard = lock(&self.locked);
        let locked = &mut *guard;
        // Read under the lock, so that time never goes back for the gateway.
        let now = Instant::now();
        if let Some(controller) = &mut locked.controller {
            controller.drain(now, &mut locked.gateway);
        }
        let result = action(locked, now);
        if let Some(controller) = &mut locked.controller {
            controller.publish(locked.gateway.snapshot());
        }
        self.wake_drivers(locked, now);
        // While every client is busy, new outputs can wait for the first to ask again, or for the tick.
        if let Some(controller) = &locked.controller
            && locked.clients_are_busy()
        {
            controller.expect_visit();
        }
        self.wake_own_thread(locked, now);
        drop(guard);
        self.published.file_without_waiting();
        result
    }

    fn wake_drivers(&self, locked: &mut Locked, now: Instant) {
        let gateway = &mut locked.gateway;
        for index in gateway.take_affected() {
            let driver = &mut locked.drivers[index];
            let doorbell = &self.buses[index].doorbell;
            match *driver {
                DriverState::Busy => {}
                DriverState::Sleeping(until) => {
                    if let Some(due) = gateway.request_due(now, index)
                        && until.is_none_or(|until| due < until)
                    {
                        *driver = DriverState::Busy;
                        doorbell.ring();
                    }
                }
                DriverState::Serving(told) => {
                    let listener = gateway.listener(now, index);
                    if listener != told {
                        *driver = DriverState::Serving(listener);
                        doorbell.ring_changed();
                    }
                }
            }
        }
    }

    fn wake_own_thread(&self, locked: &mut Locked, now: Instant) {
        if let Some(due) = locked.gateway.poll_timeout(now)
            && due < locked.next_tick
        {
            locked.next_tick = due;
            // Until the handle is set, only the thread itself calls, and it reads `next_tick` next.
            if let Some(thread) = self.thread.get() {
                thread.unpark();
            }
        }
    }
}

impl Locked {
    /// Whether there are clients, and none sleeps.
    fn clients_are_busy(&self) -> bool {
        let mut has_clients = false;
        for driver in &self.drivers {
            match driver {
                DriverState::Busy => has_clients = true,
                DriverState::Sleeping(_) => return false,
                DriverState::Serving(_) => {}
            }
        }
        has_clients
    }
}

/// The gateway's own thread. Each turn also collects the controller's reports.
fn keep_time(shared: &Weak<SharedGateway>) {
    while let Some(shared) = shared.upgrade() {
        shared.with_locked(|locked, now| {
            if locked.next_tick <= now {
                locked.gateway.handle_tick(now);
                locked.next_tick = now + TICK;
            }
        });
        // Read only now, since the end of that call may have brought it forward.
        let next_tick = lock(&shared.locked).next_tick;
        // A sleeping thread must not keep the gateway alive.
        drop(shared);
        thread::park_timeout(next_tick.saturating_duration_since(Instant::now()));
    }
}

#[cfg(test)]
mod tests;
