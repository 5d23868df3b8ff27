//! What the runtime counts for every gateway, whatever its mapper and drivers.

use std::collections::HashMap;
use std::time::Duration;

use metrics::{Counter, Histogram, counter, describe_counter, describe_histogram, histogram};

use crate::role::{Failure, Function, Reply};
use crate::site::GatewayPlan;

/// The exception codes of the standard that have a series from the start; others share `other`.
const EXCEPTION_CODES: [u8; 9] = [1, 2, 3, 4, 5, 6, 8, 10, 11];

/// A counter with the label `gateway`, which the bundled mappers add to as well.
pub const WRITES_GIVEN_UP: &str = "busway_writes_given_up_total";

pub(super) struct GatewayMetrics {
    pub(super) writes_given_up: Counter,
    pub(super) restarts: Counter,
    pub(super) watchdog_expiries: Counter,
    pub(super) parameter_faults: Counter,
    pub(super) configuration_faults: Counter,
    scan_duration: Histogram,
    scan_overruns: Counter,
    buses: Vec<String>,
    requests: HashMap<(usize, u8, Function), HashMap<&'static str, Counter>>,
    slaves: HashMap<(usize, u8), SlaveMetrics>,
}

struct SlaveMetrics {
    retries: Counter,
    exceptions: [Counter; EXCEPTION_CODES.len()],
    other_exceptions: Counter,
}

impl GatewayMetrics {
    pub(super) fn new(plan: &GatewayPlan) -> Self {
        describe_histogram!(
            "busway_scan_duration_seconds",
            "Time from a scan's first request to its last reply."
        );
        describe_counter!(
            "busway_modbus_requests_total",
            "Requests to field devices, by how they ended."
        );
        describe_counter!(
            "busway_modbus_retries_total",
            "Requests that repeated a failed one."
        );
        describe_counter!(
            "busway_modbus_exceptions_total",
            "Exception replies, by code."
        );
        let count = |name: &'static str, help: &'static str| {
            describe_counter!(name, help);
            counter!(name, "gateway" => plan.name.clone())
        };
        let count_dp = |name, help| {
            if plan.station.is_some() {
                count(name, help)
            } else {
                Counter::noop()
            }
        };
        Self {
            writes_given_up: count(
                WRITES_GIVEN_UP,
                "Writes and safe values that were not delivered, and are not tried again.",
            ),
            restarts: count(
                "busway_mapper_restarts_total",
                "Restarts of a gateway's mapper after a panic.",
            ),
            watchdog_expiries: count_dp(
                "busway_dp_watchdog_expiries_total",
                "Times that the controller fell silent.",
            ),
            parameter_faults: count_dp(
                "busway_dp_parameter_faults_total",
                "Parameter telegrams refused.",
            ),
            configuration_faults: count_dp(
                "busway_dp_configuration_faults_total",
                "Configurations and output lengths refused.",
            ),
            scan_overruns: count(
                "busway_scan_overruns_total",
                "Scans that took longer than their period.",
            ),
            scan_duration: histogram!("busway_scan_duration_seconds", "gateway" => plan.name.clone()),
            buses: plan.buses.iter().map(|bus| bus.name.clone()).collect(),
            requests: HashMap::new(),
            slaves: HashMap::new(),
        }
    }

    pub(super) fn record_scan(&self, duration: Duration, overran: bool) {
        self.scan_duration.record(duration);
        self.scan_overruns.increment(overran.into());
    }

    pub(super) fn record_retry(&mut self, bus: usize, slave: u8) {
        self.slave(bus, slave).retries.increment(1);
    }

    /// The first request makes every outcome's series, so that a first error shows as a rise.
    pub(super) fn record_request(
        &mut self,
        bus: usize,
        slave: u8,
        function: Function,
        reply: &Reply,
    ) {
        let outcomes = self
            .requests
            .entry((bus, slave, function))
            .or_insert_with(|| {
                let function = match function {
                    Function::Other => "other".to_owned(),
                    _ => function.code().to_string(),
                };
                let series = |outcome: &'static str| {
                    let labels = [
                        ("bus", self.buses[bus].clone()),
                        ("slave", slave.to_string()),
                        ("function", function.clone()),
                        ("outcome", outcome.to_owned()),
                    ];
                    (outcome, counter!("busway_modbus_requests_total", &labels))
                };
                Failure::ALL
                    .map(Failure::name)
                    .into_iter()
                    .chain(["ok"])
                    .map(series)
                    .collect()
            });
        outcomes[if let Reply::Failed(failure) = reply {
            failure.name()
        } else {
            "ok"
        }]
        .increment(1);
        let slave = self.slave(bus, slave);
        if let Reply::Failed(Failure::Exception(code)) = reply {
            let known = EXCEPTION_CODES.iter().position(|known| known == code);
            known
                .map_or(&slave.other_exceptions, |index| &slave.exceptions[index])
                .increment(1);
        }
    }

    fn slave(&mut self, bus: usize, slave: u8) -> &SlaveMetrics {
        self.slaves.entry((bus, slave)).or_insert_with(|| {
            let bus = self.buses.get(bus).cloned().unwrap_or_default();
            let exceptions = |code: String| counter!("busway_modbus_exceptions_total", "bus" => bus.clone(), "slave" => slave.to_string(), "code" => code);
            SlaveMetrics {
                retries: counter!("busway_modbus_retries_total", "bus" => bus.clone(), "slave" => slave.to_string()),
                exceptions: EXCEPTION_CODES.map(|code| exceptions(code.to_string())),
                other_exceptions: exceptions("other".to_owned()),
            }
        })
    }
}
