//! The running bridge: who may ask for what, and the queue of requests.
//!
//! Each request gets one attempt, and a device gets its requests in order. Retrying is the client's
//! business.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use busway_core::image::{Image, WiringError};
use busway_core::mapper::{
    Context, Controller, Lamp, Mapper, Output, Refusal, Status, Urgency, View,
};
use busway_core::metrics::{Counter, counter, describe_counter};
use busway_core::role::{
    Access, Area, Failure, Function, IfBlocked, Listener, PendingReply, Reply, Request,
};

use super::devices::Devices;
use super::{LAST_SERIAL_SLAVE, Model, may_write};
use crate::field_bus::traffic_lamps;

const MAX_WAITING: usize = 128;
/// A request that has waited for this long, and for one timeout, is not sent. Its client has most
/// likely given up, and a write must not arrive long after that.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// The field bus, as an index into the gateway's buses.
const FIELD: usize = 0;

pub(super) struct BridgeMapper {
    model: Arc<Model>,
    queue: VecDeque<Waiting>,
    on_line: Option<Waiting>,
    devices: Devices,
    not_allowed: Counter,
    queue_full: Counter,
    too_late: Counter,
}

struct Waiting {
    request: Request,
    reply: PendingReply,
    not_before: Instant,
    expires: Instant,
}

impl BridgeMapper {
    pub(super) fn new(model: Arc<Model>, image: &mut Image) -> Result<Self, WiringError> {
        describe_counter!(
            "busway_bridge_refused_total",
            "Requests of a bridge's clients that its queue turned away, by reason."
        );
        let refused = |reason: &str| {
            let labels = [
                ("gateway", model.gateway.clone()),
                ("reason", reason.to_owned()),
            ];
            counter!("busway_bridge_refused_total", &labels)
        };
        Ok(Self {
            queue: VecDeque::new(),
            on_line: None,
            devices: Devices::new(&model, image)?,
            not_allowed: refused("not_allowed"),
            queue_full: refused("queue_full"),
            too_late: refused("too_late"),
            model,
        })
    }

    /// The exception for a request that may not join the queue.
    fn refusal(&self, request: &Request) -> Option<Failure> {
        let slave = request.slave;
        if self.model.is_serial && slave > LAST_SERIAL_SLAVE {
            return Some(Failure::NO_PATH);
        }
        if may_write(request) && !self.model.writes.contains(&slave) {
            self.not_allowed.increment(1);
            tracing::warn!(gateway = %self.model.gateway, "refused a client's write to slave {slave}, which `writes` does not list");
            return Some(Failure::ILLEGAL_FUNCTION);
        }
        if self.queue.len() >= MAX_WAITING {
            self.queue_full.increment(1);
            return Some(Failure::BUSY);
        }
        None
    }

    /// Drops the requests that nobody waits for, or that have waited too long.
    fn weed(&mut self, now: Instant) {
        self.queue.retain(|waiting| waiting.reply.is_awaited());
        let expired = self.refuse_waiting(Failure::BUSY, |waiting| waiting.expires <= now);
        self.too_late.increment(expired);
    }

    /// Answers the chosen requests without sending them, and returns their number.
    fn refuse_waiting(&mut self, failure: Failure, is_chosen: impl Fn(&Waiting) -> bool) -> u64 {
        let mut count = 0;
        while let Some(position) = self.queue.iter().position(&is_chosen)
            && let Some(waiting) = self.queue.remove(position)
        {
            waiting.reply.send(Reply::Failed(failure));
            count += 1;
        }
        count
    }

    /// The oldest request of each device, with its place in the queue. Nothing passes a broadcast,
    /// and a broadcast passes nothing.
    fn candidates(&self) -> impl Iterator<Item = (usize, &Waiting)> {
        let broadcast = self
            .queue
            .iter()
            .position(|waiting| waiting.request.slave == 0);
        let end = broadcast.map_or(self.queue.len(), |position| position.max(1));
        let mut has_earlier = [false; 256];
        let is_oldest = move |(_, waiting): &(usize, &Waiting)| {
            !std::mem::replace(&mut has_earlier[usize::from(waiting.request.slave)], true)
        };
        self.queue.iter().take(end).enumerate().filter(is_oldest)
    }
}

impl Mapper for BridgeMapper {
    fn check_parameters(&mut self, _: &mut Context<'_>, _: &[u8]) -> Result<(), Refusal> {
        Err(Refusal::Parameters("a bridge has no controller".to_owned()))
    }

    fn configure(&mut self, _: &mut Context<'_>, _: &[u8], _: &[u8]) -> Result<usize, Refusal> {
        Err(Refusal::Configuration(
            "a bridge has no controller".to_owned(),
        ))
    }

    fn handle_controller(&mut self, _: &mut Context<'_>, event: Controller<'_>) {
        if event == Controller::Shutdown {
            self.refuse_waiting(Failure::NO_PATH, |_| true);
        }
    }

    fn listener(&self, _: usize) -> Option<Listener> {
        let mut listener = Listener::new(0, None);
        listener.relays = true;
        Some(listener)
    }

    fn relay(&mut self, cx: &mut Context<'_>, _: usize, asked: Request, reply: PendingReply) {
        self.weed(cx.now);
        if let Some(failure) = self.refusal(&asked) {
            return reply.send(Reply::Failed(failure));
        }
        let mut request = Request::new(asked.slave, asked.access, asked.data, self.model.timeout);
        request.if_blocked = IfBlocked::Return;
        self.queue.push_back(Waiting {
            request,
            reply,
            not_before: cx.now,
            expires: cx.now + LONGEST_WAIT + self.model.timeout,
        });
    }

    fn request_due(&self, _: usize) -> Option<Instant> {
        self.candidates()
            .map(|(_, waiting)| waiting.not_before)
            .min()
    }

    fn poll_request(&mut self, cx: &mut Context<'_>, _: usize) -> Option<Request> {
        self.weed(cx.now);
        let (position, _) = self
            .candidates()
            .find(|(_, waiting)| waiting.not_before <= cx.now)?;
        self.on_line = self.queue.remove(position);
        Some(self.on_line.as_ref()?.request.clone())
    }

    fn handle_reply(&mut self, cx: &mut Context<'_>, _: usize, reply: Reply) {
        let Some(mut waiting) = self.on_line.take() else {
            return;
        };
        if let Reply::NotSent(wait) = reply {
            waiting.not_before = cx.now + wait;
            return self.queue.push_front(waiting);
        }
        self.devices.handle_reply(cx, &waiting.request, &reply);
        waiting.reply.send(match reply {
            Reply::Failed(Failure::Exception(_)) => reply,
            // Over TCP, a connection that is refused is the device's own silence.
            Reply::Failed(Failure::Unavailable) if self.model.is_serial => {
                Reply::Failed(Failure::NO_PATH)
            }
            Reply::Failed(_) => Reply::Failed(Failure::NO_REPLY),
            _ => reply,
        });
        // Each of them would cost the live devices a timeout.
        let slave = waiting.request.slave;
        if self.devices.is_silent(slave) {
            self.refuse_waiting(Failure::NO_REPLY, |other| other.request.slave == slave);
        }
    }

    fn urgency(&mut self, _: usize, _: Instant) -> Urgency {
        Urgency::Guest
    }

    fn outputs(&self) -> Vec<Output> {
        let first = Access::new(Function::WriteSingleCoil, 0, 1).expect("one coil fits anywhere");
        let mut outputs = Vec::new();
        for &slave in &self.model.writes {
            for area in [Area::Coils, Area::HoldingRegisters] {
                let mut output = Output::new(FIELD, slave, first);
                output.area = area;
                output.range = 0..1 << 16;
                outputs.push(output);
            }
        }
        outputs
    }

    fn handle_tick(&mut self, cx: &mut Context<'_>) {
        self.weed(cx.now);
        self.devices.age(cx);
    }

    fn status(&self, view: &View<'_>) -> Status {
        let mut status = Status::default();
        status.lamps = vec![Lamp::green("RUN", true.into(), "Working")];
        status.lamps.extend(traffic_lamps(view, ["TX", "RX"]));
        status.rows = self.devices.rows();
        status
    }
}
