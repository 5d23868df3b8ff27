//! Modbus master and slave, over RTU, ASCII and TCP.
//!
//! `master` and `slave` each hold a state machine without I/O, and the shell that runs it. Clauses
//! cited are those of the Modbus Application Protocol 1.1b3 and Modbus over Serial Line 1.02.

#![forbid(unsafe_code)]

mod framing;
mod master;
mod meters;
mod pdu;
mod settings;
mod slave;

pub use master::driver::ModbusMaster;
pub use slave::driver::ModbusSlave;

/// What the `busway` binary and its tests need. Not part of the API: it changes freely.
#[doc(hidden)]
pub mod internal {
    pub use crate::framing::{Frame, Framing, Note, Piece, Timing};
    pub use crate::master::Master;
    pub use crate::master::header::Field;
    pub use crate::master::session::{Action, Session};
    pub use crate::pdu::{decode_reply, decode_request, encode_reply, encode_request};
    pub use crate::settings::PARITIES;
    pub use crate::slave::Slave;
    pub use crate::slave::listener::Listener;
}
