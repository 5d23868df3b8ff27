//! What devices are known to hold because they have acknowledged it, whichever rule wrote it.

use std::collections::BTreeMap;

use busway_core::role::Area;

use super::alias_map::Extent;

/// By slave, area and address, a register or a bit.
#[derive(Default)]
pub(super) struct Written(BTreeMap<(u8, Area, usize), u16>);

impl Written {
    /// Notes that `data` was acknowledged for `extent`.
    pub(super) fn remember(&mut self, extent: &Extent, data: &[u8]) {
        for (index, address) in extent.range.clone().enumerate() {
            let value = if extent.area.holds_bits() {
                u16::from(data[index / 8] >> (index % 8) & 1)
            } else {
                u16::from_be_bytes([data[2 * index], data[2 * index + 1]])
            };
            self.0.insert((extent.slave, extent.area, address), value);
        }
    }

    pub(super) fn forget(&mut self, extent: &Extent) {
        self.0.retain(|&(slave, area, address), _| {
            !extent.reaches(slave, area, address..address + 1)
        });
    }

    /// The data of `extent`, as on the line, if all of it is known.
    pub(super) fn data(&self, extent: &Extent) -> Option<Vec<u8>> {
        let mut data = Vec::new();
        for (index, address) in extent.range.clone().enumerate() {
            let value = *self.0.get(&(extent.slave, extent.area, address))?;
            if extent.area.holds_bits() {
                data.resize(index / 8 + 1, 0);
                data[index / 8] |= (value as u8) << (index % 8);
            } else {
                data.extend(value.to_be_bytes());
            }
        }
        Some(data)
    }
}
