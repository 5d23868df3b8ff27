//! The `baud` setting.

use busway_core::driver::{Bus, Error, Setting, SettingKind};
use busway_core::role::{Line, Parity};
use busway_dp::internal::{RATES, Rate};

pub(crate) const SETTING: Setting = Setting::optional(
    "baud",
    SettingKind::Text,
    "a PROFIBUS rate, or \"auto\" (default)",
);

/// The bus's fixed rate; `None` if it is to be searched for.
pub(crate) fn read(bus: &Bus) -> Result<Option<Rate>, Error> {
    let Some(text) = bus.setting::<String>("baud")? else {
        return Ok(None);
    };
    if text.eq_ignore_ascii_case("auto") {
        return Ok(None);
    }
    match text.parse().ok().and_then(Rate::of) {
        Some(rate) => Ok(Some(rate)),
        None => {
            let rates = RATES.map(|rate| rate.to_string()).join(", ");
            let cause = format!("`baud` cannot be {text}: expected \"auto\" or one of {rates}");
            Err(Error::setting("baud", cause))
        }
    }
}

/// The line at `rate`: always 8 data bits, even parity and 1 stop bit.
pub(crate) fn line(rate: Rate) -> Line {
    Line::new(rate.baud(), Parity::Even)
}
