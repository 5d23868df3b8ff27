//! The bundled Modbus drivers, as a plugin.

#![forbid(unsafe_code)]

busway_core::export_drivers!(client: busway_modbus::ModbusMaster, server: busway_modbus::ModbusSlave);
