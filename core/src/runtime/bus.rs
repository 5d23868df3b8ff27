//! What a bus is to the runtime, across the restarts of its driver.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use metrics::{Counter, counter, describe_counter};
use rustix::event::{EventfdFlags, eventfd};

use super::capture::Tap;
use super::cell::Cell;
use super::lock;
use super::roster::{Port, Roster};
use crate::driver::{Direction, Protocol};
use crate::role::{Departure, Report, Role, StationAddress};

/// How long a frame keeps a TX or RX lamp lit.
const AFTERGLOW: Duration = Duration::from_secs(1);

pub(crate) struct Bus {
    pub(super) name: String,
    pub(super) role: Role,
    pub(super) roster: Option<Roster>,
    stations: Mutex<Vec<Weak<Cell>>>,
    lane: OnceLock<(Weak<Cell>, usize)>,
    bell: OwnedFd,
    changed: AtomicBool,
    link: Mutex<Link>,
    reopenings: OnceLock<Counter>,
    born: Instant,
    /// Until when each lamp is lit, in milliseconds from `born`.
    lit: [AtomicU64; 2],
    tap: Option<Tap>,
}

/// The state of a bus's port or connection, as its driver tells it.
#[derive(Clone)]
pub(super) struct Link {
    pub(super) up: bool,
    pub(super) detail: String,
    pub(super) since: Instant,
}

impl Bus {
    pub(crate) fn new(name: &str, role: Role, tap: Option<Tap>) -> io::Result<Arc<Self>> {
        let born = Instant::now();
        Ok(Arc::new(Self {
            name: name.to_owned(),
            role,
            roster: (role == Role::CyclicDevice).then(Roster::new),
            stations: Mutex::default(),
            lane: OnceLock::new(),
            bell: eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?,
            changed: AtomicBool::new(true),
            link: Mutex::new(Link {
                up: true,
                detail: String::new(),
                since: born,
            }),
            reopenings: OnceLock::new(),
            born,
            lit: Default::default(),
            tap,
        }))
    }

    /// Makes its series. A bus that is only checked has none.
    pub(super) fn register_metrics(&self) {
        describe_counter!(
            "busway_port_reopens_total",
            "Times that a port or connection came back after being down."
        );
        self.reopenings
            .get_or_init(|| counter!("busway_port_reopens_total", "bus" => self.name.clone()));
    }

    pub(super) fn attach_lane(&self, cell: &Arc<Cell>, index: usize) {
        self.lane.get_or_init(|| (Arc::downgrade(cell), index));
    }

    pub(super) fn attach_station(&self, address: StationAddress, cell: &Arc<Cell>, port: Port) {
        let mut stations = lock(&self.stations);
        stations.retain(|cell| cell.strong_count() > 0);
        stations.push(Arc::downgrade(cell));
        self.set_station(address, Some(port));
    }

    pub(super) fn set_station(&self, address: StationAddress, port: Option<Port>) {
        if let Some(roster) = &self.roster {
            roster.set(address, port);
            self.ring_changed();
        }
    }

    /// The gateway of a client or server bus, and the bus's index there.
    pub(super) fn lane(&self) -> Option<(Arc<Cell>, usize)> {
        let (cell, index) = self.lane.get()?;
        Some((cell.upgrade()?, *index))
    }

    /// Tells its gateways whether it has a working driver.
    pub(super) fn set_driver(&self, working: bool) {
        if let Some((cell, index)) = self.lane() {
            cell.with(|gateway, now| gateway.set_driver(now, index, working));
        }
        if !working {
            for cell in lock(&self.stations).iter().filter_map(Weak::upgrade) {
                cell.with(|gateway, now| {
                    gateway.handle_report(now, Report::Left(Departure::LinkDown))
                });
            }
        }
    }

    pub(super) fn wake_fd(&self) -> RawFd {
        self.bell.as_raw_fd()
    }

    pub(super) fn ring(&self) {
        // It fails only when the count is full, and then it has been rung.
        let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
    }

    pub(super) fn ring_changed(&self) {
        self.changed.store(true, Ordering::Release);
        self.ring();
    }

    /// Silences the bell, and tells whether the stations or the listener changed.
    pub(super) fn answer_bell(&self) -> bool {
        // It fails only when it was not rung.
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        self.changed.swap(false, Ordering::AcqRel)
    }

    pub(super) fn link(&self) -> Link {
        lock(&self.link).clone()
    }

    pub(crate) fn set_link(&self, up: bool, detail: String) {
        let mut link = lock(&self.link);
        if link.up == up && link.detail == detail {
            return;
        }
        if up {
            tracing::info!("{detail}");
            self.reopenings
                .get()
                .inspect(|counter| counter.increment((!link.up).into()));
        } else {
            tracing::error!("{detail}");
        }
        *link = Link {
            up,
            detail,
            since: if link.up == up {
                link.since
            } else {
                Instant::now()
            },
        };
    }

    pub(crate) fn traffic(&self, direction: Direction, protocol: Protocol, bytes: &[u8]) {
        let until = (self.born.elapsed() + AFTERGLOW).as_millis() as u64;
        self.lit[usize::from(direction == Direction::Sent)].store(until, Ordering::Relaxed);
        if let Some(tap) = &self.tap {
            tap.record(direction, protocol, bytes);
        }
    }

    pub(crate) fn is_capturing(&self) -> bool {
        self.tap.is_some()
    }

    pub(super) fn is_receiving(&self) -> bool {
        self.born.elapsed().as_millis() < self.lit[0].load(Ordering::Relaxed).into()
    }

    pub(super) fn is_sending(&self) -> bool {
        self.born.elapsed().as_millis() < self.lit[1].load(Ordering::Relaxed).into()
    }
}
