//! Named, typed points: the register map that describes them, and their entries in the image.

pub(crate) mod alias_map;
pub(crate) mod aliases;
pub(crate) mod entry;
pub(crate) mod point;
pub(crate) mod register_map;
pub(crate) mod safe_value;
pub(crate) mod value;

mod address;
mod written;
