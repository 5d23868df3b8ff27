use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

use super::answer::{Answer, OpenTickets};
use crate::plugin::guest::Guest;
use crate::role::{Access, Failure, Listener, Reply, Report, Snapshot, Station, StationAddress};

/// A cyclic device's way to the gateways on its bus.
///
/// [`snapshot`](Self::snapshot) and [`report`](Self::report) neither wait nor allocate.
pub struct CyclicLink(pub(super) Arc<Signals>);

/// A server's way to its gateway. Clones may serve from other tasks.
#[derive(Clone)]
pub struct ServerLink(pub(super) Arc<Signals>);

/// The host's wake-ups, as the shell hands them on to a driver.
pub(super) struct Signals {
    pub(super) guest: Guest,
    pub(super) rung: Notify,
    pub(super) changed: AtomicBool,
    pub(super) tickets: OpenTickets,
}

impl Signals {
    /// Each wake-up that the driver's own code awaits is its sign of life.
    async fn changed(&self) {
        loop {
            self.guest.alive();
            if self.changed.swap(false, Ordering::AcqRel) {
                return;
            }
            self.rung.notified().await;
        }
    }
}

impl CyclicLink {
    /// Ends when [`stations`](Self::stations) has changed, and at once the first time. It can be
    /// cancelled safely. A driver that has not awaited it for three seconds counts as hung.
    pub async fn changed(&self) {
        self.0.changed().await;
    }

    /// The stations to answer for.
    pub fn stations(&self) -> Vec<Station> {
        (0..=u8::MAX)
            .filter_map(StationAddress::new)
            .filter_map(|address| self.0.guest.station(address))
            .collect()
    }

    /// The station's latest state; that of an unconfigured one if it is gone.
    pub fn snapshot(&self, address: StationAddress) -> Snapshot {
        self.0.guest.snapshot(address)
    }

    /// Tells the station's gateway what its controller did.
    pub fn report(&self, address: StationAddress, report: Report<'_>) {
        self.0.guest.report(address, report);
    }
}

impl ServerLink {
    /// Ends when [`listener`](Self::listener) has changed, and at once the first time. It can be
    /// cancelled safely. A driver that has not awaited it for three seconds counts as hung.
    pub async fn changed(&self) {
        self.0.changed().await;
    }

    /// Where to listen; `None` while the server must stay silent.
    pub fn listener(&self) -> Option<Listener> {
        self.0.guest.listener()
    }

    /// Carries out a foreign master's request. Any failure but an exception means: do not answer.
    pub fn serve(&self, access: Access, data: &[u8]) -> Reply {
        self.0.guest.serve(access, data)
    }

    /// Begins a request for the device `slave`, if the [`listener`](Self::listener) relays. Its
    /// reply is answered like that of [`serve`](Self::serve). Drop the answer when the foreign master
    /// has given up: a request that has not left is then never sent.
    pub fn relay(&self, slave: u8, access: Access, data: &[u8]) -> Result<Answer, Failure> {
        let Signals { guest, tickets, .. } = &*self.0;
        tickets.open(*guest, || {
            guest.relay(slave, access, data).ok_or(Failure::BUSY)
        })
    }
}
