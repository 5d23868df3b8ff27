//! The metrics that are read off the status at each scrape, so that what is gone leaves no series.

use std::fmt::Write;
use std::time::{Duration, Instant};

use busway_core::internal::{BusState, GatewayStatus, Phase, SiteStatus};
use busway_core::role::Role;

use crate::report::{STARTED, devices, owed, unix_time};

pub(super) const NAMES: [(&str, &str); 18] = [
    ("busway_build_info", "The version of busway, as a label."),
    (
        "busway_bus_up",
        "1 while the bus has its driver and its port or connection.",
    ),
    (
        "busway_output_clashes",
        "Pairs of gateways on a field bus that write the same output.",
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

/// The lines of each of [`NAMES`]. They are written out here, since a recorder would hash, store and
/// sort each of a large site's 300,000 series only to forget it.
struct Scrape([String; NAMES.len()]);

impl Scrape {
    fn set(&mut self, name: &'static str, labels: &[(&str, &str)], value: impl Into<f64>) {
        let family = NAMES.iter().position(|(known, _)| *known == name);
        let text = &mut self.0[family.expect("every name is listed")];
        text.push_str(name);
        for (index, (label, value)) in labels.iter().enumerate() {
            text.push(if index == 0 { '{' } else { ',' });
            text.push_str(label);
            text.push_str("=\"");
            push_escaped(text, value);
            text.push('"');
        }
        if !labels.is_empty() {
            text.push('}');
        }
        // Writing to a string cannot fail.
        let _ = writeln!(text, " {}", value.into());
    }

    fn gateway(&mut self, gateway: &GatewayStatus) {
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
        let now = Instant::now();
        for row in gateway.summaries() {
            if let Some(value) = row.number {
                self.set("busway_point_value", &[own, ("point", row.name)], value);
            }
            if row.is_alias {
                continue;
            }
            let labels = [
                own,
                ("command", row.name),
                ("bus", &plan.buses[row.bus].name),
                ("slave", &row.slave.to_string()),
            ];
            let is_healthy = row.health.failing_since.is_none();
            self.set("busway_command_healthy", &labels, is_healthy);
            if let Some(updated) = row.updated {
                let age = now.saturating_duration_since(updated).as_secs_f64();
                self.set("busway_command_age_seconds", &labels, age);
            }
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

    fn process(&mut self) {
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
            if let Some(value) = value {
                self.set(name, &[], value);
            }
        }
        let used = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
        let used = Duration::try_from(used).unwrap_or_default();
        self.set(CPU, &[], used.as_secs_f64());
    }
}

/// A label's value, by the rules of Prometheus's text format.
fn push_escaped(text: &mut String, value: &str) {
    for letter in value.chars() {
        match letter {
            '\\' => text.push_str("\\\\"),
            '"' => text.push_str("\\\""),
            '\n' => text.push_str("\\n"),
            _ => text.push(letter),
        }
    }
}

/// Adds these metrics to `page`.
pub(super) fn render(status: &SiteStatus, page: &mut String) {
    let mut scrape = Scrape(Default::default());
    let version = [("version", env!("CARGO_PKG_VERSION"))];
    scrape.set("busway_build_info", &version, 1);
    for bus in &status.buses {
        let labels = [("bus", bus.plan.name.as_str())];
        scrape.set("busway_bus_up", &labels, bus.state == BusState::Up);
        if bus.plan.driver.role == Role::Client {
            scrape.set("busway_output_clashes", &labels, bus.clashes.len() as f64);
        }
    }
    for gateway in &status.gateways {
        scrape.gateway(gateway);
    }
    scrape.process();

    for ((name, help), lines) in NAMES.into_iter().zip(scrape.0) {
        let kind = if name == CPU { "counter" } else { "gauge" };
        if !lines.is_empty() {
            let _ = writeln!(page, "# HELP {name} {help}\n# TYPE {name} {kind}\n{lines}");
        }
    }
}
