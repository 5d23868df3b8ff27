//! The link between the host and the board: messages, and the frames that carry them.

pub(crate) mod frame;
pub(crate) mod message;
