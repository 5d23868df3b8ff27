//! Messages that wait for the link, each in one piece, in a ring of bytes.

use crate::link::message::{FromBoard, MAX_MESSAGE};

/// A record starts on a word, with its message's length in two bytes.
const ALIGNMENT: usize = 4;
const LONGEST_LEAD: usize = 8;
pub(super) const MAX_RECORD: usize = (LONGEST_LEAD + MAX_MESSAGE).next_multiple_of(ALIGNMENT);

pub(super) struct Queue<'a> {
    memory: &'a mut [u8],
    /// Where in its record a message starts.
    lead: usize,
    read: usize,
    write: usize,
    /// The bytes that records take.
    used: usize,
}

impl<'a> Queue<'a> {
    pub(super) fn new(memory: &'a mut [u8], lead: usize) -> Self {
        Self {
            memory,
            lead,
            read: 0,
            write: 0,
            used: 0,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.used == 0
    }

    /// Whether any message fits with `spare` bytes left. A record's worth may lie unused at the ring's end.
    pub(super) fn has_room(&self, spare: usize) -> bool {
        self.used + 2 * MAX_RECORD + spare <= self.memory.len()
    }

    /// Adds `message`, if `spare` bytes are then left for others.
    pub(super) fn push(&mut self, message: &FromBoard<'_>, spare: usize) -> bool {
        if !self.has_room(spare) {
            return false;
        }
        let (header, body) = self.memory[self.write..][..MAX_RECORD].split_at_mut(self.lead);
        let Ok(bytes) = postcard::to_slice(message, &mut body[..MAX_MESSAGE]) else {
            return false;
        };
        let length = bytes.len();
        header[..2].copy_from_slice(&(length as u16).to_le_bytes());
        self.used += self.record_len(length);
        self.write = self.after(self.write, length);
        true
    }

    /// The oldest message.
    pub(super) fn front(&self) -> Option<&[u8]> {
        if self.is_empty() {
            return None;
        }
        let record = &self.memory[self.read..];
        let length = u16::from_le_bytes([record[0], record[1]]);
        Some(&record[self.lead..][..length.into()])
    }

    pub(super) fn pop(&mut self) {
        if let Some(length) = self.front().map(<[u8]>::len) {
            self.used -= self.record_len(length);
            self.read = self.after(self.read, length);
        }
    }

    pub(super) fn clear(&mut self) {
        self.read = 0;
        self.write = 0;
        self.used = 0;
    }

    /// Where the next record starts: at the ring's start, if the longest would not fit before its end.
    fn after(&self, record: usize, length: usize) -> usize {
        let next = record + self.record_len(length);
        if next + MAX_RECORD > self.memory.len() {
            0
        } else {
            next
        }
    }

    fn record_len(&self, message_len: usize) -> usize {
        (self.lead + message_len).next_multiple_of(ALIGNMENT)
    }
}
