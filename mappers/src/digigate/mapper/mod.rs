//! The running gateway: the status and control words, and what they set going.

mod handover;

use std::any::Any;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use busway_core::image::{Image, Quality, WiringError};

use busway_core::mapper::{
    Context, Controller, Lamp, LampState, Mapper, Output, Overheard, Refusal, SafeState, Status,
    Urgency, View,
};

use busway_core::role::{Failure, Reply, Request};

use super::blocks::Block;
use super::write_table::{Selection, WriteTable};
use super::{Model, TABLE, extents};
use crate::field_bus::traffic_lamps;
use crate::points::alias_map::Extent;
use crate::scan::{Command, Delivery, Event, Trigger};
use crate::vendor::{Scanner, span};
use handover::Handover;

// RD and DV; WD and WDN.
const READ_HANDSHAKE: u16 = 1 << 15;
const WRITE_HANDSHAKE: u16 = 1 << 14;
// The rest of the status word.
const FIRST_WRITE_DONE: u16 = 1 << 13;
const FIRST_READ_DONE: u16 = 1 << 12;
const ERROR_SHIFT: u16 = 9;
const SEVERAL_FAILING: u16 = 1 << 8;
// The two-bit fields of the control word.
const WRITE_TYPE_SHIFT: u16 = 12;
const WRITE_ALL: u16 = 0b00;
const WRITE_CHANGED: u16 = 0b01;
const STORE_ONLY: u16 = 0b10;
const CONNECTION_SHIFT: u16 = 8;
const DISCONNECT: u16 = 0b01;
const RECONNECT: u16 = 0b10;

/// The most requests that wait, from a PLC that inverts WD without waiting for WDN.
const MAX_WAITING: usize = 256;

pub(super) struct DigiGateMapper {
    model: Arc<Model>,
    scanner: Scanner,
    /// What the blocks carry, for the site's points.
    covered: Vec<Option<Extent>>,
    /// The handshake and reset bits of the status word. The rest of the read table is in the image.
    status: u16,
    /// How many input and output bytes travel.
    lengths: (usize, usize),
    /// The control word of the last real outputs.
    control: u16,
    /// The scan whose end answers RD.
    awaited_scan: Option<u64>,
    /// The output words of each request, as they were in the telegram that made it.
    waiting: VecDeque<Vec<u16>>,
    /// The requests in progress, oldest first. A later one need not wait for a dead device's retries.
    writing: VecDeque<Writing>,
    write_table: WriteTable,
    /// The blocks that are failing, the latest failure last.
    failing: Vec<(usize, Failure)>,
}

/// A request in progress.
struct Writing {
    number: u64,
    /// The bits that finishing it gives the status word.
    done: u16,
    /// The blocks of which a part has failed.
    failed: BTreeSet<usize>,
}

impl DigiGateMapper {
    pub(super) fn new(
        model: Arc<Model>,
        image: &mut Image,
        now: Instant,
    ) -> Result<Self, WiringError> {
        let mut scanner = Scanner::new(image, &model.device, model.blocks.len(), now)?;
        scanner.writes_in_parts = true;
        let covered = extents(&model.blocks, TABLE);
        scanner.aliases.cover(image, now, &covered, "block");
        let commands = model.blocks.iter().map(|block| Command {
            trigger: Trigger::OnRequest,
            ..Command::new(
                block.name.clone(),
                block.slave,
                block.access(),
                SafeState::Hold,
            )
        });
        scanner.engine.load(now, model.policy.clone(), commands);
        scanner.engine.start(now);
        Ok(Self {
            model,
            scanner,
            covered,
            status: 0,
            lengths: (0, 0),
            control: 0,
            awaited_scan: None,
            waiting: VecDeque::new(),
            writing: VecDeque::new(),
            write_table: WriteTable::default(),
            failing: Vec::new(),
        })
    }

    fn handle_outputs(&mut self, outputs: &[u8]) {
        let words: Vec<u16> = outputs
            .as_chunks()
            .0
            .iter()
            .map(|&pair| u16::from_be_bytes(pair))
            .collect();
        let Some(&control) = words.first() else {
            return;
        };
        let inverted = std::mem::replace(&mut self.control, control) ^ control;
        if inverted & READ_HANDSHAKE != 0 {
            self.awaited_scan = Some(self.scanner.engine.demand_scan());
        }
        if inverted & WRITE_HANDSHAKE != 0 {
            self.waiting.push_back(words);
        }
        if self.waiting.len() > MAX_WAITING {
            self.waiting.pop_front();
            self.count_given_up(1);
            tracing::error!(gateway = %self.model.device.gateway, "over {MAX_WAITING} write requests were waiting, and the oldest was dropped; wait for WDN before inverting WD");
        }
    }

    /// Counts requests that will never be begun, as a write for each block.
    fn count_given_up(&self, requests: usize) {
        let blocks = blocks_of(&self.model, true).len();
        self.scanner.engine.count_given_up(requests * blocks);
    }

    /// The oldest request that waits, if it can begin.
    fn next_request(&mut self) -> Option<Vec<u16>> {
        // A slave is disconnected only after the writes that were asked for before.
        let is_write = self.waiting.front()?[0] >> CONNECTION_SHIFT & 0b11 == 0;
        let has_room = self.write_table.has_room() && self.writing.len() < MAX_WAITING;
        if !(self.writing.is_empty() || is_write && has_room) {
            return None;
        }
        self.waiting.pop_front()
    }

    /// Begins a request. One that sends nothing is finished as soon as it is begun.
    fn begin(&mut self, now: Instant, words: &[u16]) -> Writing {
        let control = words[0];
        let mut writing = Writing {
            number: self.write_table.begin(),
            done: control & WRITE_HANDSHAKE,

            failed: BTreeSet::new(),
        };
        match (
            control >> CONNECTION_SHIFT & 0b11,
            control >> WRITE_TYPE_SHIFT & 0b11,
        ) {
            (request @ (DISCONNECT | RECONNECT), _) => {
                self.scanner
                    .engine
                    .set_active(now, control as u8, request == RECONNECT);
                self.failing
                    .retain(|&(index, _)| self.scanner.engine.entries()[index].is_live());
            }
            (0, kind @ (WRITE_ALL | WRITE_CHANGED | STORE_ONLY)) => {
                writing.done |= FIRST_WRITE_DONE;
                let selection = match kind {
                    WRITE_ALL => Selection::All,
                    WRITE_CHANGED => Selection::Changed,
                    _ => Selection::Nothing,
                };
                for (index, block) in self.model.blocks.iter().enumerate() {
                    if block.function.is_write() {
                        self.write_table.store(
                            now,
                            &mut self.scanner.engine,
                            (index, block),
                            words,
                            selection,
                        );
                    }
                }
            }
            _ => {}
        }
        writing
    }

    fn handle_event(&mut self, cx: &mut Context<'_>, event: Event) {
        match event {
            Event::Finished(index, result) => self.handle_result(cx, index, result),
            Event::Suspended(index) => {
                let fault = self.scanner.engine.entries()[index].fault;
                self.note_failure(index, fault.unwrap_or(Failure::Timeout));
            }
            Event::ScanEnded(number) => {
                if self
                    .awaited_scan
                    .take_if(|awaited| *awaited <= number)
                    .is_some()
                {
                    self.status = self.status & !READ_HANDSHAKE
                        | self.control & READ_HANDSHAKE
                        | FIRST_READ_DONE;
                }
            }
            Event::Output(index) => self.show_written(cx, index),
        }
    }

    fn handle_result(
        &mut self,
        cx: &mut Context<'_>,
        index: usize,
        result: Result<Vec<u8>, Failure>,
    ) {
        let mut part_failed = false;
        if let Some(part) = self.write_table.end_part(index, result.is_ok()) {
            if let Ok(data) = &result {
                let mut whole = self.scanner.sample(cx.image, index).value.clone();
                self.model.blocks[index].merge(&mut whole, part.access, data);
                self.scanner.keep(cx.image, index, cx.now, whole);
            }
            let is_its_own = |writing: &&mut Writing| writing.number == part.request;
            if let Some(writing) = self.writing.iter_mut().find(is_its_own) {
                if result.is_err() {
                    writing.failed.insert(index);
                }
                part_failed = writing.failed.contains(&index);
            }
        }
        match result {
            Err(failure) => self.note_failure(index, failure),
            Ok(_) if part_failed => {}
            Ok(_) => self.failing.retain(|&(other, _)| other != index),
        }
    }

    /// Once a block's last write has arrived, shows the block as good.
    fn show_written(&self, cx: &mut Context<'_>, index: usize) {
        if let Delivery::Done(_) = self.scanner.engine.delivery(index) {
            let whole = self.scanner.sample(cx.image, index).value.clone();
            self.scanner.confirm(cx, index, &whole);
        }
    }

    /// The status word, and what each read block last gave.
    fn read_table(&self, image: &Image) -> [u16; TABLE] {
        let mut table = [0; TABLE];
        table[0] = self.status | self.error_bits();
        for (index, block) in blocks_of(&self.model, false).iter().enumerate() {
            let data = self.scanner.sample(image, index).value;
            if !data.is_empty() {
                table[block.word..][..block.words()].copy_from_slice(&block.unpack(data));
            }
        }
        table
    }

    fn note_failure(&mut self, index: usize, failure: Failure) {
        self.failing.retain(|&(other, _)| other != index);
        if self.scanner.engine.entries()[index].is_live() {
            self.failing.push((index, failure));
        }
    }

    /// The low twelve bits of the status word.
    fn error_bits(&self) -> u16 {
        let Some(&(latest, failure)) = self.failing.last() else {
            return 0;
        };
        let kind = match failure {
            Failure::Parity => 1,
            Failure::Checksum => 2,
            Failure::Timeout | Failure::Unavailable => 4,
            Failure::Exception(_) => 5,
            _ => 3,
        };
        let slaves: BTreeSet<u8> = self
            .failing
            .iter()
            .map(|&(index, _)| self.model.blocks[index].slave)
            .collect();
        kind << ERROR_SHIFT
            | if self.failing.len() > 1 {
                SEVERAL_FAILING | slaves.len() as u16
            } else {
                self.model.blocks[latest].slave.into()
            }
    }

    /// Moves both handshakes on, and brings the inputs up to date.
    fn advance(&mut self, cx: &mut Context<'_>) {
        loop {
            while let Some(event) = self.scanner.poll_event(cx) {
                self.handle_event(cx, event);
            }
            while let Some(oldest) = self.writing.front()
                && !self.write_table.is_sending(oldest.number)
            {
                self.status = self.status & !WRITE_HANDSHAKE | oldest.done;
                self.writing.pop_front();
            }
            let Some(words) = self.next_request() else {
                break;
            };
            let writing = self.begin(cx.now, &words);
            self.writing.push_back(writing);
        }
        self.scanner.age(cx);
        let words = self.read_table(cx.image).into_iter();
        *cx.inputs() = words
            .flat_map(u16::to_be_bytes)
            .take(self.lengths.0)
            .collect();
    }
}

/// The write blocks, or the read blocks.
fn blocks_of(model: &Model, writes: bool) -> &[Block] {
    let first_write = model
        .blocks
        .partition_point(|block| !block.function.is_write());
    let (read_blocks, write_blocks) = model.blocks.split_at(first_write);
    if writes { write_blocks } else { read_blocks }
}

impl Mapper for DigiGateMapper {
    fn check_parameters(&mut self, _: &mut Context<'_>, parameters: &[u8]) -> Result<(), Refusal> {
        Ok(self.model.device.unknown.station.check(parameters)?)
    }

    fn configure(
        &mut self,
        cx: &mut Context<'_>,
        parameters: &[u8],
        configuration: &[u8],
    ) -> Result<usize, Refusal> {
        let buffers = self.model.device.buffers(configuration, parameters)?;
        self.lengths = (buffers.inputs, buffers.outputs);
        let covered = extents(&self.model.blocks, buffers.outputs / 2);
        if covered != self.covered {
            let aliases = &mut self.scanner.aliases;
            aliases.cover(cx.image, cx.now, &covered, "block within the PLC's outputs");
            aliases.log_uncovered();
            self.covered = covered;
        }
        self.advance(cx);
        Ok(buffers.outputs)
    }

    fn handle_controller(&mut self, cx: &mut Context<'_>, event: Controller<'_>) {
        match event {
            Controller::Outputs(outputs) => self.handle_outputs(outputs),
            Controller::Shutdown => self.scanner.engine.stop(),
            _ => {}
        }
        self.advance(cx);
    }

    fn request_due(&self, _: usize) -> Option<Instant> {
        self.scanner.engine.due()
    }

    fn poll_request(&mut self, cx: &mut Context<'_>, _: usize) -> Option<Request> {
        let request = self.scanner.engine.poll_request(cx);
        self.advance(cx);
        request
    }

    fn handle_reply(&mut self, cx: &mut Context<'_>, _: usize, reply: Reply) {
        self.scanner.handle_reply(cx, reply);
        self.advance(cx);
    }

    fn handle_tick(&mut self, cx: &mut Context<'_>) {
        self.scanner.engine.handle_tick(cx.now);
        self.advance(cx);
    }

    fn urgency(&mut self, _: usize, now: Instant) -> Urgency {
        self.scanner.engine.urgency(now)
    }

    fn overhear(&mut self, _: usize, now: Instant, news: &Overheard) {
        self.scanner.engine.overhear(now, news);
    }

    fn outputs(&self) -> Vec<Output> {
        blocks_of(&self.model, true)
            .iter()
            .map(Block::output)
            .collect()
    }

    fn owes_writes(&self) -> bool {
        !self.writing.is_empty()
    }

    fn hand_over(&mut self, cx: &mut Context<'_>) -> Option<Box<dyn Any + Send>> {
        Some(Box::new(self.pack(cx)))
    }

    fn take_over(&mut self, cx: &mut Context<'_>, handover: Box<dyn Any + Send>) {
        if let Ok(before) = handover.downcast::<Handover>() {
            self.resume(cx, *before);
        }
    }

    fn status(&self, view: &View<'_>) -> Status {
        let (inputs, outputs) = self.lengths;
        let mut status = Status::default();
        status.lamps = vec![Lamp::green(
            "Status",
            if view.exchanging {
                LampState::On
            } else {
                LampState::Flashing
            },
            "Steady in data exchange",
        )];
        status.lamps.extend(traffic_lamps(view, ["Tx", "Rx"]));
        if inputs + outputs > 0 {
            status.parameters = vec![
                ("Input words".to_owned(), (inputs / 2).to_string()),
                ("Output words".to_owned(), (outputs / 2).to_string()),
            ];
        }
        status.warnings = self.scanner.aliases.warnings();
        status.rows = self.scanner.rows(view, |index| {
            let block = &self.model.blocks[index];
            span(block.function.is_write(), block.word * 2, block.words() * 2)
        });
        // A write may have sent only a part of its block, so the table shows it better.
        for (row, block) in status.rows.iter_mut().zip(&self.model.blocks) {
            if !block.function.is_write() || row.updated.is_none() {
                continue;
            }
            let words: Vec<String> = self
                .write_table
                .words(block)
                .iter()
                .map(u16::to_string)
                .collect();
            row.value = words.join(" ");
            if self.write_table.has_undelivered(block) && row.quality == Quality::Good {
                row.quality = Quality::Bad;
            }
        }
        status
    }
}
