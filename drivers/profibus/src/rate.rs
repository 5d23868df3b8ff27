//! The `baud` setting.

use busway_core::role::{Line, Parity};
use busway_core::settings::SettingType;
use busway_dp::internal::{RATES, Rate};
use serde::Deserialize;

/// The bus's fixed rate; `None` if it is to be searched for.
#[derive(Default, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Baud(pub(crate) Option<Rate>);

impl SettingType for Baud {}

impl TryFrom<String> for Baud {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let rate = text.parse().ok().and_then(Rate::of);
        if rate.is_none() && !text.eq_ignore_ascii_case("auto") {
            let rates = RATES.map(|rate| rate.to_string()).join(", ");
            return Err(format!("expected \"auto\" or one of {rates}"));
        }
        Ok(Self(rate))
    }
}

/// The line at `rate`: always 8 data bits, even parity and 1 stop bit.
pub(crate) fn line(rate: Rate) -> Line {
    Line::new(rate.baud(), Parity::Even)
}
