//! The reply to Slave_Diag, and whether the master has yet to read a change in it.

use arrayvec::ArrayVec;

use crate::buffer::{Buffer, MAX_DIAGNOSIS};
use crate::gateways::{Snapshot, Verdict};

// Byte 0.
const STATION_NOT_READY: u8 = 1 << 1;
pub(super) const CFG_FAULT: u8 = 1 << 2;
const EXT_DIAG: u8 = 1 << 3;
pub(super) const NOT_SUPPORTED: u8 = 1 << 4;
pub(super) const PRM_FAULT: u8 = 1 << 6;
// Byte 1.
const PRM_REQ: u8 = 1;
const ALWAYS_SET: u8 = 1 << 2;
const WATCHDOG_ON: u8 = 1 << 3;
const FREEZE_MODE: u8 = 1 << 4;
const SYNC_MODE: u8 = 1 << 5;
const NO_OWNER: u8 = 0xFF;

/// The six standard bytes, and a device block with its length byte.
pub(super) type Diagnosis = ArrayVec<u8, { 7 + MAX_DIAGNOSIS }>;

/// The station's own part of the diagnosis.
pub(super) struct Standard {
    pub(super) ident: u16,
    pub(super) owner: Option<u8>,
    pub(super) faults: u8,
    pub(super) ready: bool,
    pub(super) watchdog: bool,
    pub(super) frozen: bool,
    pub(super) synced: bool,
}

/// The device's part as last seen.
pub(super) struct Changes {
    seen: Buffer<MAX_DIAGNOSIS>,
    alarm: bool,
    pub(super) unread: bool,
}

impl Standard {
    /// Appends the whole diagnosis to `bytes`.
    pub(super) fn encode(&self, snapshot: &Snapshot, bytes: &mut Diagnosis) {
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        // Until the verdict, the device's part still tells of the parameters before.
        let current = snapshot.verdict != Verdict::Pending;
        let [ident_high, ident_low] = self.ident.to_be_bytes();
        // There is room for the longest.
        let _ = bytes.try_extend_from_slice(&[
            self.faults
                | flag(!self.ready, STATION_NOT_READY)
                | flag(current && snapshot.alarm, EXT_DIAG),
            ALWAYS_SET
                | flag(self.owner.is_none(), PRM_REQ)
                | flag(self.watchdog, WATCHDOG_ON)
                | flag(self.frozen, FREEZE_MODE)
                | flag(self.synced, SYNC_MODE),
            0,
            self.owner.unwrap_or(NO_OWNER),
            ident_high,
            ident_low,
        ]);
        if current && !snapshot.diagnosis.is_empty() {
            bytes.push(snapshot.diagnosis.len() as u8 + 1);
            let _ = bytes.try_extend_from_slice(&snapshot.diagnosis);
        }
    }
}

impl Changes {
    pub(super) const NONE: Self = Self {
        seen: Buffer::EMPTY,
        alarm: false,
        unread: false,
    };

    pub(super) fn forget(&mut self) {
        self.seen.clear();
        self.alarm = false;
        self.unread = false;
    }

    pub(super) fn observe(&mut self, snapshot: &Snapshot) {
        if *self.seen != *snapshot.diagnosis || self.alarm != snapshot.alarm {
            self.seen.set(&snapshot.diagnosis);
            self.alarm = snapshot.alarm;
            self.unread = true;
        }
    }
}
