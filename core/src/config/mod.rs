//! Reading what people write: TOML tables that remember their lines, and errors that point there.

pub(crate) mod code_page;
mod error;
mod table;
pub(crate) mod text;

pub use error::{ConfigError, did_you_mean};
pub use table::{Node, Table};
pub use text::decode;

pub(crate) use table::deserialize::Fault;
pub(crate) use text::read_limited;
