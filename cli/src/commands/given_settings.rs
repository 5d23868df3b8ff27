//! A bus's settings from `--set KEY=VALUE`.

use std::path::Path;

use busway_core::config::Table;
use busway_core::driver::SettingKind;
use busway_core::internal::LoadedDriver;
use busway_serial::internal::Pty;

use crate::failure::Failure;

/// Each key and its value. One of `drivers` must have the key.
pub(super) fn pairs<'a>(
    given: &'a [String],
    drivers: &[LoadedDriver],
) -> Result<Vec<(&'a str, &'a str)>, Failure> {
    let is_declared = |key: &str| {
        let mut settings = drivers.iter().flat_map(|driver| &driver.settings);
        settings.any(|setting| setting.key == key)
    };
    let split = |pair: &'a String| {
        let found = pair.split_once('=').filter(|(key, _)| is_declared(key));
        found.ok_or_else(|| Failure::usage(format!("--set {pair}: expected KEY=VALUE, with a key that `busway drivers` lists for the driver")))
    };
    given.iter().map(split).collect()
}

/// The given settings as a bus's table. With `ptys`, each port that is left out gets a new one.
pub(super) fn settings(
    driver: &LoadedDriver,
    given: &[(&str, &str)],
    mut ptys: Option<&mut Vec<Pty>>,
) -> Result<Table, Failure> {
    let mut text = String::new();
    for setting in &driver.settings {
        let mut value = given
            .iter()
            .find(|(key, _)| *key == setting.key)
            .map(|&(_, value)| value.to_owned());
        if let (None, SettingKind::Port, Some(ptys)) = (&value, setting.kind, ptys.as_deref_mut()) {
            ptys.push(Pty::open()?);
            value = ptys.last().map(|pty| pty.path().display().to_string());
        }
        let Some(value) = value else { continue };
        // A JSON string is a TOML string too.
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        let bare = matches!(
            setting.kind,
            SettingKind::Integer | SettingKind::Number | SettingKind::Boolean
        );
        text += &format!(
            "{} = {}\n",
            quoted(&setting.key),
            if bare { value } else { quoted(&value) }
        );
    }
    Ok(Table::parse(Path::new("--set"), &text)?)
}
