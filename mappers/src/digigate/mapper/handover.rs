//! What the next mapper gets after a reload, so that the handshakes go on where they were.

use std::sync::Arc;
use std::time::Instant;

use busway_core::role::Failure;

use super::{
    DigiGateMapper, FIRST_READ_DONE, FIRST_WRITE_DONE, READ_HANDSHAKE, WRITE_HANDSHAKE, blocks_of,
};
use crate::digigate::write_table::WriteTable;
use crate::digigate::{Model, TABLE};

pub(super) struct Handover {
    model: Arc<Model>,
    table: [u16; TABLE],
    control: u16,
    write_table: WriteTable,
    failing: Vec<(usize, Failure)>,
    disconnected: Vec<u8>,
}

impl DigiGateMapper {
    /// Gives up the requests that are left, and packs the rest.
    pub(super) fn pack(&mut self, now: Instant) -> Handover {
        // This profile has no safe values, so the engine has nothing to leave.
        self.scanner.engine.hand_over(now);
        self.count_given_up(self.waiting.len());
        self.writing.clear();
        self.write_table.abandon();
        Handover {
            model: self.model.clone(),
            table: self.table,
            control: self.control,
            write_table: std::mem::take(&mut self.write_table),
            failing: self.failing.clone(),
            disconnected: self.scanner.engine.deactivated().collect(),
        }
    }

    pub(super) fn resume(&mut self, now: Instant, before: Handover) {
        for &slave in &before.disconnected {
            self.scanner.engine.set_active(now, slave, false);
        }
        // Under other blocks, a handshake counts from zeros.
        if blocks_of(&before.model, false) == blocks_of(&self.model, false) {
            self.resume_reads(&before);
        }
        if blocks_of(&before.model, true) == blocks_of(&self.model, true) {
            self.resume_writes(before);
        }
    }

    fn resume_reads(&mut self, before: &Handover) {
        self.table[1..].copy_from_slice(&before.table[1..]);
        self.table[0] |= before.table[0] & (READ_HANDSHAKE | FIRST_READ_DONE);
        self.control |= before.control & READ_HANDSHAKE;
        if (self.control ^ self.table[0]) & READ_HANDSHAKE != 0 {
            self.awaited_scan = Some(self.scanner.engine.demand_scan());
        }
    }

    /// A request that was given up is acknowledged, like one that failed.
    fn resume_writes(&mut self, before: Handover) {
        self.control |= before.control & WRITE_HANDSHAKE;
        self.table[0] |= before.control & WRITE_HANDSHAKE | before.table[0] & FIRST_WRITE_DONE;
        self.write_table = before.write_table;
        // The write blocks are numbered after the read blocks, which may have changed.
        let reads_before = blocks_of(&before.model, false).len();
        let reads = blocks_of(&self.model, false).len();
        for (index, failure) in before.failing {
            if let Some(number) = index.checked_sub(reads_before) {
                self.note_failure(reads + number, failure);
            }
        }
    }
}
