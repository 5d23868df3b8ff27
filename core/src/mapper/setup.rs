use std::cell::RefCell;
use std::hash::{DefaultHasher, Hash};
use std::path::PathBuf;

use super::Blueprint;
use crate::config::{ConfigError, Node, Table, read_limited};
use crate::role::{Line, Role, StationAddress};
use crate::settings::{self, Setting, Settings};

/// A mapper that a profile can name.
#[derive(Debug, Clone, Copy)]
pub struct MapperKind {
    pub(crate) name: &'static str,
    keys: &'static [&'static str],
    settings: &'static [Setting],
    pub(crate) prepare: Prepare,
}

type Prepare = fn(&Setup<'_>) -> Result<Box<dyn Blueprint>, ConfigError>;

/// One gateway of a site file, with what the runtime has already read from it.
pub struct Setup<'a> {
    /// The gateway's name.
    pub name: &'a str,
    /// Its table in the site file.
    pub settings: &'a Table,
    /// Its profile file.
    pub profile: &'a Table,
    /// Its station address, if it has a controller.
    pub address: Option<StationAddress>,
    /// Whether its controller's driver replies as quickly as a PROFIBUS ASIC.
    pub asic_timing: bool,
    /// Its `field` buses in order, then its `serve` bus.
    pub buses: &'a [FieldBus],
    /// What automatic writes do without real outputs.
    pub safe_state: SafeState,
    /// Whether its subscribers may write. A mapper refuses that beside a controller's outputs.
    pub publish_writes: bool,
    pub(crate) fingerprint: RefCell<DefaultHasher>,
}

/// A field bus of a gateway. Other gateways may use a client's bus too.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct FieldBus {
    /// Its name in the site file.
    pub name: String,
    /// What its driver does.
    pub role: Role,
    /// Its own line settings, if it is a serial line.
    pub line: Option<Line>,
    /// Whether its driver sends [`Access::OTHER`](crate::role::Access::OTHER), or relays.
    pub any_function: bool,
    /// Its table in the site file.
    pub settings: Table,
}

/// What automatic writes do while the controller is in Clear or lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SafeState {
    /// They write the value 0, or each point's safe value.
    Zero,
    /// They stop, and the devices keep the last values.
    Hold,
}

impl MapperKind {
    /// A mapper that adds `keys` to a gateway's table. `prepare` checks them, and opens no port.
    pub const fn new(name: &'static str, keys: &'static [&'static str], prepare: Prepare) -> Self {
        Self {
            name,
            keys,
            settings: &[],
            prepare,
        }
    }

    /// Adds the keys of a [`settings!`](crate::settings!) struct, for [`Setup::read`].
    #[must_use]
    pub const fn with_settings<T: Settings>(mut self) -> Self {
        self.settings = T::DECLARED;
        self
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &'static str> {
        let declared = self.settings.iter().map(|setting| setting.key);
        self.keys.iter().copied().chain(declared)
    }
}

impl Setup<'_> {
    /// The settings that `T` declares.
    pub fn read<T: Settings>(&self) -> Result<T, ConfigError> {
        settings::read(self.settings).map_err(|fault| fault.in_table(self.settings))
    }

    /// Reads the file that `node` names, of at most `limit` bytes. A reload restarts the gateway
    /// when a file read this way has changed.
    pub fn read_file(&self, node: &Node, limit: usize) -> Result<(PathBuf, Vec<u8>), ConfigError> {
        let path = node.path()?;
        let bytes = read_limited(&path, limit).map_err(|cause| {
            node.error(format!("{}: {cause}", path.display()))
                .help("a path is relative to the file that names it")
        })?;
        bytes.hash(&mut *self.fingerprint.borrow_mut());
        Ok((path, bytes))
    }
}
