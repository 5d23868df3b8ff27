//! The running gateway: buffers, the control register and the lamps.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use busway_core::image::{Image, WiringError};
use busway_core::mapper::{
    Context, Controller, Lamp, LampState, Mapper, Output, Overheard, Refusal, Status, Urgency, View,
};
use busway_core::role::{Function, MAX_DATA, Reply, Request};

use super::Model;
use super::control::ControlRegister;
use super::diagnostics::{self, Diagnostics};
use super::parameters::{Route, Rule, Settings};
use crate::field_bus::traffic_lamps;
use crate::scan::{Event, Leftovers, Policy, Trigger};
use crate::vendor::{Scanner, span};

// How often the ST lamp blinks.
const PORT_FAILED: u8 = 4;
const BUFFERS_TOO_SMALL: u8 = 5;

/// The most invalid parameters that one log line names.
const NAMED: usize = 4;

pub(super) struct Lmp100Mapper {
    model: Arc<Model>,
    scanner: Scanner,
    settings: Settings,
    words: Vec<(String, String)>,
    control: ControlRegister,
    diagnostics: Diagnostics,
    buffers_too_small: bool,
}

/// What the next mapper gets.
struct Handover {
    control: ControlRegister,
    leftovers: Leftovers,
}

impl Lmp100Mapper {
    pub(super) fn new(
        model: Arc<Model>,
        image: &mut Image,
        now: Instant,
    ) -> Result<Self, WiringError> {
        Ok(Self {
            scanner: Scanner::new(image, &model.device, model.rules, now)?,
            settings: Settings::default(),
            words: Vec::new(),
            control: ControlRegister::default(),
            diagnostics: Diagnostics::default(),
            buffers_too_small: false,
            model,
        })
    }

    /// Forgets the parameters before, and reads these.
    fn read_settings(
        &mut self,
        cx: &mut Context<'_>,
        parameters: &[u8],
    ) -> Result<Settings, Refusal> {
        self.settings = Settings::default();
        self.diagnostics = Diagnostics::default();
        self.buffers_too_small = false;
        self.scanner.unload(cx);
        self.words.clear();
        cx.set_diagnosis(&[], false);
        let expected = self.model.parameter_len;
        let modules_add = self
            .model
            .device
            .gsd
            .modules
            .iter()
            .any(|module| !module.parameters.constants.is_empty());
        if parameters.len() < expected || (parameters.len() > expected && !modules_add) {
            return Err(Refusal::Parameters(format!(
                "expected {expected} user parameter bytes, received {}",
                parameters.len()
            )));
        }
        let settings = Settings::read(&self.model, parameters).map_err(|(faults, flags)| {
            self.diagnostics = flags;
            cx.set_diagnosis(flags.block(), true);
            let named: Vec<String> = faults.iter().take(NAMED).map(ToString::to_string).collect();
            Refusal::Parameters(
                named.join("; ")
                    + if faults.len() > NAMED {
                        "; and more"
                    } else {
                        ""
                    },
            )
        })?;
        self.words = settings.in_words(&self.model, parameters);
        self.check_room(&settings, MAX_DATA, MAX_DATA)
            .map_err(Refusal::Parameters)?;
        Ok(settings)
    }

    fn check_room(
        &mut self,
        settings: &Settings,
        inputs: usize,
        outputs: usize,
    ) -> Result<(), String> {
        self.buffers_too_small = settings.input_len > inputs || settings.output_len > outputs;
        match self.buffers_too_small {
            false => Ok(()),
            true => Err(format!(
                "the buffers are too small: expected rules that fit {inputs} input and {outputs} output bytes, received rules that need {} and {}, with the diagnostics and the control register",
                settings.input_len, settings.output_len
            )),
        }
    }

    fn handle_outputs(&mut self, now: Instant, outputs: &[u8]) {
        let edges = self.control.handle_outputs(outputs);
        let engine = &mut self.scanner.engine;
        if let Some((slave, active)) = edges.activation() {
            engine.set_active(now, slave, active);
        }
        for (index, rule) in self.settings.rules.iter().enumerate() {
            let on_request = rule.command.trigger == Trigger::OnRequestInTurn;
            if !rule.command.is_write() || (on_request && !edges.triggers(rule.number)) {
                continue;
            }
            match write_data(rule, &outputs[rule.offset..][..rule.len()]) {
                Some(data) if on_request => engine.request(now, index, rule.command.access, data),
                Some(data) => engine.set_value(now, index, data),
                None => engine.refuse_value(now, index, "a single coil is FF 00 or 00 00"),
            }
        }
    }

    /// Brings the inputs and the diagnostics up to date.
    fn publish(&mut self, cx: &mut Context<'_>) {
        while let Some(event) = self.scanner.poll_event(cx) {
            if let Event::Finished(index, Ok(_)) = event
                && let Some(rule) = self
                    .settings
                    .rules
                    .get(index)
                    .filter(|rule| !rule.command.is_write())
            {
                let data = swapped(rule, self.scanner.sample(cx.image, index).value.clone());
                cx.inputs()[rule.offset..][..data.len()].copy_from_slice(&data);
            }
        }
        if !self.scanner.engine.is_scanning() {
            return;
        }
        self.diagnostics = Diagnostics::default();
        for (rule, entry) in self
            .settings
            .rules
            .iter()
            .zip(self.scanner.engine.entries())
        {
            if let Some(failure) = entry.fault {
                self.diagnostics.set_failure(rule.number, failure);
            }
        }
        self.route_diagnostics(cx);
    }

    fn route_diagnostics(&self, cx: &mut Context<'_>) {
        match self.settings.route {
            Route::Inputs => {
                cx.inputs()[..diagnostics::LEN].copy_from_slice(self.diagnostics.bytes())
            }
            Route::Extended => {
                cx.set_diagnosis(self.diagnostics.block(), self.diagnostics.is_alarmed())
            }
            Route::Nowhere => {}
        }
    }
}

/// What a rule's output bytes put on the line; `None` if they are no value of a coil.
fn write_data(rule: &Rule, bytes: &[u8]) -> Option<Vec<u8>> {
    let access = rule.command.access;
    let mut data = match (access.function(), bytes) {
        (Function::WriteSingleCoil, &[state @ (0x00 | 0xFF), 0]) => vec![state & 1],
        (Function::WriteSingleCoil, _) => return None,
        _ => swapped(rule, bytes.to_vec()),
    };
    access.clear_spare_bits(&mut data);
    Some(data)
}

fn swapped(rule: &Rule, mut data: Vec<u8>) -> Vec<u8> {
    if rule.swap {
        data.chunks_mut(2).for_each(<[u8]>::reverse);
    }
    data
}

impl Mapper for Lmp100Mapper {
    fn check_parameters(&mut self, cx: &mut Context<'_>, parameters: &[u8]) -> Result<(), Refusal> {
        self.read_settings(cx, parameters).map(drop)
    }

    fn configure(
        &mut self,
        cx: &mut Context<'_>,
        parameters: &[u8],
        configuration: &[u8],
    ) -> Result<usize, Refusal> {
        let settings = self.read_settings(cx, parameters)?;
        let buffers = self.model.device.buffers(configuration, parameters)?;
        self.check_room(&settings, buffers.inputs, buffers.outputs)
            .map_err(Refusal::Configuration)?;
        let policy = Policy {
            dead_after: self.model.device.dead_after,
            ..settings.policy.clone()
        };
        let commands = settings.rules.iter().map(|rule| rule.command.clone());
        self.scanner
            .load(cx, policy, commands.collect(), "enabled rule");
        self.control.handle_settings(&settings);
        self.settings = settings;
        *cx.inputs() = vec![0; buffers.inputs];
        self.route_diagnostics(cx);
        Ok(buffers.outputs)
    }

    fn handle_controller(&mut self, cx: &mut Context<'_>, event: Controller<'_>) {
        self.scanner.follow(cx.now, event);
        match event {
            Controller::Outputs(outputs) => self.handle_outputs(cx.now, outputs),
            Controller::Lost => {
                self.diagnostics = Diagnostics::default();
                cx.set_diagnosis(&[], false);
            }
            _ => {}
        }
        self.publish(cx);
        self.scanner.age(cx);
    }

    fn request_due(&self, _: usize) -> Option<Instant> {
        self.scanner.engine.due()
    }

    fn poll_request(&mut self, cx: &mut Context<'_>, _: usize) -> Option<Request> {
        let request = self.scanner.engine.poll_request(cx);
        // Seldom: inputs that could not be read in time have been flagged.
        if self.scanner.engine.has_events() {
            self.publish(cx);
        }
        request
    }

    fn handle_reply(&mut self, cx: &mut Context<'_>, _: usize, reply: Reply) {
        self.scanner.handle_reply(cx, reply);
        self.publish(cx);
    }

    fn handle_tick(&mut self, cx: &mut Context<'_>) {
        self.scanner.engine.handle_tick(cx.now);
        self.publish(cx);
        self.scanner.age(cx);
    }

    fn urgency(&mut self, _: usize, now: Instant) -> Urgency {
        self.scanner.engine.urgency(now)
    }

    fn overhear(&mut self, _: usize, now: Instant, news: &Overheard) {
        self.scanner.engine.overhear(now, news);
    }

    fn outputs(&self) -> Vec<Output> {
        self.scanner.engine.outputs().collect()
    }

    fn owes_writes(&self) -> bool {
        self.scanner.engine.owes_writes()
    }

    fn hand_over(&mut self, cx: &mut Context<'_>) -> Option<Box<dyn Any + Send>> {
        Some(Box::new(Handover {
            control: std::mem::take(&mut self.control),
            leftovers: self.scanner.engine.hand_over(cx.now),
        }))
    }

    fn take_over(&mut self, _: &mut Context<'_>, handover: Box<dyn Any + Send>) {
        if let Ok(handover) = handover.downcast::<Handover>() {
            self.control = handover.control;
            self.scanner.engine.take_over(handover.leftovers);
        }
    }

    fn status(&self, view: &View<'_>) -> Status {
        let (st, meaning) = match (self.buffers_too_small, view.field_down) {
            (true, _) => (
                LampState::Code(BUFFERS_TOO_SMALL),
                "The rules do not fit the buffers",
            ),
            (_, true) => (LampState::Code(PORT_FAILED), "The Modbus port has failed"),
            _ => (
                self.diagnostics.is_alarmed().into(),
                "Some diagnostic is active",
            ),
        };
        let mut status = Status::default();
        status.lamps = vec![
            Lamp::green("RUN", (!matches!(st, LampState::Code(_))).into(), "Working"),
            Lamp::red("BF", (!view.exchanging).into(), "Not in data exchange"),
            Lamp::red("ST", st, meaning),
        ];
        status.lamps.extend(traffic_lamps(view, ["TX", "RX"]));
        status.parameters.clone_from(&self.words);
        status.warnings = self.scanner.aliases.warnings();
        status.rows = self.scanner.rows(view, |index| {
            let rule = &self.settings.rules[index];
            span(rule.command.is_write(), rule.offset, rule.len())
        });
        status
    }
}
