//! A frame is a sequence number, a message and their CRC-32, in COBS, and then a zero byte.
//!
//! Both directions work in instalments, since the board must look at the line in between. COBS is
//! written out here, since the `cobs` crate takes 85 cycles a byte for that on a Cortex-M0+.

use crc::{CRC_32_ISO_HDLC, Crc, Digest};
use serde::Serialize;

use super::message::MAX_MESSAGE;

static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);
/// The CRC of any bytes that end in their own CRC.
const RESIDUE: u32 = 0x2144_DF1C;
const CRC_LEN: usize = 4;
const MAX_CONTENT: usize = 1 + MAX_MESSAGE + CRC_LEN;
/// COBS cuts the bytes into blocks, at each zero and after 254 others. A block starts with a code:
/// its length, with the code. Each but a full one and the last stands for a zero at its end.
const FULL_BLOCK: u8 = 0xFF;
/// The longest frame on the wire. COBS adds a byte, and another after each 254.
pub const MAX_WIRE: usize = MAX_CONTENT + 3;

/// Writes one frame into a buffer of [`MAX_WIRE`] bytes, which must be the same in every call.
pub(crate) struct Encoder {
    /// Where the open block starts.
    code_at: usize,
    crc: Digest<'static, u32>,
    length: usize,
}

/// Finds frames in a stream. It never panics, whatever it is given.
#[repr(C)] // This puts the content on a word, and with it the inputs of a long snapshot.
pub struct Decoder {
    /// The open block's code; 0 between frames.
    code: u8,
    /// How many of its bytes are still to come.
    left: u8,
    /// It drops the rest of a frame that was too long.
    skipping: bool,
    crc: Digest<'static, u32>,
    length: usize,
    message_end: usize,
    content: [u8; MAX_CONTENT],
}

/// Bytes that are no frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Garbled;

/// A frame's sequence number and message.
type Decoded<'a> = Result<(u8, &'a [u8]), Garbled>;

/// The frame for `message`, in `wire`; `None` if the message is too long.
pub fn encode<'a>(
    sequence: u8,
    message: &impl Serialize,
    wire: &'a mut [u8; MAX_WIRE],
) -> Option<&'a [u8]> {
    let mut bytes = [0; MAX_MESSAGE];
    let bytes = postcard::to_slice(message, &mut bytes).ok()?;
    let mut encoder = Encoder::start(sequence, wire);
    encoder.push(bytes, wire);
    let length = encoder.finish(wire);
    Some(&wire[..length])
}

impl Encoder {
    pub(crate) fn start(sequence: u8, wire: &mut [u8]) -> Self {
        let mut encoder = Self {
            code_at: 0,
            crc: CRC.digest(),
            length: 1,
        };
        encoder.push(&[sequence], wire);
        encoder
    }

    pub(crate) fn push(&mut self, bytes: &[u8], wire: &mut [u8]) {
        add_to_crc(&mut self.crc, bytes);
        let mut length = self.length;
        let mut code_at = self.code_at;
        for &byte in bytes {
            if byte != 0 {
                wire[length] = byte;
                length += 1;
            }
            if byte == 0 || length - code_at == FULL_BLOCK.into() {
                wire[code_at] = (length - code_at) as u8;
                code_at = length;
                length += 1;
            }
        }
        self.length = length;
        self.code_at = code_at;
    }

    /// Returns the frame's length.
    pub(crate) fn finish(mut self, wire: &mut [u8]) -> usize {
        self.push(&self.crc.clone().finalize().to_le_bytes(), wire);
        wire[self.code_at] = (self.length - self.code_at) as u8;
        wire[self.length] = 0;
        self.length + 1
    }
}

impl Default for Decoder {
    fn default() -> Self {
        Self {
            code: 0,
            left: 0,
            crc: CRC.digest(),
            length: 0,
            message_end: 1,
            skipping: false,
            content: [0; MAX_CONTENT],
        }
    }
}

impl Decoder {
    /// Takes bytes off the front of `bytes`, until they end or a frame does.
    pub fn pull(&mut self, bytes: &mut &[u8]) -> Option<Decoded<'_>> {
        let start = self.length;
        let end = self.unstuff(bytes);
        add_to_crc(&mut self.crc, &self.content[start..self.length]);
        let is_whole = end?.is_ok();

        let crc = core::mem::replace(&mut self.crc, CRC.digest());
        let length = core::mem::take(&mut self.length);
        self.code = 0;
        self.left = 0;
        if !is_whole || length <= CRC_LEN || crc.finalize() != RESIDUE {
            return Some(Err(Garbled));
        }
        self.message_end = length - CRC_LEN;
        Some(Ok(self.frame()))
    }

    /// The frame that [`pull`](Self::pull) has just given, again.
    pub(crate) fn frame(&self) -> (u8, &[u8]) {
        (self.content[0], &self.content[1..self.message_end])
    }

    /// Undoes COBS. Returns how the frame ended, if it did.
    #[inline(never)] // The loop needs every register.
    fn unstuff(&mut self, bytes: &mut &[u8]) -> Option<Result<(), Garbled>> {
        if self.skipping {
            let end = bytes.iter().position(|&byte| byte == 0);
            self.skipping = end.is_none();
            *bytes = &bytes[end.unwrap_or(bytes.len())..];
        }
        let mut rest = bytes.iter();
        let mut length = self.length;
        let mut left = self.left;
        let end = loop {
            let byte = match rest.next() {
                None => break None,
                Some(0) if self.code == 0 => continue,
                Some(0) if left == 0 => break Some(Ok(())),
                Some(0) => break Some(Err(Garbled)),
                Some(&byte) if left > 0 => {
                    left -= 1;
                    byte
                }
                Some(&code) => {
                    left = code - 1;
                    match core::mem::replace(&mut self.code, code) {
                        0 | FULL_BLOCK => continue,
                        _ => 0,
                    }
                }
            };
            let Some(place) = self.content.get_mut(length) else {
                self.skipping = true;
                break Some(Err(Garbled));
            };
            *place = byte;
            length += 1;
        };
        *bytes = rest.as_slice();
        self.length = length;
        self.left = left;
        end
    }
}

#[inline(never)] // The loop needs every register.
fn add_to_crc(crc: &mut Digest<'static, u32>, bytes: &[u8]) {
    crc.update(bytes);
}
