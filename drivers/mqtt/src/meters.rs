//! The driver's metrics. Each exists at zero before its first event.

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};

use crate::commands::OUTCOMES;

pub(crate) struct Meters {
    pub(crate) delivered: Counter,
    pub(crate) waiting: Gauge,
    pub(crate) dropped_for_room: Counter,
    pub(crate) refused_by_broker: Counter,
    pub(crate) dropped_with_point: Counter,
    pub(crate) dropped_at_stop: Counter,
    commands: [Counter; OUTCOMES.len()],
}

impl Meters {
    pub(crate) fn new(bus: &str) -> Self {
        describe_counter!(
            "busway_mqtt_delivered_total",
            "Changes that the broker is known to have."
        );
        describe_gauge!(
            "busway_mqtt_waiting",
            "Changes that the broker is not known to have yet."
        );
        describe_counter!(
            "busway_mqtt_dropped_total",
            "Changes that will never reach the broker."
        );
        describe_counter!(
            "busway_mqtt_commands_total",
            "Commands from the broker, by their outcome."
        );
        let dropped = |reason: &'static str| counter!("busway_mqtt_dropped_total", "bus" => bus.to_owned(), "reason" => reason);
        let commands = |outcome: &'static str| counter!("busway_mqtt_commands_total", "bus" => bus.to_owned(), "outcome" => outcome);
        Self {
            delivered: counter!("busway_mqtt_delivered_total", "bus" => bus.to_owned()),
            waiting: gauge!("busway_mqtt_waiting", "bus" => bus.to_owned()),
            dropped_for_room: dropped("buffer_full"),
            refused_by_broker: dropped("refused"),
            dropped_with_point: dropped("point_removed"),
            dropped_at_stop: dropped("bus_stopped"),
            commands: OUTCOMES.map(commands),
        }
    }

    pub(crate) fn count_command(&self, outcome: &str) {
        if let Some(index) = OUTCOMES.iter().position(|known| *known == outcome) {
            self.commands[index].increment(1);
        }
    }
}
