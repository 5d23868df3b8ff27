//! What the next mapper gets after a reload, so that the handshakes go on where they were.

use std::sync::Arc;
use std::time::Instant;

use busway_core::mapper::Context;
use busway_core::role::Failure;

use super::{
    DigiGateMapper, FIRST_READ_DONE, FIRST_WRITE_DONE, READ_HANDSHAKE, WRITE_HANDSHAKE, blocks_of,
};
use crate::digigate::Model;
use crate::digigate::write_table::WriteTable;

pub(super) struct Handover {
    model: Arc<Model>,
    status: u16,
    /// For each block that has any, its data and when that came.
    areas: Vec<Option<(Instant, Vec<u8>)>>,
    control: u16,
    write_table: WriteTable,
    failing: Vec<(usize, Failure)>,
    disconnected: Vec<u8>,
}

impl DigiGateMapper {
    /// Gives up the requests that are left, and packs the rest.
    pub(super) fn pack(&mut self, cx: &Context<'_>) -> Handover {
        // This profile has no safe values, so the engine has nothing to leave.
        self.scanner.engine.hand_over(cx.now);
        self.count_given_up(self.waiting.len());
        self.writing.clear();
        self.write_table.abandon();
        let area = |index: usize| {
            let sample = self.scanner.sample(cx.image, index);
            Some((sample.time?, sample.value.clone()))
        };
        Handover {
            areas: (0..self.model.blocks.len()).map(area).collect(),
            model: self.model.clone(),
            status: self.status,
            control: self.control,
            write_table: std::mem::take(&mut self.write_table),
            failing: self.failing.clone(),
            disconnected: self.scanner.engine.deactivated().collect(),
        }
    }

    pub(super) fn resume(&mut self, cx: &mut Context<'_>, before: Handover) {
        for &slave in &before.disconnected {
            self.scanner.engine.set_active(cx.now, slave, false);
        }
        let mut keep_areas = |mapper: &Self, first: usize, areas: &[Option<(Instant, Vec<u8>)>]| {
            for (index, area) in (first..).zip(areas) {
                if let Some((time, data)) = area {
                    mapper.scanner.keep(cx.image, index, *time, data.clone());
                }
            }
        };
        let (read_areas, write_areas) =
            before.areas.split_at(blocks_of(&before.model, false).len());
        // Under other blocks, a handshake counts from zeros.
        if blocks_of(&before.model, false) == blocks_of(&self.model, false) {
            keep_areas(self, 0, read_areas);
            self.resume_reads(&before);
        }
        if blocks_of(&before.model, true) == blocks_of(&self.model, true) {
            keep_areas(self, blocks_of(&self.model, false).len(), write_areas);
            self.resume_writes(before);
        }
    }

    fn resume_reads(&mut self, before: &Handover) {
        self.status |= before.status & (READ_HANDSHAKE | FIRST_READ_DONE);
        self.control |= before.control & READ_HANDSHAKE;
        if (self.control ^ self.status) & READ_HANDSHAKE != 0 {
            self.awaited_scan = Some(self.scanner.engine.demand_scan());
        }
    }

    /// A request that was given up is acknowledged, like one that failed.
    fn resume_writes(&mut self, before: Handover) {
        self.control |= before.control & WRITE_HANDSHAKE;
        self.status |= before.control & WRITE_HANDSHAKE | before.status & FIRST_WRITE_DONE;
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
