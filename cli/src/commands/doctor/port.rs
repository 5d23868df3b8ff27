//! Checks a serial port, and says which DP rates it can keep up with.

use std::path::Path;
use std::time::Duration;

use busway_core::internal::{BusPlan, Site};
use busway_core::role::{Line, Parity, Role};
use busway_mappers::internal::slot_time_bits;
use busway_profibus::internal::RATES;
use busway_serial::PortSettings;
use busway_serial::internal::{DIRECTIONS, Latency, Port, Turning, other_users};

use super::Findings;
use crate::output::row;

/// A few seconds never show the worst of a year.
const MARGIN: u32 = 2;
/// How many characters' time a UART waits before it hands over a FIFO that is not full.
const FIFO_TIMEOUT: usize = 4;

/// What the port of a controller's bus can do.
pub(super) struct DpPort {
    rates: Vec<u32>,
    delay: Duration,
    /// It hands over a frame's last bytes only after [`FIFO_TIMEOUT`].
    fifo: bool,
}

/// Opens and sets the port, and sends nothing.
pub(super) fn check_port(findings: &mut Findings, bus: &BusPlan, path: &Path) -> Option<DpPort> {
    let direction = bus
        .table
        .get("direction")
        .and_then(|node| node.choice(&DIRECTIONS).ok())
        .unwrap_or(Turning::Adapter);
    let opened = Port::open(
        &PortSettings::at(path.to_owned(), false, direction),
        Line::new(9600, Parity::None),
    );
    let mut port = opened
        .map_err(|cause| findings.fail(format!("port {}: {cause}", path.display())))
        .ok()?;
    findings.ok(format!(
        "port {} exists, is not locked, and this user has permission to open it",
        path.display()
    ));
    match other_users(path) {
        None => findings.ok("no other program is seen to use it (only root sees them all)"),
        Some(users) if port.is_pseudo_terminal() => {
            findings.warn(format!("it is also held by {users}"))
        }
        Some(users) => findings.fail(format!(
            "it is also used by {users}; stop that, or frames will be lost"
        )),
    }
    if path.to_string_lossy().starts_with("/dev/ttyUSB") {
        findings.warn(
            "that name can change when adapters are plugged in; use the one in /dev/serial/by-id",
        );
    }
    // Modbus has a CRC, and rates that such a UART divides evenly.
    if bus.driver.role == Role::CyclicDevice
        && let Some(fault) = port.hidden_fault()
    {
        findings.warn(fault);
    }
    let timer = match port.latency() {
        Latency::NoTimer => 0,
        Latency::Low => 1,
        Latency::High(ms) => ms,
    };
    match timer {
        0 => findings.ok("it has no latency timer"),
        1 => findings.ok("its latency timer is at 1 ms"),
        ms => findings.warn(format!(
            "its latency timer stays at {ms} ms; set it to 1 with a udev rule"
        )),
    }
    let line = bus.line.unwrap_or(Line::new(9600, Parity::Even));
    match port.set_line(line) {
        _ if port.is_pseudo_terminal() => {
            findings.warn("it is a pseudo-terminal, so its rates and parity prove nothing")
        }
        Ok(()) => findings.ok(format!("it keeps {line}, parity and all")),
        Err(cause) => findings.fail(cause),
    }
    let rates = RATES
        .into_iter()
        .filter(|&baud| {
            bus.driver.role == Role::CyclicDevice
                && port.set_line(Line::new(baud, Parity::Even)).is_ok()
        })
        .collect();
    // A USB adapter holds the request for its timer, and takes the reply at its next frame.
    let usb = path.canonicalize().is_ok_and(|real| {
        ["ttyUSB", "ttyACM"]
            .iter()
            .any(|name| real.to_string_lossy().contains(name))
    });
    let delay = Duration::from_millis(if usb || timer > 0 {
        u64::from(timer.max(1)) + 1
    } else {
        0
    });
    Some(DpPort {
        rates,
        delay,
        fifo: timer == 0 && !port.is_pseudo_terminal(),
    })
}

pub(super) fn advise(
    findings: &mut Findings,
    site: &Site,
    bus: &BusPlan,
    port: Option<&DpPort>,
    wake_up: Duration,
) {
    let worst = wake_up * MARGIN + port.map_or(Duration::ZERO, |port| port.delay);
    let identities: Vec<_> = site
        .gateways
        .iter()
        .filter(|gateway| gateway.uses(&bus.name))
        .map(|gateway| gateway.blueprint.identity())
        .collect();
    let rows = RATES.map(|baud| {
        let promises: Option<Vec<u16>> = identities
            .iter()
            .map(|identity| {
                identity
                    .rates
                    .iter()
                    .find(|rate| rate.0 == baud)
                    .map(|rate| rate.1)
            })
            .collect();
        let fifo = if port.is_some_and(|port| port.fifo) {
            FIFO_TIMEOUT
        } else {
            0
        };
        let worst = worst + Line::new(baud, Parity::Even).characters(fifo);
        let slot = slot_time_bits(baud, worst);
        let verdict = match (
            slot,
            promises.and_then(|promises| promises.into_iter().min()),
        ) {
            _ if port.is_some_and(|port| !port.rates.contains(&baud)) => {
                "no: the port cannot do it"
            }
            (None, _) => "no: no slot time is long enough",
            _ if port.is_none() => "unknown: the port could not be tried",
            (Some(_), None) => "with that slot time, and a GSD that lists the rate",
            (Some(_), Some(bits)) if Line::new(baud, Parity::Even).bits(bits.into()) >= worst => {
                "yes, within the GSD's MaxTsdr"
            }
            (Some(_), Some(_)) => "with that slot time",
        };
        row([
            "",
            &baud.to_string(),
            &slot.map_or("-".to_owned(), |bits| format!("{bits} bit times")),
            verdict,
        ])
    });
    findings.page.line(format!(
        "  A reply can take {worst:.1?}: twice the longest wake-up, plus the adapter. Run this under the usual load."
    ));
    findings.page.table(
        [row(["", "DP rate", "Least slot time", "Supported"])]
            .into_iter()
            .chain(rows),
    );
}
