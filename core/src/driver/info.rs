/// What `busway drivers` says of a driver.
#[derive(Debug, Clone)]
pub struct Info {
    pub(crate) name: &'static str,
    pub(crate) version: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) settings: Vec<Setting>,
    pub(crate) asic_timing: bool,
}

/// A key that a bus of this driver may have. The runtime refuses other keys and wrong types.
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

impl Info {
    /// A driver that a site names with `driver = "name"`.
    pub fn new(name: &'static str, version: &'static str, summary: &'static str) -> Self {
        Self {
            name,
            version,
            summary,
            settings: Vec::new(),
            asic_timing: false,
        }
    }

    /// Adds settings.
    #[must_use]
    pub fn with(mut self, settings: &[Setting]) -> Self {
        self.settings.extend(settings);
        self
    }

    /// Says that this cyclic device replies as quickly as a PROFIBUS ASIC, at every rate. Its
    /// gateways' own GSDs then promise that, and `busway check` asks for no longer slot time.
    #[must_use]
    pub fn with_asic_timing(mut self) -> Self {
        self.asic_timing = true;
        self
    }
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
