//! The metrics that are read off the status at each scrape, so that what is gone leaves no series.

use std::time::Duration;

use busway_core::image::Quality;
use busway_core::internal::{BusState, GatewayStatus, Phase, SiteStatus};
use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use crate::report::{STARTED, devices, owed, unix_time};

pub(super) const NAMES: [(&str, &str); 17] = [
    ("busway_build_info", "The version of busway, as a label."),
    (
        "busway_bus_up",
        "1 while the bus has its driver and its port or connection.",
    ),
    (
        "busway_dp_data_exchange",
        "1 while the station is in data exchange.",
    ),
    ("busway_dp_state", "1 for the state that the station is in."),
    (
        "busway_dp_watchdog_off",
        "1 while the station exchanges data with a PLC that has no watchdog for it.",
    ),
    (
        "busway_writes_owed",
        "Safe values, and values whose write has failed, that have still to reach their devices.",
    ),
    (
        "busway_command_healthy",
        "0 while a rule, command, block or point is failing.",
    ),
    (
        "busway_command_age_seconds",
        "Time since a rule, command, block or point last worked.",
    ),
    (
        "busway_device_up",
        "0 while any command of the device is failing.",
    ),
    (
        "busway_device_failing_since_timestamp_seconds",
        "When the device began to fail; 0 while it works.",
    ),
    (
        "busway_point_value",
        "A point's value, while its quality is good.",
    ),
    ("process_start_time_seconds", "When the process started."),
    ("process_resident_memory_bytes", "Resident memory."),
    ("process_open_fds", "Open file descriptors."),
    ("process_max_fds", "The limit on open file descriptors."),
    ("process_threads", "Threads."),
    (CPU, "CPU time used."),
];
const CPU: &str = "process_cpu_seconds_total";

struct Scrape(PrometheusRecorder);

impl Scrape {
    fn set(&self, name: &'static str, labels: &[(&'static str, &str)], value: impl Into<f64>) {
        let labels: Vec<Label> = labels
            .iter()
            .map(|&(name, value)| Label::new(name, value.to_owned()))
            .collect();
        self.0
            .register_gauge(
                &super::escaped(&Key::from_parts(name, labels)),
                &Metadata::new("", Level::INFO, None),
            )
            .set(value.into());
    }

    fn gateway(&self, gateway: &GatewayStatus) {
        let plan = &gateway.plan;
        let own = ("gateway", plan.name.as_str());
        self.set("busway_writes_owed", &[own], owed(gateway).count() as f64);
        if plan.station.is_some() {
            self.set("busway_dp_watchdog_off", &[own], gateway.lacks_watchdog);
            self.set(
                "busway_dp_data_exchange",
                &[own],
                gateway.phase.is_exchanging(),
            );
            for (phase, name) in Phase::NAMES
                .into_iter()
                .filter(|&(phase, _)| phase != Phase::Standalone)
            {
                self.set(
                    "busway_dp_state",
                    &[own, ("state", name)],
                    phase == gateway.phase,
                );
            }
        }
        for row in &gateway.mapper.rows {
            let labels = [
                own,
                ("command", &row.name),
                ("bus", &plan.buses[row.bus].name),
                ("slave", &row.slave.to_string()),
            ];
            self.set(
                "busway_command_healthy",
                &labels,
                row.health.failing_since.is_none(),
            );
            row.updated.inspect(|time| {
                self.set(
                    "busway_command_age_seconds",
                    &labels,
                    time.elapsed().as_secs_f64(),
                )
            });
            row.number
                .filter(|_| row.quality == Quality::Good)
                .inspect(|&value| {
                    self.set("busway_point_value", &[own, ("point", &row.name)], value)
                });
        }
        for device in devices(gateway) {
            let labels = [
                own,
                ("bus", device.bus),
                ("slave", &device.slave.to_string()),
            ];
            self.set("busway_device_up", &labels, device.failing.is_empty());
            self.set(
                "busway_device_failing_since_timestamp_seconds",
                &labels,
                device.since().map_or(0.0, |since| unix_time(since).round()),
            );
        }
    }

    fn process(&self) {
        self.set(
            "process_start_time_seconds",
            &[],
            unix_time(*STARTED).round(),
        );
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let field = |name: &str| {
            status.lines().find_map(|line| {
                line.strip_prefix(name)?
                    .split_whitespace()
                    .next()?
                    .parse::<f64>()
                    .ok()
            })
        };
        let descriptors = std::fs::read_dir("/proc/self/fd")
            .ok()
            .map(|entries| entries.count() as f64);
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile)
            .current
            .map(|limit| limit as f64);
        let memory = field("VmRSS:").map(|kilobytes| kilobytes * 1024.0);
        for (name, value) in [
            ("process_resident_memory_bytes", memory),
            ("process_threads", field("Threads:")),
            ("process_open_fds", descriptors),
            ("process_max_fds", limit),
        ] {
            value.inspect(|&value| self.set(name, &[], value));
        }
    }
}

pub(super) fn render(status: &SiteStatus) -> String {
    let scrape = Scrape(PrometheusBuilder::new().build_recorder());
    NAMES
        .into_iter()
        .for_each(|(name, help)| scrape.0.describe_gauge(name.into(), None, help.into()));
    scrape.set(
        "busway_build_info",
        &[("version", env!("CARGO_PKG_VERSION"))],
        1,
    );
    status.buses.iter().for_each(|bus| {
        scrape.set(
            "busway_bus_up",
            &[("bus", &bus.plan.name)],
            bus.state == BusState::Up,
        )
    });
    status
        .gateways
        .iter()
        .for_each(|gateway| scrape.gateway(gateway));
    scrape.process();
    // The exporter's counters are whole numbers, and this one is not.
    let used = Duration::try_from(rustix::time::clock_gettime(
        rustix::time::ClockId::ProcessCPUTime,
    ))
    .unwrap_or_default();
    format!(
        "{}# HELP {CPU} CPU time used.\n# TYPE {CPU} counter\n{CPU} {}\n",
        scrape.0.handle().render(),
        used.as_secs_f64()
    )
}
