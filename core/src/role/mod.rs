//! What passes between drivers and mappers, in the four roles.
//!
//! | Role | Does | Speaks in |
//! |---|---|---|
//! | Cyclic device | Exchanges data with a controller | [`Station`], [`Snapshot`], [`Report`] |
//! | Client | Reads and writes field devices | [`Request`], [`Reply`] |
//! | Server | Offers data to a foreign master | [`Listener`], [`Access`], [`Reply`] |
//! | Subscriber | Follows the points of gateways | [`Point`](crate::image::Point), [`Change`](crate::image::Change), [`WriteRefusal`] |

mod access;
mod cyclic;
mod line;
mod pending;
mod transaction;

pub use access::{Access, AccessError, Area, Function};
pub use cyclic::{
    Departure, Identity, MAX_DATA, MAX_DIAGNOSIS, Report, Snapshot, Station, StationAddress,
    Verdict,
};
pub use line::{Line, Mode, Parity};
pub use pending::{PendingReply, WriteRefusal};
pub use transaction::{Failure, IfBlocked, Listener, Reply, Request};

/// What a driver does for a gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A device under a controller, such as a PROFIBUS DP slave.
    CyclicDevice,
    /// Runs transactions on field devices, such as a Modbus master.
    Client,
    /// Answers a foreign master, such as a Modbus slave.
    Server,
    /// Follows the points of gateways, such as a logger or an MQTT client.
    Subscriber,
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::CyclicDevice => "cyclic device",
            Self::Client => "client",
            Self::Server => "server",
            Self::Subscriber => "subscriber",
        })
    }
}
