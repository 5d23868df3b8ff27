//! The gateway's side towards its controller.

use std::time::Instant;

use super::stop::STOPPING;
use super::{Gateway, Phase};
use crate::mapper::{Controller, Refusal};
use crate::role::{Departure, MAX_DATA, Report, Verdict};
use crate::runtime::status::NO_WATCHDOG;

pub(super) struct Exchange {
    pub(super) verdict: Verdict,
    pub(super) output_len: usize,
    /// The controller has a watchdog, so its silence is noticed.
    pub(super) watched: bool,
    /// The parameters that passed the first check.
    parameters: Option<Vec<u8>>,
    configured: bool,
    configuration: Vec<u8>,
    /// The outputs that the mapper last took in without failing, since it was configured.
    digested: Option<Vec<u8>>,
    /// The latest real outputs, unless Clear came after them.
    outputs: Option<Vec<u8>>,
    /// The parameters that were last logged, in words.
    logged: String,
}

impl Default for Exchange {
    fn default() -> Self {
        Self {
            verdict: Verdict::Unconfigured,
            output_len: 0,
            watched: true,
            parameters: None,
            configured: false,
            configuration: Vec::new(),
            digested: None,
            outputs: None,
            logged: String::new(),
        }
    }
}

/// Parameters, configuration and outputs that a mapper acted on before it failed.
pub(super) struct Orphaned([Vec<u8>; 3]);

impl Exchange {
    pub(super) fn orphan(self) -> Option<Orphaned> {
        Some(Orphaned([
            self.parameters?,
            self.configuration,
            self.digested?,
        ]))
    }
}

impl Gateway {
    /// Has a new mapper live through the old one's exchange and its loss, with no request in between.
    pub(super) fn adopt_orphaned(&mut self, now: Instant) {
        let Some(Orphaned([parameters, configuration, outputs])) = self.orphaned.take() else {
            return;
        };
        let adopted = self.call(now, |mapper, cx| {
            mapper.check_parameters(cx, &parameters)?;
            mapper.configure(cx, &parameters, &configuration)?;
            for event in [
                Controller::Entered,
                Controller::Outputs(&outputs),
                Controller::Lost,
            ] {
                mapper.handle_controller(cx, event);
            }
            Ok::<_, Refusal>(())
        });
        if adopted != Some(Ok(())) {
            tracing::error!(gateway = %self.plan.name, "the safe state cannot be delivered; devices keep their last values");
        }
    }

    /// Takes in what the controller did.
    pub fn handle_report(&mut self, now: Instant, report: Report<'_>) {
        if matches!(self.phase, Phase::Failed | Phase::Stopping) {
            return;
        }
        match report {
            Report::Parameters { ident, data } => self.handle_parameters(now, ident, data),
            Report::Configuration(data) => self.handle_configuration(now, data),
            Report::Left(_) if self.is_withdrawn => self.leave(now, STOPPING),
            Report::Left(why) => self.handle_departure(now, why),
            _ if !self.exchange.configured => {}
            Report::Entered => self.enter(now),
            Report::Outputs(data) if data.len() != self.exchange.output_len => {
                self.handle_departure(now, Departure::WrongLength)
            }
            Report::Outputs(data) => self.handle_outputs(now, data),
            Report::Clear => self.handle_clear(now),
            Report::Watchdog(on) => self.handle_watchdog(on),
        }
    }

    /// Lets go of the controller, for a cause of the gateway's own.
    pub(crate) fn release(&mut self, now: Instant, cause: &str) {
        self.leave(now, cause);
        self.exchange.parameters = None;
        self.set_verdict(Verdict::Unconfigured);
        if self.phase == Phase::WaitingForConfiguration {
            self.set_phase(now, Phase::WaitingForParameters);
        }
    }

    /// Ends data exchange, if the gateway is in it.
    pub(super) fn leave(&mut self, now: Instant, cause: &str) {
        self.exchange.configured = false;
        self.exchange.outputs = None;
        self.exchange.watched = true;
        if !self.phase.is_exchanging() {
            return;
        }
        tracing::warn!(gateway = %self.plan.name, "left data exchange: {cause}");
        self.fault = Some(cause.to_owned());
        self.set_phase(now, Phase::WaitingForParameters);
        self.call(now, |mapper, cx| {
            cx.image.mark_bad(&cx.areas.outputs);
            mapper.handle_controller(cx, Controller::Lost);
        });
        self.exchange.digested = None;
    }

    fn handle_parameters(&mut self, now: Instant, ident: u16, data: &[u8]) {
        self.leave(now, "the controller sent new parameters");
        self.exchange.parameters = None;
        let expected = self.identity.ident;
        if ident != expected {
            let advice = self.plan.blueprint.ident_advice(ident);
            let advice = advice
                .unwrap_or_else(|| "the PLC project uses another GSD than this gateway".to_owned());
            return self.refuse(
                now,
                Refusal::Parameters(format!(
                    "expected ident number {expected:04X}, received {ident:04X}: {advice}"
                )),
            );
        }
        match self.call(now, |mapper, cx| mapper.check_parameters(cx, data)) {
            Some(Ok(())) => {
                self.exchange.parameters = Some(data.to_vec());
                self.set_verdict(Verdict::Accepted);
                // A fault stays on show while the controller keeps trying.
                if self.phase == Phase::WaitingForParameters {
                    self.set_phase(now, Phase::WaitingForConfiguration);
                }
            }
            Some(Err(refusal)) => self.refuse(now, refusal),
            None => {}
        }
    }

    fn handle_configuration(&mut self, now: Instant, configuration: &[u8]) {
        self.leave(now, "the controller sent a new configuration");
        let Some(parameters) = self.exchange.parameters.clone() else {
            return;
        };
        let result = self.call(now, |mapper, cx| {
            let output_len = mapper.configure(cx, &parameters, configuration)?;
            match output_len.max(cx.inputs().len()) {
                ..=MAX_DATA => Ok(output_len),
                length => Err(Refusal::Configuration(format!(
                    "expected at most {MAX_DATA} bytes each way, received {length}"
                ))),
            }
        });
        match result {
            Some(Ok(output_len)) => {
                self.exchange.output_len = output_len;
                self.exchange.configured = true;
                configuration.clone_into(&mut self.exchange.configuration);
                self.set_verdict(Verdict::Accepted);
                self.log_parameters(now);
                self.review_outputs(now);
            }
            Some(Err(refusal)) => self.refuse(now, refusal),
            None => {}
        }
    }

    fn log_parameters(&mut self, now: Instant) {
        let parameters = self
            .status_without_points(now, [false; 3])
            .mapper
            .parameters;
        let words = parameters
            .iter()
            .map(|(name, value)| format!("{name} = {value}"))
            .collect::<Vec<_>>()
            .join("; ");
        if words != self.exchange.logged {
            tracing::info!(gateway = %self.plan.name, "the controller's parameters: {words}");
            self.exchange.logged = words;
        }
    }

    fn refuse(&mut self, now: Instant, refusal: Refusal) {
        let (verdict, phase, counter, text) = match refusal {
            Refusal::Parameters(text) => (
                Verdict::BadParameters,
                Phase::ParameterFault,
                &self.metrics.parameter_faults,
                format!("parameter fault (Prm_Fault): {text}"),
            ),
            Refusal::Configuration(text) => (
                Verdict::BadConfiguration,
                Phase::ConfigurationFault,
                &self.metrics.configuration_faults,
                format!("configuration fault (Cfg_Fault): {text}"),
            ),
        };
        counter.increment(1);
        // A controller repeats the same mistake many times a second.
        if self.fault.as_ref() != Some(&text) {
            tracing::error!(gateway = %self.plan.name, "{text}");
        }
        self.fault = Some(text);
        self.exchange.parameters = None;
        self.set_verdict(verdict);
        self.set_phase(now, phase);
    }

    fn handle_departure(&mut self, now: Instant, why: Departure) {
        let cause = match why {
            Departure::WrongLength => {
                format!(
                    "expected {} output bytes, received another number",
                    self.exchange.output_len
                )
            }
            _ => why.to_string(),
        };
        self.release(now, &cause);
        match why {
            Departure::Watchdog => self.metrics.watchdog_expiries.increment(1),
            Departure::Malformed | Departure::Unsupported => {
                self.refuse(now, Refusal::Parameters(cause))
            }
            Departure::WrongLength => self.metrics.configuration_faults.increment(1),
            Departure::Released | Departure::LinkDown => {}
        }
    }

    fn enter(&mut self, now: Instant) {
        if !self.phase.is_exchanging() {
            tracing::info!(gateway = %self.plan.name, "in data exchange");
            self.fault = None;
            self.set_phase(now, Phase::DataExchange);
            self.call(now, |mapper, cx| {
                mapper.handle_controller(cx, Controller::Entered)
            });
        }
    }

    fn handle_outputs(&mut self, now: Instant, data: &[u8]) {
        self.enter(now);
        if self.exchange.outputs.as_deref() == Some(data) {
            return;
        }
        data.clone_into(self.exchange.outputs.get_or_insert_default());
        if self.phase == Phase::Clear {
            tracing::info!(gateway = %self.plan.name, "the controller left Clear");
            self.set_phase(now, Phase::DataExchange);
        }
        self.call(now, |mapper, cx| {
            data.clone_into(cx.image.update(&cx.areas.outputs, now));
            mapper.handle_controller(cx, Controller::Outputs(data));
        });
        if self.running.is_some() {
            data.clone_into(self.exchange.digested.get_or_insert_default());
        }
    }

    fn handle_watchdog(&mut self, on: bool) {
        if self.exchange.watched && !on {
            tracing::warn!(gateway = %self.plan.name, "{NO_WATCHDOG}");
        }
        self.exchange.watched = on;
    }

    fn handle_clear(&mut self, now: Instant) {
        self.enter(now);
        if self.phase == Phase::DataExchange {
            tracing::warn!(gateway = %self.plan.name, "the controller is in Clear");
            self.exchange.outputs = None;
            self.set_phase(now, Phase::Clear);
            self.call(now, |mapper, cx| {
                cx.image.mark_stale(&cx.areas.outputs);
                mapper.handle_controller(cx, Controller::Clear);
            });
        }
    }
}
