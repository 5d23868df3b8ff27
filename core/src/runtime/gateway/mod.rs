//! One gateway, as a state machine without I/O: its mapper, and the rules that hold for every mapper.

mod controller;
mod field;
mod stop;

use std::collections::{BTreeSet, VecDeque};
use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use stop::Handover;

use super::gateway_metrics::GatewayMetrics;
use super::restarts::RestartSchedule;
use super::status::{GatewayStatus, Phase};
use crate::image::published::PublishedImage;
use crate::image::{Image, Value};
use crate::mapper::{Areas, Context, Controller, Mapper, Output, View};
use crate::plugin::panic_message;
use crate::role::{Identity, PendingReply, Snapshot, Verdict, WriteRefusal};
use crate::site::GatewayPlan;
use controller::{Exchange, Orphaned};
use field::{Affected, FieldBusState};
use stop::Stop;

/// How many scan times the status keeps.
const SCAN_HISTORY: usize = 120;

/// A gateway. Reports, replies and the time go in; snapshots and requests come out.
///
/// A panic in its mapper takes the station out of data exchange, and a new mapper starts later,
/// which first delivers the safe state.
pub struct Gateway {
    plan: Arc<GatewayPlan>,
    identity: Identity,
    running: Option<Running>,
    published: Arc<PublishedImage>,
    restart_at: Option<Instant>,
    schedule: RestartSchedule,
    phase: Phase,
    since: Instant,
    fault: Option<String>,
    exchange: Exchange,
    /// What the mapper before left, while there is no mapper to take it.
    handover: Option<Handover>,
    /// What a mapper that failed, and left nothing, had from the controller. The next one owes the
    /// safe state for it.
    orphaned: Option<Orphaned>,
    /// The station refuses its controller, ahead of a stop.
    is_withdrawn: bool,
    stop: Option<Stop>,
    field: Vec<FieldBusState>,
    /// The field buses that have no working driver.
    driverless: BTreeSet<usize>,
    affected: Affected,
    outputs: Arc<[Output]>,
    scans: VecDeque<Duration>,
    metrics: GatewayMetrics,
}

struct Running {
    mapper: Box<dyn Mapper>,
    image: Image,
    areas: Areas,
    has_independent_buses: bool,
}

impl Running {
    fn start(plan: &GatewayPlan, now: Instant) -> Result<Self, Box<dyn Error>> {
        let mut image = Image::default();
        let areas = Areas::declare(&mut image)?;
        let mapper = plan.blueprint.start(&mut image, now)?;
        if image.take_points() != plan.points {
            return Err("it declared other points than when the site was checked".into());
        }
        Ok(Self {
            has_independent_buses: mapper.has_independent_buses(),
            mapper,
            image,
            areas,
        })
    }

    /// What a mapper that has panicked can still hand over.
    fn salvage(mut self, now: Instant) -> Option<Handover> {
        let mut cx = Context {
            now,
            image: &mut self.image,
            areas: &self.areas,
            scans: &mut Vec::new(),
            retries: &mut Vec::new(),
        };
        let handed = catch_unwind(AssertUnwindSafe(|| {
            self.mapper
                .handle_controller(&mut cx, Controller::Succession);
            self.mapper.hand_over(&mut cx)
        }));
        handed.ok().flatten().map(Handover)
    }
}

impl Gateway {
    /// Starts the plan's mapper.
    pub fn new(plan: Arc<GatewayPlan>, now: Instant) -> Self {
        let mut gateway = Self {
            identity: plan.blueprint.identity(),
            running: None,
            published: PublishedImage::new(&plan.points),
            restart_at: None,
            schedule: RestartSchedule::new(now),
            phase: Phase::Failed,
            since: now,
            fault: None,
            exchange: Exchange::default(),
            handover: None,
            orphaned: None,
            is_withdrawn: false,
            stop: None,
            field: plan
                .buses
                .iter()
                .map(|_| FieldBusState::default())
                .collect(),
            driverless: BTreeSet::new(),
            affected: Affected::All,
            outputs: plan.outputs.clone(),
            scans: VecDeque::new(),
            metrics: GatewayMetrics::new(&plan),
            plan,
        };
        gateway.start_mapper(now);
        gateway
    }

    /// What the station answers its controller from.
    pub fn snapshot(&self) -> Snapshot {
        let Some(Running { image, areas, .. }) = &self.running else {
            return Snapshot::default();
        };
        if self.is_withdrawn {
            return Snapshot::default();
        }
        Snapshot::new(
            self.exchange.verdict,
            image.get(areas.inputs.reader()).value,
            self.exchange.output_len,
            image.get(areas.diagnosis.reader()).value,
            *image.get(areas.alarm.reader()).value,
        )
    }

    /// When [`handle_tick`](Self::handle_tick) is needed ahead of its usual few calls a second.
    pub fn poll_timeout(&mut self, now: Instant) -> Option<Instant> {
        let mut due = self.restart_at;
        let mut next = 0;
        while let Some(bus) = self.next_driverless(&mut next) {
            due = due.into_iter().chain(self.stand_in_due(now, bus)).min();
        }
        due
    }

    /// Lets time pass.
    pub fn handle_tick(&mut self, now: Instant) {
        if self.restart_at.take_if(|at| *at <= now).is_some() {
            self.metrics.restarts.increment(1);
            self.start_mapper(now);
        }
        let mut next = 0;
        while let Some(bus) = self.next_driverless(&mut next) {
            self.stand_in(now, bus);
        }
        self.call(now, |mapper, cx| mapper.handle_tick(cx));
    }

    /// Where it stands with its controller.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// Where other threads read its points.
    pub(crate) fn published(&self) -> &Arc<PublishedImage> {
        &self.published
    }

    /// Passes on a subscriber's write to one of its points.
    pub fn write_point(
        &mut self,
        now: Instant,
        point: usize,
        value: Value,
        reply: PendingReply,
    ) -> Result<(), WriteRefusal> {
        let listed = self
            .plan
            .points
            .get(point)
            .ok_or(WriteRefusal::UnknownPoint)?;
        if !listed.writable || !self.plan.publish_writes {
            return Err(WriteRefusal::NotAllowed);
        }
        if value.value_type() != listed.value_type {
            return Err(WriteRefusal::WrongType);
        }
        // The safe state is the last word.
        if self.phase == Phase::Stopping {
            return Err(WriteRefusal::Unavailable);
        }
        self.call(now, |mapper, cx| {
            mapper.write_point(cx, point, value, reply)
        })
        .unwrap_or(Err(WriteRefusal::Unavailable))
    }

    /// Its status, given whether its field buses are down, sending and receiving.
    pub fn status(&mut self, now: Instant, field: [bool; 3]) -> GatewayStatus {
        let mut status = self.status_without_points(now, field);
        status.points = self.published.snapshot();
        status
    }

    /// The part of the status that cannot be read from the published image.
    pub(crate) fn status_without_points(
        &mut self,
        now: Instant,
        [field_down, sending, receiving]: [bool; 3],
    ) -> GatewayStatus {
        let exchanging = self.phase.is_exchanging();
        let field_down = field_down || !self.driverless.is_empty();
        let mapper = self.ask(now, |mapper, cx| {
            mapper.status(&View {
                image: cx.image,
                exchanging,
                field_down,
                sending,
                receiving,
            })
        });
        GatewayStatus {
            plan: self.plan.clone(),
            phase: self.phase,
            since: self.since,
            fault: self.fault.clone(),
            lacks_watchdog: exchanging && !self.exchange.watched,
            scans: self.scans.iter().copied().collect(),
            mapper: mapper.unwrap_or_default(),
            points: Vec::new(),
        }
    }

    fn start_mapper(&mut self, now: Instant) {
        self.affected = Affected::All;
        let started = catch_unwind(AssertUnwindSafe(|| Running::start(&self.plan, now)));
        match started {
            Ok(Ok(running)) => {
                self.running = Some(running);
                self.fault = None;
                let phase = match self.plan.station {
                    Some(_) => Phase::WaitingForParameters,
                    None => Phase::Standalone,
                };
                self.set_phase(now, phase);
                if let Some(handover) = self.handover.take() {
                    self.take_over(now, handover);
                }
                self.adopt_orphaned(now);
            }
            Ok(Err(error)) => self.fail(now, &error.to_string()),
            Err(payload) => self.fail(now, panic_message(&*payload)),
        }
    }

    /// Calls the mapper, unless it has failed or fails now. That may give any bus work.
    fn call<R>(
        &mut self,
        now: Instant,
        action: impl FnOnce(&mut dyn Mapper, &mut Context<'_>) -> R,
    ) -> Option<R> {
        self.affected = Affected::All;
        self.ask(now, action)
    }

    /// The same, for what gives no bus work.
    fn ask<R>(
        &mut self,
        now: Instant,
        action: impl FnOnce(&mut dyn Mapper, &mut Context<'_>) -> R,
    ) -> Option<R> {
        let Running {
            mapper,
            image,
            areas,
            ..
        } = self.running.as_mut()?;
        let (mut scans, mut retries) = (Vec::new(), Vec::new());
        let mut cx = Context {
            now,
            image,
            areas,
            scans: &mut scans,
            retries: &mut retries,
        };
        let result = catch_unwind(AssertUnwindSafe(|| action(&mut **mapper, &mut cx)));
        if result.is_ok() {
            self.published.publish(now, image.take_touched());
        }
        for (duration, overran) in scans {
            self.metrics.record_scan(duration, overran);
            if self.scans.len() == SCAN_HISTORY {
                self.scans.pop_front();
            }
            self.scans.push_back(duration);
        }
        for (bus, slave) in retries {
            self.metrics.record_retry(bus, slave);
        }
        result
            .map_err(|payload| self.fail(now, panic_message(&*payload)))
            .ok()
    }

    fn fail(&mut self, now: Instant, cause: &str) {
        tracing::error!(gateway = %self.plan.name, "the mapper failed: {cause}");
        self.affected = Affected::All;
        self.published.publish_failure(now);
        let exchange = std::mem::take(&mut self.exchange);
        match self.running.take().and_then(|running| running.salvage(now)) {
            Some(handover) => self.handover = Some(handover),
            None => self.orphaned = exchange.orphan().or(self.orphaned.take()),
        }
        for bus in &mut self.field {
            bus.disown();
        }
        self.fault = Some(format!("the mapper failed: {cause}"));
        if self.phase != Phase::Stopping {
            self.restart_at = Some(self.schedule.restart_at(now));
            self.set_phase(now, Phase::Failed);
        }
    }

    fn set_phase(&mut self, now: Instant, phase: Phase) {
        if self.phase != phase
            && (self.running.is_some() || matches!(phase, Phase::Failed | Phase::Stopping))
        {
            self.phase = phase;
            self.since = now;
        }
    }

    fn set_verdict(&mut self, verdict: Verdict) {
        if self.running.is_some() {
            self.exchange.verdict = verdict;
        }
    }
}
