//! Which of a bus's stations is in which slot of the state machines.

use busway_core::role::Station;
use busway_dp::internal::{Description, RATES};

/// A station keeps its slot, and so its state, while others come and go.
#[derive(Default)]
pub(crate) struct StationTable(Vec<Option<Station>>);

impl StationTable {
    /// Makes `stations` the ones in the table. Returns the slots that have changed.
    pub(crate) fn update(&mut self, mut stations: Vec<Station>) -> Vec<usize> {
        let mut changed = Vec::new();
        for (slot, place) in self.0.iter_mut().enumerate() {
            if place.take_if(|old| !stations.contains(old)).is_some() {
                changed.push(slot);
            }
        }
        stations.retain(|new| !self.contains(new));
        for station in stations {
            let slot = self.0.iter().position(Option::is_none).unwrap_or_else(|| {
                self.0.push(None);
                self.0.len() - 1
            });
            self.0[slot] = Some(station);
            changed.push(slot);
        }
        changed.sort_unstable();
        changed.dedup();
        changed
    }

    pub(crate) fn contains(&self, station: &Station) -> bool {
        self.0.iter().flatten().any(|known| known == station)
    }

    pub(crate) fn get(&self, slot: usize) -> Option<&Station> {
        self.0.get(slot)?.as_ref()
    }

    /// How many slots have ever been used.
    pub(crate) fn slots(&self) -> usize {
        self.0.len()
    }
}

/// What the state machines need to know of `station`.
pub(crate) fn describe(station: &Station) -> Description<'_> {
    let identity = &station.identity;
    let max_tsdr = |baud: u32| {
        let listed = identity.rates.iter().find(|&&(rate, _)| rate == baud);
        // 0 would mean that the rate is not listed.
        listed.map_or(0, |&(_, bits)| bits.max(1))
    };
    Description {
        address: station.address.get(),
        ident: identity.ident,
        fail_safe: identity.fail_safe,
        sync: identity.sync,
        freeze: identity.freeze,
        watchdog_base_1ms: identity.watchdog_base_1ms,
        max_tsdr: RATES.map(max_tsdr),
        configuration: &identity.configuration,
    }
}
