use std::time::{Duration, Instant};

use crate::image::{Image, WiringError, Writer};

/// What a mapper may touch during one call. The controller sees all its changes at once.
pub struct Context<'a> {
    /// The time. A mapper reads no clock.
    pub now: Instant,
    /// The gateway's process image. The runtime writes `controller.outputs` there.
    pub image: &'a mut Image,
    pub(crate) areas: &'a Areas,
    pub(crate) scans: &'a mut Vec<(Duration, bool)>,
    pub(crate) retries: &'a mut Vec<(usize, u8)>,
}

/// The entries that every gateway's image has.
pub(crate) struct Areas {
    pub(crate) inputs: Writer<Vec<u8>>,
    pub(crate) outputs: Writer<Vec<u8>>,
    pub(crate) diagnosis: Writer<Vec<u8>>,
    pub(crate) alarm: Writer<bool>,
}

impl Context<'_> {
    /// The bytes that the controller reads.
    pub fn inputs(&mut self) -> &mut Vec<u8> {
        self.image.update(&self.areas.inputs, self.now)
    }

    /// Sets the device diagnosis, and whether it tells of a fault.
    pub fn set_diagnosis(&mut self, bytes: &[u8], alarm: bool) {
        bytes.clone_into(self.image.update(&self.areas.diagnosis, self.now));
        *self.image.update(&self.areas.alarm, self.now) = alarm;
    }

    /// Records a finished scan, and whether it took longer than its period.
    pub fn record_scan(&mut self, duration: Duration, overran: bool) {
        self.scans.push((duration, overran));
    }

    /// Records that a request to `slave` is sent again.
    pub fn record_retry(&mut self, bus: usize, slave: u8) {
        self.retries.push((bus, slave));
    }
}

impl Areas {
    pub(crate) fn declare(image: &mut Image) -> Result<Self, WiringError> {
        Ok(Self {
            inputs: image.declare("controller.inputs")?,
            outputs: image.declare("controller.outputs")?,
            diagnosis: image.declare("controller.diagnosis")?,
            alarm: image.declare("controller.alarm")?,
        })
    }
}
