//! Settings as a struct, through serde. See [`settings!`](crate::settings!).

mod declaration;

use std::path::PathBuf;

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};

pub use declaration::{Setting, SettingKind};

use crate::config::{Fault, Table};
use crate::role::{Mode, Parity};

/// Declares a struct that holds the settings of a driver or a mapper.
///
/// Each field is a key, and its doc comment is the help that `busway drivers` prints. A key may be
/// left out if its field is an `Option`. A mistake is shown at its line, with a suggestion.
///
/// ```
/// use busway_core::driver::{Bus, Driver, Error, Info};
/// use busway_core::settings::{Settings, Within};
///
/// busway_core::settings! {
///     struct Logger {
///         /// the file to write
///         file: std::path::PathBuf,
///         /// how many old files to keep (default 3)
///         keep: Option<Within<u8, 0, 99>>,
///     }
/// }
///
/// impl Driver for Logger {
///     fn info() -> Info {
///         Info::new("logger", "1.0", "A logger").with(Self::DECLARED)
///     }
///
///     fn new(bus: Bus) -> Result<Self, Error> {
///         bus.settings()
///     }
/// }
/// ```
///
/// A mapper uses [`MapperKind::with_settings`](crate::mapper::MapperKind::with_settings) and
/// [`Setup::read`](crate::mapper::Setup::read).
#[macro_export]
macro_rules! settings {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident {
            $($(#[doc = $help:literal])* $field_visibility:vis $field:ident: $type:ty),* $(,)?
        }
    ) => {
        $(#[$attribute])*
        #[derive($crate::serde::Deserialize)]
        #[serde(crate = "busway_core::serde")]
        $visibility struct $name {
            $($(#[doc = $help])* $field_visibility $field: $type),*
        }

        impl $crate::settings::Settings for $name {
            const DECLARED: &'static [$crate::settings::Setting] = &[$({
                let kind = <$type as $crate::settings::SettingType>::KIND;
                let help = concat!($($help),*).trim_ascii();
                if <$type as $crate::settings::SettingType>::IS_REQUIRED {
                    $crate::settings::Setting::required(stringify!($field), kind, help)
                } else {
                    $crate::settings::Setting::optional(stringify!($field), kind, help)
                }
            }),*];
        }
    };
}

/// A struct of settings. [`settings!`](crate::settings!) implements it.
pub trait Settings: DeserializeOwned {
    /// Its keys.
    const DECLARED: &'static [Setting];
}

/// The type of one setting. For an enum of your own, derive `Deserialize` and implement this with
/// nothing in it; its names then match in any letter case.
pub trait SettingType: DeserializeOwned {
    /// How it is written in the site file.
    const KIND: SettingKind = SettingKind::Text;
    /// Whether it must be there.
    const IS_REQUIRED: bool = true;
}

/// A whole number from `LEAST` to `MOST`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Within<T, const LEAST: i64, const MOST: i64>(pub T);

/// The path of a device that no other bus may use.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
pub struct Port(pub PathBuf);

impl<'de, T: TryFrom<i64>, const LEAST: i64, const MOST: i64> Deserialize<'de>
    for Within<T, LEAST, MOST>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = Some(i64::deserialize(deserializer)?)
            .filter(|number| (LEAST..=MOST).contains(number))
            .and_then(|number| T::try_from(number).ok());
        number
            .map(Self)
            .ok_or_else(|| D::Error::custom(format!("expected {LEAST} to {MOST}")))
    }
}

impl<T: TryFrom<i64>, const LEAST: i64, const MOST: i64> SettingType for Within<T, LEAST, MOST> {
    const KIND: SettingKind = SettingKind::Integer;
}

impl<T: SettingType> SettingType for Option<T> {
    const KIND: SettingKind = T::KIND;
    const IS_REQUIRED: bool = false;
}

impl<T: DeserializeOwned> SettingType for Vec<T> {
    const KIND: SettingKind = SettingKind::List;
}

macro_rules! setting_types {
    ($($kind:ident: $($type:ty),*;)*) => {$($(
        impl SettingType for $type {
            const KIND: SettingKind = SettingKind::$kind;
        }
    )*)*};
}

setting_types! {
    Text: String, Parity, Mode;
    Integer: u8, u16, u32, u64, usize, i8, i16, i32, i64;
    Number: f64;
    Boolean: bool;
    Path: PathBuf;
    Port: Port;
}

/// Reads the keys that `T` declares. The table's other keys are someone else's.
pub(crate) fn read<T: Settings>(table: &Table) -> Result<T, Fault> {
    let mut nodes = Vec::new();
    for setting in T::DECLARED {
        let Some(node) = table.get(setting.key) else {
            continue;
        };
        nodes.push(match setting.kind {
            SettingKind::Path | SettingKind::Port => node.with_whole_path()?,
            _ => node.clone(),
        });
    }
    Table::deserialize(&nodes)
}

/// Reads `T` from the texts that cross the ABI. `items` gives those of a key.
pub(crate) fn read_texts<T: Settings>(items: impl Fn(&str) -> Vec<String>) -> Result<T, Fault> {
    let given = T::DECLARED
        .iter()
        .map(|setting| (setting.key, items(setting.key)));
    read(&Table::of_texts(given))
}

#[cfg(test)]
mod tests;
