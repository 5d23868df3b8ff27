//! The 42 diagnostic bytes.

use busway_core::role::Failure;

pub(super) const LEN: usize = 42;

// An invalid parameter of the station: its byte and bit.
pub(super) const BAD_SILENCE: (usize, u8) = (1, 2);
pub(super) const BAD_RETRIES: (usize, u8) = (1, 3);
pub(super) const BAD_TIMEOUT: (usize, u8) = (1, 4);
pub(super) const BAD_SCAN_TIME: (usize, u8) = (1, 5);
pub(super) const BAD_PARITY: (usize, u8) = (1, 6);
pub(super) const BAD_BAUD_RATE: (usize, u8) = (1, 7);
pub(super) const BAD_ROUTE: (usize, u8) = (2, 7);

// An invalid parameter of a rule: its bit in the rule's byte.
pub(super) const BAD_ENABLED: u8 = 0;
pub(super) const BAD_ADDRESSING: u8 = 4;
pub(super) const BAD_TRIGGER: u8 = 5;
pub(super) const BAD_SLAVE: u8 = 6;
pub(super) const BAD_FUNCTION: u8 = 7;

/// The byte that sums up all rules.
const SUMMARY: usize = 3;

#[derive(Clone, Copy)]
pub(super) struct Diagnostics([u8; LEN]);

pub(super) fn rule_byte(number: usize) -> usize {
    SUMMARY + number
}

impl Default for Diagnostics {
    fn default() -> Self {
        let mut bytes = [0; LEN];
        bytes[0] = LEN as u8;
        Self(bytes)
    }
}

impl Diagnostics {
    pub(super) fn set(&mut self, byte: usize, bit: u8) {
        self.0[byte] |= 1 << bit;
    }

    pub(super) fn set_failure(&mut self, rule: usize, failure: Failure) {
        let (rule_bit, summary_bit) = match failure {
            Failure::Exception(_) => (1, 5),
            Failure::Timeout | Failure::Unavailable => (2, 6),
            _ => (3, 7),
        };
        self.set(rule_byte(rule), rule_bit);
        self.set(SUMMARY, summary_bit);
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// As a device block of the diagnosis. Byte 0 is that block's own length, which the bus adds.
    pub(super) fn block(&self) -> &[u8] {
        &self.0[1..]
    }

    pub(super) fn is_alarmed(&self) -> bool {
        self.block().iter().any(|&byte| byte != 0)
    }
}
