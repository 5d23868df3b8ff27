//! A bus's settings, from the site file's types to the text that crosses the ABI.

use std::collections::BTreeMap;
use std::ffi::CString;

use crate::config::{ConfigError, Node, Table};
use crate::driver::SettingKind;
use crate::plugin::loader::LoadedSetting;
use crate::plugin::settings::Settings;

/// The longest value, in bytes.
const MAX_VALUE: usize = 4000;

pub(super) fn read(
    bus: &str,
    table: &Table,
    declared: &[LoadedSetting],
) -> Result<&'static Settings, ConfigError> {
    let mut values = BTreeMap::new();
    for setting in declared {
        let node =
            match setting.required {
                true => Some(table.require(&setting.key).map_err(|error| {
                    error.help(format!("add `{}`: {}", setting.key, setting.help))
                })?),
                false => table.get(&setting.key),
            };
        if let Some(node) = node {
            let items = if setting.kind == SettingKind::List {
                node.items()
            } else {
                std::slice::from_ref(node)
            };
            if items.is_empty() {
                return Err(node
                    .error(format!("`{}` is an empty list", setting.key))
                    .help("give it an item, or leave it out"));
            }
            values.insert(
                setting.key.clone(),
                items
                    .iter()
                    .map(|item| text(item, setting.kind))
                    .collect::<Result<_, _>>()?,
            );
        }
    }
    Ok(Settings {
        bus: CString::new(bus).unwrap_or_default(),
        values,
    }
    .keep())
}

fn text(node: &Node, kind: SettingKind) -> Result<CString, ConfigError> {
    let text = match kind {
        SettingKind::Text | SettingKind::List if node.is_integer() => node.scalar()?,
        SettingKind::Text | SettingKind::List => node.text()?.to_owned(),
        SettingKind::Integer if node.is_integer() => node.integer(i64::MIN..=i64::MAX)?.to_string(),
        SettingKind::Integer => return Err(node.mismatch("a whole number, without quotes")),
        SettingKind::Number if node.is_number() => node.scalar()?,
        SettingKind::Number => return Err(node.mismatch("a number, without quotes")),
        SettingKind::Boolean => node.boolean()?.to_string(),
        SettingKind::Path | SettingKind::Port => node.path()?.to_string_lossy().into_owned(),
    };
    let value = CString::new(text)
        .ok()
        .filter(|value| value.count_bytes() <= MAX_VALUE);
    value.ok_or_else(|| {
        node.error(format!(
            "`{}` has a zero byte, or more than {MAX_VALUE} bytes",
            node.key()
        ))
    })
}

/// Values that the runtime lets through for `kind`, and that a careless driver trips over.
pub(crate) fn awkward_values(kind: SettingKind) -> Vec<String> {
    match kind {
        SettingKind::Integer | SettingKind::Number => {
            [i64::MIN, -1, 0, i64::MAX].map(|n| n.to_string()).into()
        }
        SettingKind::Boolean => vec!["true".into(), "false".into()],
        _ => vec![String::new(), "%s%n ü".into(), "9".repeat(MAX_VALUE)],
    }
}

pub(crate) fn with_value(settings: &Settings, key: &str, value: &str) -> &'static Settings {
    let mut values = settings.values.clone();
    values.insert(key.to_owned(), CString::new(value).into_iter().collect());
    Settings {
        bus: settings.bus.clone(),
        values,
    }
    .keep()
}
