//! Reads, checks, writes and decodes by PROFIBUS GSD files.
//!
//! A GSD describes a DP slave: its ident number, its modules, and where each parameter lies in
//! the bytes that a master sends. [`Gsd::parse`] reads one, [`Gsd::to_text`] writes one, [`lint`]
//! applies the rules of engineering tools, and [`Gsd::readings`] recovers the module list from
//! what a master sent.
//!
//! ```
//! let gsd = busway_gsd::Gsd::parse(br#"
//!     #Profibus_DP
//!     Ident_Number = 0x1234
//!     Modular_Station = 1
//!     ExtUserPrmData = 1 "Starting Address"
//!     Unsigned16 0 0-9999
//!     EndExtUserPrmData
//!     Module = "Read 1 Word" 0x50
//!     Ext_Module_Prm_Data_Len = 2
//!     Ext_User_Prm_Data_Ref(0) = 1
//!     EndModule
//! "#)?;
//!
//! let parameters = [0x00, 0x07, 0x01, 0x00];
//! let readings = gsd.readings(&[0x50, 0x50], &parameters, 2)?;
//! let second = &readings[0][1];
//! let address = &gsd.modules[second.module].parameters.fields[0];
//! assert_eq!(address.read(&parameters[second.parameters.clone()]), Some(256));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod identifiers;
mod layout;
mod lint;
mod mismatch;
mod read;
mod readings;
mod station;
mod write;

pub use identifiers::DataLengths;
pub use layout::{Allowed, DataType, Field, Layout};
pub use lint::{Finding, lint};
pub use mismatch::Mismatch;
pub use read::{MAX_FILE_SIZE, ReadError};
pub use readings::Slot;
pub use station::{Gsd, Module, Rate};
