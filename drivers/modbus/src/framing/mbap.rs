//! The header of Modbus TCP: transaction, protocol 0, length, and unit.

use busway_core::role::Failure;

use super::{Frame, Piece};
use crate::pdu::{Length, reply_length};

pub(crate) const MAX_FRAME: usize = 260;
const HEADER: usize = 6;

pub(super) fn encode(slave: u8, transaction: u16, pdu: &[u8]) -> Vec<u8> {
    [
        &transaction.to_be_bytes()[..],
        &[0, 0],
        &(pdu.len() as u16 + 1).to_be_bytes(),
        &[slave],
        pdu,
    ]
    .concat()
}

/// Splits a stream into frames. After a bad header it cannot find the next one, and the connection
/// must be closed.
#[derive(Default)]
pub(crate) struct Reader {
    bytes: Vec<u8>,
    lost: bool,
}

impl Reader {
    pub(crate) fn push(&mut self, bytes: &[u8]) {
        if !self.lost {
            self.bytes.extend(bytes);
        }
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.lost
    }

    pub(crate) fn held(&self) -> usize {
        self.bytes.len()
    }

    /// Drops what is held.
    pub(crate) fn take_all(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.bytes)
    }

    /// The next reply. Its function tells its length too, and with `mends_length` that one counts.
    pub(crate) fn pop_reply(&mut self, mends_length: bool) -> Option<Piece> {
        let (&[_, _, 0, 0, high, low, _], pdu) = self.bytes.split_first_chunk()? else {
            return self.pop();
        };
        match reply_length(pdu) {
            Length::Known(own) if usize::from(u16::from_be_bytes([high, low])) != own + 1 => {
                if !mends_length {
                    self.lost = true;
                    return Some(Piece::Broken(Failure::WrongLength, self.take_all()));
                }
                self.take_frame(own + 1)
            }
            Length::NotYet if mends_length => None,
            _ => self.pop(),
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Piece> {
        let &[_, _, 0, 0, 0, length @ 2..=254] = self.bytes.first_chunk::<HEADER>()? else {
            self.lost = true;
            return Some(Piece::Broken(Failure::BadReply, self.take_all()));
        };
        self.take_frame(length.into())
    }

    /// The frame with `length` bytes after its header, once it is whole.
    fn take_frame(&mut self, length: usize) -> Option<Piece> {
        let bytes = self.bytes.get(..HEADER + length)?.to_vec();
        self.bytes.drain(..bytes.len());
        let frame = Frame {
            slave: bytes[HEADER],
            transaction: u16::from_be_bytes([bytes[0], bytes[1]]),
            pdu: bytes[HEADER + 1..].to_vec(),
        };
        Some(Piece::Frame(frame, bytes))
    }
}
