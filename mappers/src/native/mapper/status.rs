//! What the status page shows: a row for each point, and the lamps.

use busway_core::image::Quality;
use busway_core::mapper::{Lamp, Row, Status, View};

use super::NativeMapper;
use crate::field_bus::traffic_lamps;

impl NativeMapper {
    pub(super) fn describe(&self, view: &View<'_>) -> Status {
        let mut status = Status::default();
        status.rows = (0..self.entries.len())
            .map(|index| self.row(view, index))
            .collect();
        for scan in &self.scans {
            status.rows.extend(scan.engine.former_rows());
        }

        let is_any_bad = status.rows.iter().any(|row| row.quality == Quality::Bad);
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

    fn row(&self, view: &View<'_>, index: usize) -> Row {
        let point = &self.model.points[index];
        let entry = &self.entries[index];
        let (verb, side) = match point.write {
            Some(_) => ("write", "out"),
            None => ("read", "in"),
        };
        let registers = format!("{verb} {} {}", point.place(), point.kind);
        let offset = match &self.model.layout {
            Some(layout) => format!("{side} {}", layout.places[index].0),
            None => String::new(),
        };

        let mut row = Row::new(point.name.clone(), point.slave, registers, offset);
        row.bus = point.bus;
        row.quality = entry.quality(view.image);
        row.updated = entry.time(view.image);
        if row.updated.is_some() {
            let value = entry.value(view.image);
            row.value = format!("{value} {}", point.unit).trim_end().to_owned();
            row.number = value.number();
        }

        let entry = &self.scans[point.bus].engine.entries()[self.homes[index]];
        // The device may answer well, with what is no number.
        let unreadable = self
            .unreadable
            .get(&index)
            .filter(|own| own.failing_since.is_some() || entry.health.last_error.is_none());
        row.health = unreadable.unwrap_or(&entry.health).clone();
        row.owed_since = entry.owed_since();
        row
    }
}
