//! The settings that master and slave share.

use std::time::Duration;

use busway_core::driver::{Bus, Error, Info};
use busway_core::role::{Line, Mode, Parity};
use busway_core::settings::{Settings as _, Within};
use busway_serial::PortSettings;

use crate::framing::{Framing, Timing};

/// What only a serial port has.
const SERIAL_KEYS: [&str; 7] = [
    "port",
    "echo",
    "direction",
    "baud",
    "parity",
    "data_bits",
    "stop_bits",
];

/// The values of `parity`.
pub const PARITIES: [(&str, Parity); 5] = [
    ("none", Parity::None),
    ("even", Parity::Even),
    ("odd", Parity::Odd),
    ("mark", Parity::Mark),
    ("space", Parity::Space),
];

pub(crate) struct Settings {
    pub(crate) medium: Medium,
    /// The line to use unless the controller sets one.
    pub(crate) line: Line,
    gap: Option<Duration>,
}

pub(crate) enum Medium {
    Serial(PortSettings),
    /// An address with its port, and the framing there.
    Network(String, Framing),
}

busway_core::settings! {
    struct LineKeys {
        /// from 300 (default 19200), unless the PLC sets the line
        baud: Option<Within<u32, 300, 12_000_000>>,
        /// none, even (default), odd, mark or space
        parity: Option<Parity>,
        /// 8 (default), or 7 for ASCII
        data_bits: Option<Within<u8, 7, 8>>,
        /// 1 (default) or 2
        stop_bits: Option<Within<u8, 1, 2>>,
        /// rtu (default) or ascii
        mode: Option<Mode>,
        /// the silence before each frame, in place of the standard's 3.5 characters
        frame_gap_us: Option<Within<u64, 0, 1_000_000>>,
    }
}

impl Settings {
    pub(crate) fn describe(info: Info) -> Info {
        info.with(PortSettings::SETTINGS).with(LineKeys::DECLARED)
    }

    /// Reads the settings. `network_key` takes the place of `port`, and `address` is its value.
    pub(crate) fn read(
        bus: &Bus,
        network_key: &str,
        address: Option<String>,
    ) -> Result<Self, Error> {
        let keys: LineKeys = bus.settings()?;
        let baud = keys.baud.map_or(19_200, |baud| baud.0);
        let mut line = Line::new(baud, keys.parity.unwrap_or(Parity::Even));
        line.mode = keys.mode.unwrap_or(Mode::Rtu);
        line.data_bits = keys.data_bits.map_or(8, |bits| bits.0);
        line.stop_bits = keys.stop_bits.map_or(1, |bits| bits.0);
        if line.data_bits == 7 && line.mode == Mode::Rtu {
            return Err(Error::setting(
                "data_bits",
                "RTU needs 8 data bits; 7 go with `mode = \"ascii\"`",
            ));
        }
        let has = |key: &str| matches!(bus.setting::<String>(key), Ok(Some(_)));
        let medium = match address {
            None if has("port") => Medium::Serial(PortSettings::read(bus)?),
            None => {
                return Err(Error::new(format!(
                    "the bus needs `port = \"/dev/...\"` or `{network_key} = \"address:502\"`"
                )));
            }
            Some(address) => {
                if let Some(key) = SERIAL_KEYS.into_iter().find(|key| has(key)) {
                    return Err(Error::setting(
                        key,
                        format!(
                            "`{key}` is for a serial port, and this bus has `{network_key}`; take one of them out"
                        ),
                    ));
                }
                if !address.rsplit_once(':').is_some_and(|(host, port)| {
                    !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok()
                }) {
                    return Err(Error::setting(
                        network_key,
                        format!(
                            "`{network_key}` cannot be \"{address}\": expected an address and a port, as in \"address:502\""
                        ),
                    ));
                }
                Medium::Network(address, keys.mode.map_or(Framing::Mbap, Framing::from))
            }
        };
        Ok(Self {
            medium,
            line,
            gap: keys.frame_gap_us.map(|gap| Duration::from_micros(gap.0)),
        })
    }

    pub(crate) fn serial_line(&self) -> Option<Line> {
        matches!(self.medium, Medium::Serial(_)).then_some(self.line)
    }

    /// The times when the line is `line`. Over TCP, the site file alone sets them.
    pub(crate) fn timing(&self, line: Line) -> Timing {
        match self.medium {
            Medium::Serial(_) => Timing::serial(line, self.gap),
            Medium::Network(_, framing) => Timing::network(framing, self.gap),
        }
    }
}
