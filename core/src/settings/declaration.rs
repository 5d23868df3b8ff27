/// A key that a driver or a mapper takes. The runtime refuses other keys and wrong types.
#[derive(Debug, Clone, Copy)]
pub struct Setting {
    pub(crate) key: &'static str,
    pub(crate) kind: SettingKind,
    pub(crate) help: &'static str,
    pub(crate) required: bool,
}

/// What a setting holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SettingKind {
    /// Text, or a whole number taken as text.
    Text,
    /// A whole number.
    Integer,
    /// Any finite number.
    Number,
    /// `true` or `false`.
    Boolean,
    /// A path, resolved against the site file.
    Path,
    /// The path of a device that no other bus may use.
    Port,
    /// A list of texts.
    List,
}

impl Setting {
    /// A setting that may be left out.
    pub const fn optional(key: &'static str, kind: SettingKind, help: &'static str) -> Self {
        Self {
            key,
            kind,
            help,
            required: false,
        }
    }

    /// A setting that every bus must have.
    pub const fn required(key: &'static str, kind: SettingKind, help: &'static str) -> Self {
        Self {
            key,
            kind,
            help,
            required: true,
        }
    }
}
