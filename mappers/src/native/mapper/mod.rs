//! The running gateway: an engine for each field bus, and a typed entry for each point.

mod inputs;
mod reads;
mod serve;
mod status;

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use busway_core::image::{self, Image, Quality, WiringError};
use busway_core::mapper::{
    Context, Controller, Health, Mapper, Output, Overheard, Refusal, SafeState, Status, Urgency,
    View,
};
use busway_core::role::{Access, Failure, Listener, PendingReply, Reply, Request, WriteRefusal};

use super::Model;
use crate::points::entry::PointEntry;
use crate::points::point::Decoded;
use crate::points::value::Value;
use crate::scan::{Command, Delivery, Engine, Event, Leftovers, Trigger, record_failure};
use inputs::Powers;
use reads::Reads;

pub(super) struct NativeMapper {
    model: Arc<Model>,
    scans: Vec<BusScan>,
    entries: Vec<PointEntry>,
    /// For each point, its command on its bus.
    homes: Vec<usize>,
    /// For each point, whether its quality is bad. The lamp needs no walk through the image then.
    is_bad: Vec<bool>,
    /// The points whose device has given what is no number.
    unreadable: HashMap<usize, Health>,
    powers: Powers,
    /// What the status shows of the PLC's signature.
    signature_words: Vec<(String, String)>,
}

struct BusScan {
    engine: Engine,
    reads: Reads,
    /// By command, the points that are written.
    outputs: HashMap<usize, usize>,
}

impl NativeMapper {
    pub(super) fn new(
        model: Arc<Model>,
        image: &mut Image,
        now: Instant,
    ) -> Result<Self, WiringError> {
        let scan = |bus: usize| {
            let mut engine = Engine::new(&model.gateway, bus, now);
            engine.load(now, model.policy_of(bus), []);
            engine.start(now);
            BusScan {
                engine,
                reads: Reads::new(model.clone()),
                outputs: HashMap::new(),
            }
        };
        let mut gateway = Self {
            scans: (0..model.buses.len()).map(scan).collect(),
            entries: model
                .points
                .iter()
                .map(|point| {
                    let mut listed = point.listed();
                    listed.writable = point.write.is_some();
                    PointEntry::declare(image, point, listed)
                })
                .collect::<Result<_, _>>()?,
            homes: vec![0; model.points.len()],
            is_bad: vec![false; model.points.len()],
            unreadable: HashMap::new(),
            powers: Powers::new(&model.points),
            signature_words: Vec::new(),
            model: model.clone(),
        };
        for block in &model.reads {
            let BusScan { engine, reads, .. } = &mut gateway.scans[block.bus];
            let command = reads.add(engine, now, block.clone());
            for point in block.points() {
                gateway.homes[point] = command;
            }
        }
        for (index, point) in model.points.iter().enumerate() {
            let Some(write) = &point.write else { continue };
            let trigger = match (write.cyclic, &model.layout) {
                (true, _) => Trigger::Cyclic,
                (false, Some(_)) => Trigger::OnChange,
                // A foreign master's write may be a command, which must never be repeated.
                (false, None) => Trigger::OnRequest,
            };
            let command = Command {
                trigger,
                period: point.period,
                safe: write.safe.as_ref().map(|safe| safe.data.clone()),
                mask: point.bit.map(|_| point.mask()),
                ..Command::new(
                    point.name.clone(),
                    point.slave,
                    point.write_access(),
                    SafeState::Hold,
                )
            };
            gateway.homes[index] = gateway.scans[point.bus].engine.add(now, command);
            gateway.scans[point.bus]
                .outputs
                .insert(gateway.homes[index], index);
        }
        Ok(gateway)
    }

    fn take_events(&mut self, cx: &mut Context<'_>, bus: usize) {
        while let Some(event) = self.scans[bus].engine.poll_event() {
            self.handle_event(cx, bus, event);
        }
    }

    fn take_all_events(&mut self, cx: &mut Context<'_>) {
        for bus in 0..self.scans.len() {
            self.take_events(cx, bus);
        }
    }

    fn handle_event(&mut self, cx: &mut Context<'_>, bus: usize, event: Event) {
        match event {
            Event::Finished(command, result) => {
                let BusScan { engine, reads, .. } = &mut self.scans[bus];
                let outcome = result.as_ref().map(drop).map_err(|&failure| failure);
                reads.handle_end(engine, cx.now, command, outcome);
                self.show_result(cx, bus, command, result.as_deref().ok());
            }
            Event::Suspended(command) => self.show_result(cx, bus, command, None),
            Event::Output(command) => self.show_output(cx, bus, command),
            Event::ScanEnded(_) => {}
        }
    }

    fn take_value(&mut self, cx: &mut Context<'_>, index: usize, decoded: Decoded) {
        match decoded {
            Ok(value) => {
                self.entries[index].set(cx.image, cx.now, value);
                if let Some(health) = self.unreadable.get_mut(&index) {
                    health.failing_since = None;
                }
            }
            Err(cause) => {
                let health = self.unreadable.entry(index).or_default();
                record_failure(health, cx.now, cause.to_owned());
                self.entries[index].mark_bad(cx.image);
            }
        }
    }

    /// An output is good exactly while its device is known to have the wanted value.
    fn show_output(&mut self, cx: &mut Context<'_>, bus: usize, command: usize) {
        let Some(&index) = self.scans[bus].outputs.get(&command) else {
            return;
        };
        match self.scans[bus].engine.delivery(command) {
            Delivery::Done(data) => {
                let point = &self.model.points[index];
                self.take_value(cx, index, point.decode(point.start, data));
            }
            Delivery::Unknown => self.entries[index].mark_stale(cx.image),
            Delivery::Failed => self.entries[index].mark_bad(cx.image),
        }
        self.publish(cx, index);
    }

    /// Marks the points of each read that is long overdue.
    fn age(&mut self, cx: &mut Context<'_>) {
        let scans = self.scans.iter_mut();
        let overdue: Vec<usize> = scans
            .flat_map(|scan| scan.reads.take_overdue(cx.now))
            .collect();
        for index in overdue {
            self.entries[index].mark_stale(cx.image);
            self.publish(cx, index);
        }
    }

    /// Shows the status and the PLC what has become of a point.
    fn publish(&mut self, cx: &mut Context<'_>, index: usize) {
        let entry = &self.entries[index];
        let engine = &self.scans[self.model.points[index].bus].engine;
        let command = &engine.entries()[self.homes[index]];
        // The device may answer well, with what is no number.
        let unreadable = self
            .unreadable
            .get(&index)
            .filter(|own| own.failing_since.is_some() || command.health.last_error.is_none());
        let health = unreadable.unwrap_or(&command.health);
        entry.set_health(cx.image, health, command.owed_since());
        self.is_bad[index] = entry.quality(cx.image) == Quality::Bad;
        self.show_to_plc(cx, index);
    }

    /// Shows the PLC a point's quality and, if it is read, its value.
    fn show_to_plc(&self, cx: &mut Context<'_>, index: usize) {
        let Some(layout) = &self.model.layout else {
            return;
        };
        let point = &self.model.points[index];
        let entry = &self.entries[index];
        let (value, quality) = layout.places[index];
        let good = entry.quality(cx.image) == Quality::Good;
        let bytes = point.seen_as().encode(&entry.value(cx.image));

        let inputs = cx.inputs();
        inputs.resize(layout.inputs.len, 0);
        quality.set(inputs, &[0, good.into()]);
        if point.write.is_none()
            && let Some(bytes) = bytes
        {
            value.set(inputs, &bytes);
        }
    }

    fn handle_outputs(&mut self, now: Instant, outputs: &[u8]) {
        let Some(layout) = &self.model.layout else {
            return;
        };
        for (index, point) in self.model.points.iter().enumerate() {
            if point.write.is_none() {
                continue;
            }
            let (place, _) = layout.places[index];
            let value = point.seen_as().decode(&place.get(outputs, point.seen_as()));
            let engine = &mut self.scans[point.bus].engine;
            match point.encode(&value) {
                Some(data) => engine.set_value(now, self.homes[index], data),
                None => {
                    let why = format!("{value} does not fit the device's {}", point.format);
                    engine.refuse_value(now, self.homes[index], &why);
                }
            }
        }
    }
}

impl Mapper for NativeMapper {
    fn check_parameters(&mut self, _: &mut Context<'_>, parameters: &[u8]) -> Result<(), Refusal> {
        if let Some(layout) = &self.model.layout {
            layout.signatures.check(parameters)?;
            self.signature_words = layout.signatures.adopt(&self.model.gateway, parameters);
        }
        Ok(())
    }

    fn configure(
        &mut self,
        cx: &mut Context<'_>,
        _: &[u8],
        configuration: &[u8],
    ) -> Result<usize, Refusal> {
        let Some(layout) = &self.model.layout else {
            return Ok(0);
        };
        let output_len = layout.outputs.len;
        if !layout.accepts(configuration) {
            let expected = layout.configuration();
            return Err(Refusal::Configuration(format!(
                "expected the configuration {expected:02X?} of this layout, received {configuration:02X?}"
            )));
        }
        for index in 0..self.entries.len() {
            self.show_to_plc(cx, index);
        }
        Ok(output_len)
    }

    fn handle_controller(&mut self, cx: &mut Context<'_>, event: Controller<'_>) {
        if let Controller::Outputs(outputs) = event {
            self.handle_outputs(cx.now, outputs);
        }
        for BusScan { engine, .. } in &mut self.scans {
            match event {
                Controller::Clear => engine.handle_clear(cx.now),
                Controller::Lost => engine.handle_loss(cx.now),
                Controller::Succession => engine.expect_successor(),
                Controller::Shutdown => engine.handle_shutdown(cx.now),
                _ => {}
            }
        }
        self.take_all_events(cx);
    }

    fn request_due(&self, bus: usize) -> Option<Instant> {
        self.scans.get(bus)?.engine.due()
    }

    fn poll_request(&mut self, cx: &mut Context<'_>, bus: usize) -> Option<Request> {
        let request = self.scans[bus].engine.poll_request(cx);
        self.take_events(cx, bus);
        request
    }

    fn handle_reply(&mut self, cx: &mut Context<'_>, bus: usize, reply: Reply) {
        self.scans[bus].engine.handle_reply(cx, reply);
        self.take_events(cx, bus);
    }

    fn has_independent_buses(&self) -> bool {
        true
    }

    fn listener(&self, _: usize) -> Option<Listener> {
        self.model
            .offer
            .as_ref()
            .map(|offer| Listener::new(offer.slave, None))
    }

    fn serve(&mut self, cx: &mut Context<'_>, _: usize, access: Access, data: &[u8]) -> Reply {
        let model = self.model.clone();
        model
            .offer
            .as_ref()
            .ok_or(Failure::ILLEGAL_FUNCTION)
            .and_then(|offer| self.answer(cx, offer, access, data))
            .unwrap_or_else(Reply::Failed)
    }

    fn write_point(
        &mut self,
        cx: &mut Context<'_>,
        index: usize,
        value: image::Value,
        reply: PendingReply,
    ) -> Result<(), WriteRefusal> {
        let point = &self.model.points[index];
        let value = Value::from_image(value).ok_or(WriteRefusal::WrongType)?;
        let data = point.encode(&value).ok_or(WriteRefusal::OutOfRange)?;
        let bus = point.bus;
        let engine = &mut self.scans[bus].engine;
        if !engine.has_room_for(1) {
            return Err(WriteRefusal::Busy);
        }
        engine.forward(self.homes[index], data, Some(reply));
        self.take_events(cx, bus);
        Ok(())
    }

    fn handle_tick(&mut self, cx: &mut Context<'_>) {
        self.take_all_events(cx);
        self.age(cx);
    }

    fn urgency(&mut self, bus: usize, now: Instant) -> Urgency {
        self.scans[bus].engine.urgency(now)
    }

    fn overhear(&mut self, bus: usize, now: Instant, news: &Overheard) {
        self.scans[bus].engine.overhear(now, news);
    }

    fn outputs(&self) -> Vec<Output> {
        self.scans
            .iter()
            .flat_map(|scan| scan.engine.outputs())
            .collect()
    }

    fn owes_writes(&self) -> bool {
        self.scans.iter().any(|scan| scan.engine.owes_writes())
    }

    fn hand_over(&mut self, cx: &mut Context<'_>) -> Option<Box<dyn Any + Send>> {
        let scans = self.scans.iter_mut();
        let leftovers: Vec<Leftovers> = scans.map(|scan| scan.engine.hand_over(cx.now)).collect();
        self.take_all_events(cx);
        Some(Box::new(leftovers))
    }

    fn take_over(&mut self, _: &mut Context<'_>, handover: Box<dyn Any + Send>) {
        if let Ok(leftovers) = handover.downcast::<Vec<Leftovers>>() {
            for (scan, leftovers) in self.scans.iter_mut().zip(*leftovers) {
                scan.engine.take_over(leftovers);
            }
        }
    }

    fn status(&self, view: &View<'_>) -> Status {
        self.describe(view)
    }
}
