//! The gateways as the board has them: each one's latest snapshot, and a queue for what it must hear.

use busway_dp::internal::{Gateways, Note, Report, Snapshot, Tuner, Verdict};

use super::outbox::Outbox;
use crate::link::message::{Counters, FromBoard, StationSnapshot, Summary, TrafficKind};

/// How many stations a board answers for.
pub const CAPACITY: usize = 16;

#[repr(C)] // The small fields come first, where a small CPU reaches them in one step.
pub(super) struct RemoteGateways<'a> {
    pub(super) counters: Counters,
    /// The host wants to see the line's bytes.
    pub(super) wants_traffic: bool,
    slots: &'a mut [Slot; CAPACITY],
    pub(super) outbox: Outbox<'a>,
}

#[repr(C)]
pub(super) struct Slot {
    generation: u8,
    /// How many reports have asked for a verdict.
    asked: u32,
    /// A report was lost, so nothing more of this station may be believed.
    overloaded: bool,
    retries: u32,
    cycles: Summary,
    snapshot: Snapshot,
}

impl<'a> RemoteGateways<'a> {
    pub(super) fn new(slots: &'a mut [Slot; CAPACITY], queue_memory: &'a mut [u8]) -> Self {
        Self {
            counters: Counters::default(),
            wants_traffic: false,
            outbox: Outbox::new(queue_memory),
            slots,
        }
    }

    /// Makes `slot` ready for a new station.
    pub(super) fn reset(&mut self, slot: usize, generation: u8) {
        let slot = &mut self.slots[slot];
        slot.generation = generation;
        slot.asked = 0;
        slot.overloaded = false;
        slot.retries = 0;
        slot.cycles = Summary::EMPTY;
        slot.snapshot.verdict = Verdict::Unconfigured;
        slot.snapshot.alarm = false;
        slot.snapshot.inputs.clear();
        slot.snapshot.diagnosis.clear();
    }

    /// Takes a snapshot in one piece, so that no reply has half of it.
    /// Returns the verdict that now holds.
    pub(super) fn adopt(&mut self, latest: &StationSnapshot<'_>) -> Verdict {
        let slot = &mut self.slots[usize::from(latest.slot)];
        if slot.overloaded {
            return slot.snapshot.verdict;
        }
        // A verdict that crossed a newer question on the link is not its answer.
        slot.snapshot.verdict = if latest.answered == slot.asked {
            latest.verdict
        } else {
            Verdict::Pending
        };
        slot.snapshot.alarm = latest.alarm;
        slot.snapshot.output_len = latest.output_len;
        slot.snapshot.inputs.set(latest.inputs);
        slot.snapshot.diagnosis.set(latest.diagnosis);
        slot.snapshot.verdict
    }

    /// Counts bytes from others, and shows them once the rate is known.
    #[inline(always)]
    pub(super) fn hear(&mut self, kind: TrafficKind, bytes: &[u8], is_token: bool, tuner: &Tuner) {
        count(&mut self.counters.received_bytes, bytes.len());
        if !tuner.is_searching() {
            self.show(kind, bytes, is_token);
        }
    }

    /// Counts bytes from others that there is no time to show.
    pub(super) fn overhear(&mut self, bytes: &[u8]) {
        count(&mut self.counters.received_bytes, bytes.len());
        count(&mut self.counters.lost_traffic, 1);
    }

    /// Passes bytes from the line on, if the host wants them.
    #[inline(always)]
    pub(super) fn show(&mut self, kind: TrafficKind, bytes: &[u8], is_token: bool) {
        if self.wants_traffic && !self.outbox.push_traffic(kind, bytes, is_token) {
            count(&mut self.counters.lost_traffic, 1);
        }
    }

    /// Sends the line's counters. If there is no room, they go on counting.
    pub(super) fn send_counters(&mut self) {
        if self.outbox.push(&FromBoard::Counters(self.counters)) {
            self.counters = Counters::default();
        }
    }

    /// The same for one station's.
    pub(super) fn send_station_counters(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        if slot.retries == 0 && slot.cycles.count == 0 {
            return;
        }
        let message = FromBoard::StationCounters {
            slot: index as u8,
            generation: slot.generation,
            retries: slot.retries,
            cycles: slot.cycles,
        };
        if self.outbox.push(&message) {
            slot.retries = 0;
            slot.cycles = Summary::EMPTY;
        }
    }
}

/// Adds to a counter. Without a host to fetch it, that may run over.
pub(super) fn count(counter: &mut u32, more: usize) {
    *counter = counter.wrapping_add(more as u32);
}

impl Slot {
    pub(super) const VACANT: Self = Self {
        generation: 0,
        asked: 0,
        overloaded: false,
        retries: 0,
        cycles: Summary::EMPTY,
        snapshot: Snapshot::UNCONFIGURED,
    };
}

impl Gateways for RemoteGateways<'_> {
    fn snapshot(&mut self, slot: usize) -> &Snapshot {
        &self.slots[slot].snapshot
    }

    fn report(&mut self, index: usize, report: Report<'_>) {
        let slot = &mut self.slots[index];
        if slot.overloaded {
            return;
        }
        let message = FromBoard::Report {
            slot: index as u8,
            generation: slot.generation,
            report,
        };
        if !self.outbox.push(&message) {
            // Rather than lose an edge unseen, the station leaves data exchange.
            slot.overloaded = true;
            slot.snapshot.verdict = Verdict::Unconfigured;
            // The queue keeps room for this.
            self.outbox.push_urgent(&FromBoard::Overloaded {
                slot: index as u8,
                generation: slot.generation,
            });
        } else if report.asks_for_verdict() {
            slot.asked = slot.asked.wrapping_add(1);
            slot.snapshot.verdict = Verdict::Pending;
        }
    }

    fn note(&mut self, note: Note<'_>) {
        match note {
            Note::Retry(slot) => count(&mut self.slots[slot].retries, 1),
            Note::Cycle(slot, span) => self.slots[slot].cycles.add(span),
            // The stations do not say these: the board sees to the line itself.
            Note::Frame(_) | Note::Noise(_) | Note::ReplyDropped => {}
        }
    }
}
