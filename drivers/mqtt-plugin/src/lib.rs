//! The bundled MQTT driver, as a plugin.

#![forbid(unsafe_code)]

busway_core::export_drivers!(subscriber: busway_mqtt::Mqtt);
