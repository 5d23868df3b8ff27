//! The gateway's side towards its field buses.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Gateway, Phase};
use crate::mapper::{Context, Mapper, Output, Overheard};
use crate::plugin::session::Next;
use crate::role::{Access, Failure, IfBlocked, Listener, PendingReply, Reply, Request, Role};
use crate::runtime::turns::Claim;

/// Without a driver, a request fails after its timeout or this, whichever is shorter.
const STAND_IN_WAIT: Duration = Duration::from_millis(250);

/// The field buses whose next request, or whose listener, may have changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Affected {
    None,
    Only(usize),
    All,
}

#[derive(Default)]
pub(super) struct FieldBusState {
    in_flight: Option<InFlight>,
}

struct InFlight {
    slave: u8,
    access: Access,
    if_blocked: IfBlocked,
    /// Set while the gateway stands in for a driver that is down.
    fails_at: Option<Instant>,
    /// The mapper that asked is gone.
    disowned: bool,
}

impl FieldBusState {
    pub(super) fn disown(&mut self) {
        if let Some(in_flight) = &mut self.in_flight {
            in_flight.disowned = true;
        }
    }
}

impl Gateway {
    /// Takes the request that the bus sends now.
    pub fn next_request(&mut self, now: Instant, bus: usize) -> Next {
        if self.request_due(now, bus).is_some_and(|due| due <= now)
            && let Some(Some(request)) =
                self.call_for_bus(now, bus, |mapper, cx| mapper.poll_request(cx, bus))
        {
            self.field[bus].in_flight = Some(InFlight {
                slave: request.slave,
                access: request.access,
                if_blocked: request.if_blocked,
                fails_at: None,
                disowned: false,
            });
            if request.access != Access::OTHER || self.plan.buses[bus].any_function {
                return Next::Send(request);
            }
            // This driver would take it for a write of registers.
            self.handle_reply(now, bus, Reply::Failed(Failure::ILLEGAL_FUNCTION));
        }
        self.request_due(now, bus).map_or(Next::Nothing, Next::At)
    }

    /// When the bus has something to send; never while a request is in progress.
    pub fn request_due(&mut self, now: Instant, bus: usize) -> Option<Instant> {
        let is_busy = self.field[bus].in_flight.is_some();
        if is_busy || self.is_draining() || self.plan.buses[bus].role != Role::Client {
            return None;
        }
        self.ask(now, |mapper, _| mapper.request_due(bus)).flatten()
    }

    /// What it wants of a bus that it shares.
    pub fn claim(&mut self, now: Instant, bus: usize) -> Option<Claim> {
        let urgency = self.ask(now, |mapper, _| mapper.urgency(bus, now))?;
        let due = self.request_due(now, bus)?;
        Some(Claim { due, urgency })
    }

    /// What the other gateways of `bus` learn, when its request in progress ends with `reply`.
    pub fn news(&self, bus: usize, reply: &Reply) -> Option<Overheard> {
        let &InFlight { slave, access, .. } = self.field[bus].in_flight.as_ref()?;
        match reply {
            Reply::NotSent(_) | Reply::Failed(Failure::Unavailable) => None,
            Reply::Failed(failure) if failure.is_silence() => Some(Overheard::Silence(slave)),
            Reply::Written | Reply::Unconfirmed(_) => {
                let written = Output::new(bus, slave, access);
                Some(Overheard::Write(written.within(&self.outputs)))
            }
            Reply::Data(_) | Reply::Failed(_) => Some(Overheard::Answer(slave)),
        }
    }

    /// Takes such news from another gateway of `bus`.
    pub fn overhear(&mut self, now: Instant, bus: usize, mut news: Overheard) {
        if let Overheard::Write(output) = &mut news {
            output.bus = bus;
        }
        self.call_for_bus(now, bus, |mapper, _| mapper.overhear(bus, now, &news));
    }

    /// All that it may write. A new `Arc` means that this has changed.
    pub(crate) fn outputs(&self) -> &Arc<[Output]> {
        &self.outputs
    }

    /// Asks the mapper again, since the controller's parameters may set the outputs.
    pub(super) fn review_outputs(&mut self, now: Instant) {
        if let Some(outputs) = self.ask(now, |mapper, _| mapper.outputs())
            && *outputs != *self.outputs
        {
            self.outputs = outputs.into();
        }
    }

    /// The buses whose next request or listener may have changed since the last call of this.
    pub(crate) fn take_affected(&mut self) -> Range<usize> {
        match std::mem::replace(&mut self.affected, Affected::None) {
            Affected::None => 0..0,
            Affected::Only(bus) => bus..bus + 1,
            Affected::All => 0..self.field.len(),
        }
    }

    /// Calls the mapper with a request or a reply of `bus`.
    fn call_for_bus<R>(
        &mut self,
        now: Instant,
        bus: usize,
        action: impl FnOnce(&mut dyn Mapper, &mut Context<'_>) -> R,
    ) -> Option<R> {
        let is_independent = self.running.as_ref()?.has_independent_buses;
        let is_first = self.affected == Affected::None || self.affected == Affected::Only(bus);
        self.affected = if is_independent && is_first {
            Affected::Only(bus)
        } else {
            Affected::All
        };
        self.ask(now, action)
    }

    /// Whether no request is in progress.
    pub(super) fn buses_are_idle(&self) -> bool {
        self.field.iter().all(|bus| bus.in_flight.is_none())
    }

    /// Ends the request in progress. A reply that does not fit it becomes a bad one.
    pub fn handle_reply(&mut self, now: Instant, bus: usize, reply: Reply) {
        let Some(InFlight {
            slave,
            access,
            if_blocked,
            disowned,
            ..
        }) = self.field[bus].in_flight.take()
        else {
            return;
        };
        let reply = fitted(access, if_blocked, reply);
        if !matches!(reply, Reply::NotSent(_)) {
            self.metrics
                .record_request(bus, slave, access.function(), &reply);
        }
        if !disowned {
            self.call_for_bus(now, bus, |mapper, cx| mapper.handle_reply(cx, bus, reply));
        } else {
            self.affected = Affected::All;
        }
    }

    /// Notes whether the bus has a working driver. Without one, its requests fail in turn.
    pub fn set_driver(&mut self, now: Instant, bus: usize, working: bool) {
        let has_changed = if working {
            self.driverless.remove(&bus)
        } else {
            self.driverless.insert(bus)
        };
        if has_changed {
            self.handle_reply(now, bus, Reply::Failed(Failure::Unavailable));
        }
    }

    /// Where a server bus listens.
    pub fn listener(&mut self, now: Instant, bus: usize) -> Option<Listener> {
        if self.plan.buses[bus].role != Role::Server {
            return None;
        }
        let listener = self.ask(now, |mapper, _| mapper.listener(bus))??;
        // Through a stop, the clients whose requests were relayed still get their replies.
        (listener.relays || self.phase != Phase::Stopping).then_some(listener)
    }

    /// Answers a foreign master.
    pub fn serve(&mut self, now: Instant, bus: usize, access: Access, data: &[u8]) -> Reply {
        let answer =
            |mapper: &mut dyn Mapper, cx: &mut Context<'_>| mapper.serve(cx, bus, access, data);
        let served = match self.listener(now, bus) {
            None => None,
            Some(_) if self.phase == Phase::Stopping => None,
            Some(_) if access == Access::OTHER => Some(Reply::Failed(Failure::ILLEGAL_FUNCTION)),
            Some(_) if access.function().is_write() => self.call(now, answer),
            Some(_) => self.call_for_bus(now, bus, answer),
        };
        served.map_or(Reply::Failed(Failure::Unavailable), |reply| {
            fitted(access, IfBlocked::Wait, reply)
        })
    }

    /// Passes on a foreign master's request that is answered later.
    pub fn relay(&mut self, now: Instant, bus: usize, request: Request, reply: PendingReply) {
        if self.phase == Phase::Stopping {
            reply.send(Reply::Failed(Failure::NO_PATH));
        } else if self.listener(now, bus).is_some() {
            self.call(now, |mapper, cx| mapper.relay(cx, bus, request, reply));
        }
    }

    /// The first bus without a driver from `next` on, which then moves past it.
    pub(super) fn next_driverless(&self, next: &mut usize) -> Option<usize> {
        let bus = *self.driverless.range(*next..).next()?;
        *next = bus + 1;
        Some(bus)
    }

    pub(super) fn stand_in_due(&mut self, now: Instant, bus: usize) -> Option<Instant> {
        if !self.driverless.contains(&bus) {
            return None;
        }
        match &self.field[bus].in_flight {
            Some(in_flight) => in_flight.fails_at,
            None => self.request_due(now, bus),
        }
    }

    /// Plays the part of a driver that is down, so that the mapper sees its data go bad.
    pub(super) fn stand_in(&mut self, now: Instant, bus: usize) {
        if self.stand_in_due(now, bus).is_none_or(|due| due > now) {
            return;
        }
        self.handle_reply(now, bus, Reply::Failed(Failure::Unavailable));
        if let Next::Send(request) = self.next_request(now, bus)
            && let Some(in_flight) = &mut self.field[bus].in_flight
        {
            in_flight.fails_at = Some(now + request.timeout.min(STAND_IN_WAIT));
        }
    }
}

/// The reply, or a bad one if the request does not allow it.
fn fitted(access: Access, if_blocked: IfBlocked, reply: Reply) -> Reply {
    let brings_data = !access.function().is_write() || access == Access::OTHER;
    match (reply, brings_data) {
        (Reply::Data(mut data), true) if access.fits(&data) => {
            access.clear_spare_bits(&mut data);
            Reply::Data(data)
        }
        (Reply::Written, false) => Reply::Written,
        (Reply::Failed(failure), _) => Reply::Failed(failure),
        (Reply::NotSent(wait), _) if if_blocked != IfBlocked::Wait => Reply::NotSent(wait),
        (Reply::Unconfirmed(wait), false) if if_blocked == IfBlocked::Send => {
            Reply::Unconfirmed(wait)
        }
        _ => Reply::Failed(Failure::BadReply),
    }
}
