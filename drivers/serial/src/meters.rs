//! The metrics that every serial line has.

use busway_core::role::Line;
use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};

/// The series of one bus.
pub struct LineMeters {
    /// Characters sent.
    pub sent: Counter,
    /// Characters received.
    pub received: Counter,
    character: Gauge,
}

impl LineMeters {
    /// The series for `bus`, whose line starts with these settings.
    pub fn new(bus: &str, line: Line) -> Self {
        describe_counter!("busway_line_bytes_total", "Characters on a serial line.");
        describe_gauge!(
            "busway_line_character_seconds",
            "Time that one character takes on a serial line."
        );
        let bytes = |direction: &'static str| {
            let labels = [("bus", bus.to_owned()), ("direction", direction.to_owned())];
            counter!("busway_line_bytes_total", &labels)
        };
        let meters = Self {
            sent: bytes("sent"),
            received: bytes("received"),
            character: gauge!("busway_line_character_seconds", "bus" => bus.to_owned()),
        };
        meters.set_line(line);
        meters
    }

    /// Notes the line's new settings.
    pub fn set_line(&self, line: Line) {
        self.character.set(line.characters(1));
    }
}
