//! What every profile says about its field buses.

use busway_core::config::{ConfigError, Node};
use busway_core::mapper::{FieldBus, Lamp, View};
use busway_core::role::Role;

/// The error for a `bus`, named at `node`, whose driver lacks the `needed` role.
pub(crate) fn wrong_role(node: &Node, bus: &FieldBus, needed: Role) -> ConfigError {
    let plugin = match bus.settings.get("plugin").map(Node::text) {
        Some(Ok(path)) => format!(" (plugin {path})"),
        _ => String::new(),
    };
    let example = if needed == Role::Client {
        "modbus-master"
    } else {
        "modbus-slave"
    };
    node.error(format!(
        "this profile needs a driver with the {needed} role, and that of bus `{}`{plugin} has the \
         {} role",
        bus.name, bus.role
    ))
    .help(format!("use a driver such as `{example}`"))
}

/// The lamps of the Modbus line, under the profile's names for sending and receiving.
pub(crate) fn traffic_lamps(view: &View<'_>, [tx, rx]: [&'static str; 2]) -> [Lamp; 2] {
    [
        Lamp::green(tx, view.sending.into(), "Sending on the field bus"),
        Lamp::green(rx, view.receiving.into(), "Receiving on the field bus"),
    ]
}
