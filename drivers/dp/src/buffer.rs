//! Bytes that stay in their place.

use core::ops::Deref;

/// The most bytes of inputs, outputs, parameters or configuration that a station has.
pub const MAX_DATA: usize = 244;
/// The most bytes of device diagnosis: a block of 63, less its length byte.
pub const MAX_DIAGNOSIS: usize = 62;

/// Up to `N` bytes. They start on a word, so that a small CPU can copy and compare whole words.
/// It is not `Clone`: [`set`](Self::set) copies only the bytes that are in use.
#[repr(C, align(4))]
pub struct Buffer<const N: usize = MAX_DATA> {
    bytes: [u8; N],
    length: usize,
}

/// The longest data, all zeros.
pub(crate) static ZEROS: Buffer = Buffer {
    bytes: [0; MAX_DATA],
    length: MAX_DATA,
};

impl<const N: usize> Buffer<N> {
    /// One with no bytes.
    pub const EMPTY: Self = Self {
        bytes: [0; N],
        length: 0,
    };

    /// Replaces its bytes. Those past `N` are cut off.
    pub fn set(&mut self, bytes: &[u8]) {
        self.length = bytes.len().min(N);
        self.bytes[..self.length].copy_from_slice(&bytes[..self.length]);
    }

    /// Takes all bytes out.
    pub fn clear(&mut self) {
        self.length = 0;
    }
}

impl<const N: usize> Deref for Buffer<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}
