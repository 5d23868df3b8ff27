//! The bundled PROFIBUS driver, as a plugin.

#![forbid(unsafe_code)]

busway_core::export_drivers!(cyclic_device: busway_profibus::DpSlave);
