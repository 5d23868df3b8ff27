//! What the status page shows: a row for each point, and the lamps.

use busway_core::image::Quality;
use busway_core::mapper::{Lamp, Row, Status, View};

use super::Gateway;
use crate::field_bus::traffic_lamps;

impl Gateway {
    pub(super) fn describe(&self, view: &View<'_>) -> Status {
        let mut status = Status::default();
        status.rows = (0..self.cells.len())
            .map(|index| self.row(view, index))
            .collect();
        for lane in &self.lanes {
            status.rows.extend(lane.engine.former_rows());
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
        let cell = &self.cells[index];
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
        row.quality = cell.quality(view.image);
        row.updated = cell.time(view.image);
        if row.updated.is_some() {
            let value = cell.value(view.image);
            row.value = format!("{value} {}", point.unit).trim_end().to_owned();
            row.number = value.number();
        }

        let entry = &self.lanes[point.bus].engine.entries()[self.homes[index]];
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
