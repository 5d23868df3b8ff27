//! All that the board has yet to say: queued, framed a little at a time, and sent in packets.

use super::hardware::{Hardware, PACKET};
use super::queue::{MAX_RECORD, Queue};
use crate::link::frame::{Encoder, MAX_WIRE};
use crate::link::message::{FromBoard, TrafficKind};

/// The memory that a board should have for its queues. A quarter of it is for traffic.
pub const QUEUE_MEMORY: usize = 128 * 1024;
/// What reports and counters leave free, so that there is room to say that one was lost.
const RESERVE: usize = 2 * MAX_RECORD;
/// Where in its record a message starts. These make long outputs, and long frames, lie just as far
/// from a word as where they are copied from, which makes the copy five times as fast.
const REPORT_LEAD: usize = 2;
const TRAFFIC_LEAD: usize = 5;
/// How many bytes one step encodes.
const INSTALMENT: usize = 24;

#[repr(C)] // The small fields come first, where a small CPU reaches them in one step.
pub(super) struct Outbox<'a> {
    /// What must arrive, in order.
    messages: Queue<'a>,
    /// What goes only while nothing else waits, and may be lost.
    traffic: Queue<'a>,
    /// The room in `traffic` that tokens leave to other frames.
    telegram_room: usize,
    sequence: u8,
    encoding: Option<Encoding>,
    /// Whole frames lie in `wire[sent..framed]`, and the one that is being encoded after them.
    sent: usize,
    framed: usize,
    wire: [u8; 3 * MAX_WIRE],
}

/// The front message of a queue, on its way into `wire`.
struct Encoding {
    encoder: Encoder,
    is_traffic: bool,
    done: usize,
}

impl<'a> Outbox<'a> {
    pub(super) fn new(memory: &'a mut [u8]) -> Self {
        let (traffic, messages) = memory.split_at_mut(memory.len() / 4);
        Self {
            telegram_room: traffic.len() / 4 * 3,
            messages: Queue::new(messages, REPORT_LEAD),
            traffic: Queue::new(traffic, TRAFFIC_LEAD),
            sequence: 0,
            encoding: None,
            sent: 0,
            framed: 0,
            wire: [0; 3 * MAX_WIRE],
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.messages.is_empty() && self.traffic.is_empty() && self.sent == self.framed
    }

    /// Queues one of the few messages that keep the link going. Returns whether there was room.
    pub(super) fn push_urgent(&mut self, message: &FromBoard<'_>) -> bool {
        self.messages.push(message, 0)
    }

    /// Queues a message. Returns whether there was room.
    pub(super) fn push(&mut self, message: &FromBoard<'_>) -> bool {
        self.messages.push(message, RESERVE)
    }

    /// Queues bytes from the line. Returns whether there was room.
    #[inline(always)]
    pub(super) fn push_traffic(&mut self, kind: TrafficKind, bytes: &[u8], is_token: bool) -> bool {
        // A fast master passes tokens all the time, and they say the least.
        let spare = if is_token { self.telegram_room } else { 0 };
        self.traffic.has_room(spare) && self.traffic.push(&FromBoard::Traffic(kind, bytes), spare)
    }

    /// Drops every message that is not yet a whole frame.
    pub(super) fn clear(&mut self) {
        self.messages.clear();
        self.traffic.clear();
        self.encoding = None;
    }

    /// Begins a frame, adds an instalment to it, or ends it.
    #[inline(never)]
    pub(super) fn encode(&mut self) {
        let Some(encoding) = &mut self.encoding else {
            return self.begin_frame();
        };
        let queue = if encoding.is_traffic {
            &mut self.traffic
        } else {
            &mut self.messages
        };
        let wire = &mut self.wire[self.framed..];
        let rest = &queue.front().unwrap_or_default()[encoding.done..];
        if !rest.is_empty() {
            let instalment = &rest[..rest.len().min(INSTALMENT)];
            encoding.encoder.push(instalment, wire);
            encoding.done += instalment.len();
        } else if let Some(Encoding { encoder, .. }) = self.encoding.take() {
            self.framed += encoder.finish(wire);
            self.sequence = self.sequence.wrapping_add(1);
            queue.pop();
        }
    }

    /// Offers the link one packet.
    #[inline(never)]
    pub(super) fn send(&mut self, hardware: &mut impl Hardware) {
        let length = match self.framed - self.sent {
            0 => return,
            // After a full packet, a USB host waits for more before it hands any of it over.
            PACKET => PACKET - 1,
            waiting => waiting.min(PACKET),
        };
        self.sent += hardware.write_link(&self.wire[self.sent..][..length]);
    }

    fn begin_frame(&mut self) {
        if self.messages.is_empty() && self.traffic.is_empty() {
            return;
        }
        if self.sent == self.framed {
            self.sent = 0;
            self.framed = 0;
        }
        if self.framed + MAX_WIRE <= self.wire.len() {
            self.encoding = Some(Encoding {
                encoder: Encoder::start(self.sequence, &mut self.wire[self.framed..]),
                is_traffic: self.messages.is_empty(),
                done: 0,
            });
        }
    }
}
