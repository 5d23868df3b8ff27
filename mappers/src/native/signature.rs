//! The signature that a GSD carries as its parameters, so that a PLC project made for other points
//! is refused. PLC projects depend on every byte that is signed here.

use busway_core::mapper::Refusal;
use crc::{CRC_64_XZ, Crc};

use crate::points::point::Point;

/// Sets the current signature apart from the legacy one, even for a map without units. Otherwise a
/// new project could pass as an old one after a unit has changed.
const HEADING: &str = "with units\n";

pub(super) struct Signatures {
    /// What an exported GSD carries: each point's name, type, direction and meaning.
    pub(super) current: [u8; 8],
    /// What GSDs carried before they signed the meaning.
    legacy: [u8; 8],
}

impl Signatures {
    pub(super) fn new(points: &[Point]) -> Self {
        let mut current = HEADING.to_owned();
        let mut legacy = String::new();
        for point in points {
            let direction = if point.write.is_some() {
                "write"
            } else {
                "read"
            };
            let shape = format!("{}\n{}\n{direction}\n", point.name, point.seen_as());
            legacy += &shape;
            current += &format!("{shape}{}\n", meaning(point));
        }
        Self {
            current: checksum(&current),
            legacy: checksum(&legacy),
        }
    }

    /// Refuses the parameters of a project that was made for other points.
    pub(super) fn check(&self, parameters: &[u8]) -> Result<(), Refusal> {
        if parameters == self.current || parameters == self.legacy {
            return Ok(());
        }
        Err(Refusal::Parameters(format!(
            "the PLC has the GSD of another layout: expected signature {:02X?}, received {parameters:02X?}; \
             a point's name, type, direction, unit or scale has changed; check the PLC's program, \
             and export the GSD again with `busway gsd export --site`",
            self.current
        )))
    }

    /// What the status shows of accepted parameters. A legacy signature is also logged.
    pub(super) fn adopt(&self, gateway: &str, parameters: &[u8]) -> Vec<(String, String)> {
        let digits: String = parameters
            .iter()
            .map(|byte| format!("{byte:02X}"))
            .collect();
        let mut words = vec![("Layout signature".to_owned(), digits)];
        if parameters == self.legacy {
            let warning = "the PLC has an older GSD that does not sign the points' units, so a changed \
                unit or scale is not noticed; check the units in the PLC's program, and export the GSD \
                again with `busway gsd export --site`";
            tracing::warn!(gateway = %gateway, "{warning}");
            words.push(("Warning".to_owned(), warning.to_owned()));
        }
        words
    }
}

/// What a number means to the PLC. A unit says it all, and the scale is then the device's affair:
/// another meter may count the same watts in other steps. Without a unit, only the scale tells.
fn meaning(point: &Point) -> String {
    match point.scaling {
        Some(scaling) if point.unit.is_empty() => {
            // Adding 0 turns -0 into 0.
            format!("scale {} offset {}", scaling.scale, scaling.offset + 0.0)
        }
        _ => format!("unit {}", point.unit),
    }
}

fn checksum(text: &str) -> [u8; 8] {
    Crc::<u64>::new(&CRC_64_XZ)
        .checksum(text.as_bytes())
        .to_be_bytes()
}
