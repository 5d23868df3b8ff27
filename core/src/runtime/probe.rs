//! A mapper that gives each role something harmless to do.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::image::{Image, Point, WiringError, Writer};
use crate::mapper::{Blueprint, Context, Controller, Description, Mapper, Refusal, Status, View};
use crate::role::{Access, Function, Identity, Listener, Reply, Request};

/// Text that a careless subscriber trips over, in a format, a topic, a file or a spreadsheet.
const AWKWARD: &str = "=%s%n \"ü\",/+#\\";

#[derive(Clone, Default)]
pub(super) struct Probe {
    replies: Arc<AtomicU64>,
}

struct ProbeMapper {
    replies: Arc<AtomicU64>,
    due: Instant,
    ticks: u64,
    flag: Writer<bool>,
    signed: Writer<i64>,
    unsigned: Writer<u64>,
    float: Writer<f64>,
    text: Writer<String>,
}

impl Probe {
    /// How many requests a client has completed.
    pub(super) fn replies(&self) -> u64 {
        self.replies.load(Ordering::Relaxed)
    }
}

impl Blueprint for Probe {
    fn identity(&self) -> Identity {
        Identity::default()
    }

    fn device_description(&self) -> Vec<u8> {
        Vec::new()
    }

    fn describe(&self) -> Description {
        Description::default()
    }

    fn start(&self, image: &mut Image, now: Instant) -> Result<Box<dyn Mapper>, WiringError> {
        let point = |name: &str| Point::new(name, 0, 1);
        Ok(Box::new(ProbeMapper {
            replies: self.replies.clone(),
            due: now,
            ticks: 0,
            flag: image.declare_point(point("flag"))?,
            signed: image.declare_point(point("signed"))?,
            unsigned: image.declare_point(point("unsigned"))?,
            float: image.declare_point(point("float"))?,
            text: image.declare_point(point(AWKWARD))?,
        }))
    }
}

impl Mapper for ProbeMapper {
    fn check_parameters(&mut self, _: &mut Context<'_>, _: &[u8]) -> Result<(), Refusal> {
        Ok(())
    }

    fn configure(&mut self, _: &mut Context<'_>, _: &[u8], _: &[u8]) -> Result<usize, Refusal> {
        Ok(0)
    }

    fn handle_controller(&mut self, _: &mut Context<'_>, _: Controller<'_>) {}

    fn request_due(&self, _: usize) -> Option<Instant> {
        Some(self.due)
    }

    fn poll_request(&mut self, _: &mut Context<'_>, _: usize) -> Option<Request> {
        let access = Access::new(Function::ReadHoldingRegisters, 0, 1).ok()?;
        let timeout = Duration::from_millis(100);
        Some(Request::new(1, access, Vec::new(), timeout))
    }

    fn handle_reply(&mut self, cx: &mut Context<'_>, _: usize, _: Reply) {
        self.replies.fetch_add(1, Ordering::Relaxed);
        self.due = cx.now + Duration::from_millis(50);
    }

    fn listener(&self, _: usize) -> Option<Listener> {
        Some(Listener::new(1, None))
    }

    /// Changes every point, to the ends of its type.
    fn handle_tick(&mut self, cx: &mut Context<'_>) {
        self.ticks += 1;
        let is_odd = self.ticks % 2 == 1;
        *cx.image.update(&self.flag, cx.now) = is_odd;
        *cx.image.update(&self.signed, cx.now) = i64::MIN + i64::from(is_odd);
        *cx.image.update(&self.unsigned, cx.now) = u64::MAX - self.ticks;
        *cx.image.update(&self.float, cx.now) = f64::MAX / self.ticks as f64;
        *cx.image.update(&self.text, cx.now) = format!("{AWKWARD}{}", self.ticks);
        if is_odd {
            cx.image.mark_bad(&self.float);
        }
    }

    fn status(&self, _: &View<'_>) -> Status {
        Status::default()
    }
}
