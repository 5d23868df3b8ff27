//! What the status page shows: the lamps, and the writes that an earlier mapper left.

use busway_core::mapper::{Lamp, Status, View};

use super::NativeMapper;
use crate::field_bus::traffic_lamps;

impl NativeMapper {
    pub(super) fn describe(&self, view: &View<'_>) -> Status {
        let mut status = Status::default();
        for scan in &self.scans {
            status.rows.extend(scan.engine.former_rows());
        }

        let is_any_bad = self.is_bad.contains(&true) || !status.rows.is_empty();
        status
            .lamps
            .push(Lamp::green("RUN", true.into(), "Working"));
        if self.model.layout.is_some() {
            status.lamps.push(Lamp::red(
                "BF",
                (!view.exchanging).into(),
                "Not in data exchange",
            ));
        }
        status
            .lamps
            .push(Lamp::red("ERR", is_any_bad.into(), "Some point is bad"));
        status.lamps.extend(traffic_lamps(view, ["TX", "RX"]));

        if view.exchanging {
            status.parameters.clone_from(&self.signature_words);
        }
        status
    }
}
