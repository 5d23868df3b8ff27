use crate::settings::Setting;

/// What `busway drivers` says of a driver.
#[derive(Debug, Clone)]
pub struct Info {
    pub(crate) name: &'static str,
    pub(crate) version: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) settings: Vec<Setting>,
    pub(crate) asic_timing: bool,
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
