//! The SiboTech PM-127: the PLC's list of modules is the configuration.

pub(crate) mod master;
pub(crate) mod slave;

mod modules;

use busway_core::config::ConfigError;
use busway_core::mapper::{Lamp, LampState, Refusal, Setup, View};
use busway_core::role::{Line, Mode, Parity, Role};

use crate::binding::{Binding, Parameter, Unbindable, Unit, Vocabulary};
use crate::field_bus::traffic_lamps;
use crate::vendor::{Device, address_base};

const KEYS: &[&str] = &[
    "gsd",
    "aliases",
    "backoff",
    "points",
    "point",
    "device",
    address_base::KEY,
];
const MASTER: i64 = 0;
const SLAVE: i64 = 1;

static BAUD_RATE: Parameter = Parameter::quantity(
    "baud_rate",
    300,
    115_200,
    Unit::Baud,
    &[
        300, 600, 1200, 2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200,
    ],
);
static CHARACTER: Parameter = Parameter::choice(
    "character",
    &[
        ("none_1", 0),
        ("odd_1", 1),
        ("even_1", 2),
        ("mark_1", 3),
        ("space_1", 4),
        ("none_2", 5),
    ],
);
const PROTOCOL: Parameter = Parameter::choice("protocol", &[("master", MASTER), ("slave", SLAVE)]);
static MODE: Parameter = Parameter::choice("mode", &[("rtu", 0), ("ascii", 1)]);
static SLAVE_ADDRESS: Parameter = Parameter::number("slave_address", 1, 247);

/// What both of the device's roles read from the site and the GSD.
struct Pm127Setup {
    device: Device,
    binding: Binding,
    /// The station's parameters: the protocol type first.
    parameters: &'static [&'static Parameter],
}

impl Pm127Setup {
    /// Binds `parameters`, and returns the vocabulary for the modules too.
    fn read(
        setup: &Setup<'_>,
        role: Role,
        parameters: &'static [&'static Parameter],
        of_modules: &[&'static Parameter],
        families: &[&'static str],
    ) -> Result<(Self, Vocabulary), ConfigError> {
        let mut device = Device::read(setup, 0..=126, role)?;
        let vocabulary = Vocabulary::read(
            setup.profile,
            setup.settings,
            &[parameters, of_modules].concat(),
            families,
        )?;
        let bind = |scope| {
            Binding::new(&device.gsd.parameters, &vocabulary, scope, 0)
                .map_err(|error| device.unusable(error))
        };
        let (own, other) = if role == Role::Client {
            (MASTER, "slave")
        } else {
            (SLAVE, "master")
        };
        if !bind(&parameters[..1])?.get(0, &PROTOCOL).offers(own) {
            return Err(device.unusable(Unbindable(
                format!("its Protocol Type is Modbus {other}"),
                format!("use profile `pm-127-{other}`"),
            )));
        }
        let binding = bind(parameters)?;
        device.plc_sets_line(setup);
        device.unknown.station =
            device.unknown_in_station(&device.gsd.parameters, Some(&binding), &vocabulary);
        Ok((
            Self {
                device,
                binding,
                parameters,
            },
            vocabulary,
        ))
    }

    /// The Modbus line, once every parameter of the station has been found valid.
    fn line(&self, bytes: &[u8]) -> Result<Line, Refusal> {
        let expected = self.device.gsd.parameters.constants.len();
        if bytes.len() < expected {
            return Err(Refusal::Parameters(format!(
                "expected at least {expected} user parameter bytes, received {}",
                bytes.len()
            )));
        }
        self.device.unknown.station.check(bytes)?;
        for parameter in self.parameters {
            self.value(parameter, bytes)?;
        }
        let protocol = self.binding.get(0, &PROTOCOL);
        if Some(protocol.read(bytes)?) != self.parameters[0].fallback {
            return Err(protocol
                .invalid("that of this profile", protocol.say(bytes))
                .into());
        }
        let characters = [
            (Parity::None, 1),
            (Parity::Odd, 1),
            (Parity::Even, 1),
            (Parity::Mark, 1),
            (Parity::Space, 1),
            (Parity::None, 2),
        ];
        let (parity, stop_bits) = characters[self.value(&CHARACTER, bytes)? as usize];
        let mut line = Line::new(self.value(&BAUD_RATE, bytes)? as u32, parity);
        (line.stop_bits, line.mode) = (
            stop_bits,
            [Mode::Rtu, Mode::Ascii][self.value(&MODE, bytes)? as usize],
        );
        Ok(line)
    }

    fn value(&self, parameter: &Parameter, bytes: &[u8]) -> Result<i64, Refusal> {
        Ok(self.binding.get(0, parameter).read(bytes)?)
    }

    fn in_words(&self, bytes: &[u8]) -> Vec<(String, String)> {
        self.parameters
            .iter()
            .map(|parameter| self.binding.get(0, parameter).entry(bytes))
            .chain(self.binding.ignored_changes(bytes))
            .collect()
    }
}

fn lamps(view: &View<'_>) -> Vec<Lamp> {
    let station = [
        Lamp::green(
            "STA",
            if view.exchanging {
                LampState::Flashing
            } else {
                LampState::Off
            },
            "In data exchange",
        ),
        Lamp::red("PBF", (!view.exchanging).into(), "Not in data exchange"),
    ];
    station
        .into_iter()
        .chain(traffic_lamps(view, ["TX", "RX"]))
        .collect()
}
