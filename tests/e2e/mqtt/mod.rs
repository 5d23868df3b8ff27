//! The `mqtt` driver, against mosquitto, its own clients and pysparkplug.

mod access;
mod commands;
mod outage;
mod sparkplug;
mod values;

use rig::broker::Broker;
use rig::device::Devices;
use rig::gateway::{Drivers, Gateway, Site};

/// One input and two outputs of slave 1. `level` holds 1000 until a test changes it.
const POINTS: &str = "point = [
    { name = 'level', slave = 1, address = 'holding:0', type = 'u16', scale = 0.1, unit = 'm', period = '20ms' },
    { name = 'speed', slave = 1, address = 'holding:10', type = 'u16', access = 'write' },
    { name = 'start', slave = 1, address = 'holding:11', type = 'u16', access = 'write' },
]";

/// A gateway `g` without a PLC, which takes commands from the bus `broker`.
fn tables(bus: &str) -> String {
    format!(
        "{bus}\n[bus.field]\ndriver = \"modbus-master\"\nport = 'field'\n\
         [gateway.g]\nprofile = 'native'\nfield = 'field'\npublish = 'broker'\npublish_writes = true\n{POINTS}\n"
    )
}

struct Plant {
    site: Site,
    devices: Devices,
}

impl Plant {
    /// `more` continues the broker's bus.
    fn new(drivers: Drivers, broker: &Broker, more: &str) -> Self {
        let site = Site::new(drivers, &tables(&(broker.bus() + more)));
        let devices = Devices::plug(&site.path("field"));
        Self { site, devices }
    }

    /// Returns once the broker has a value, and so has had the subscriptions before it.
    fn run(&self) -> Gateway {
        let gateway = self.site.run();
        gateway.wait_for_metric(&["busway_mqtt_delivered_total"], 1.0);
        gateway
    }

    fn set_level(&self, raw: u16) {
        self.devices.state().registers.insert((1, 0), raw);
    }

    /// Returns once busway has read the new value.
    fn set_level_and_wait(&self, raw: u16) {
        self.set_level(raw);
        let requests = self.devices.state().requests;
        rig::wait_until("two reads", || {
            self.devices.state().requests >= requests + 2
        });
    }

    fn writes(&self) -> Vec<(u8, u16, u16)> {
        self.devices.state().writes.clone()
    }
}
