//! The bundled PROFIBUS drivers, as a plugin.

#![forbid(unsafe_code)]

use busway_profibus::{DpCoprocessor, DpSlave};

busway_core::export_drivers!(cyclic_device: DpSlave, cyclic_device: DpCoprocessor);
