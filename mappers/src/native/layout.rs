//! Where the PLC and the SCADA find each point. Places are given in the order of the map, so a point
//! added at its end moves nothing. PLC projects depend on every rule here.

use busway_core::role::MAX_DATA;
use busway_gsd::{Gsd, Module};

use super::signature::Signatures;
use crate::points::point::Point;
use crate::points::value::Type;
use crate::promises::{asic_rates, host_rates};

/// A placeholder, like those of our other GSDs.
const IDENT: u16 = 0xB5A6;
/// The most bytes that one configuration identifier covers. Older S7-300 CPUs move no more than
/// this consistently.
const IDENTIFIER_SPAN: usize = 32;
/// What it covers in the GSDs of busway 0.1, which PLC projects still have.
const LEGACY_IDENTIFIER_SPAN: usize = 128;

/// The PLC's inputs and outputs.
pub(super) struct Layout {
    pub(super) inputs: Side,
    pub(super) outputs: Side,
    /// For each point: its value, in the outputs if it is written; and its quality bit, in the inputs.
    pub(super) places: Vec<(Place, Place)>,
    /// Sent as the user parameters, so that a project made for another layout is refused.
    pub(super) signatures: Signatures,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) byte: usize,
    /// For a truth value.
    pub(super) bit: Option<u8>,
}

#[derive(Default)]
pub(super) struct Side {
    pub(super) len: usize,
    /// Where each value, or word of bits, begins.
    starts: Vec<usize>,
}

/// A word that is being filled with bits: its byte, and how many are taken.
type OpenWord = Option<(usize, u8)>;

/// The registers that a foreign master reads.
pub(super) struct Offer {
    pub(super) slave: u8,
    pub(super) writable: bool,
    /// The first register of each point, and then the end.
    pub(super) starts: Vec<usize>,
}

impl Side {
    fn take(&mut self, length: usize) -> usize {
        self.starts.push(self.len);
        self.len += length;
        self.len - length
    }

    fn take_bit(&mut self, word: &mut OpenWord) -> Place {
        let (byte, taken) = word
            .filter(|&(_, taken)| taken < 16)
            .unwrap_or_else(|| (self.take(2), 0));
        *word = Some((byte, taken + 1));
        Place {
            byte: byte + usize::from(taken / 8),
            bit: Some(taken % 8),
        }
    }

    /// Identifiers for consistent runs of words, cut between values wherever a value fits one.
    fn identifiers(&self, head: u8, span: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut from = 0;
        while from < self.len {
            let reach = from + 1..=from + span;
            let borders = self.starts.iter().copied().chain([self.len]);
            let last_border = borders.filter(|border| reach.contains(border)).max();
            let to = last_border.unwrap_or(*reach.end());
            bytes.extend([head, 0xC0 | ((to - from) / 2 - 1) as u8]);
            from = to;
        }
        bytes
    }
}

impl Layout {
    /// The layout, or the first point that does not fit and why.
    pub(super) fn new(points: &[Point]) -> Result<Self, (usize, String)> {
        let mut layout = Self {
            inputs: Side::default(),
            outputs: Side::default(),
            places: Vec::new(),
            signatures: Signatures::new(points),
        };
        let (mut qualities, mut bits): (OpenWord, [OpenWord; 2]) = Default::default();
        for (index, point) in points.iter().enumerate() {
            let quality = layout.inputs.take_bit(&mut qualities);
            let (side, word) = if point.write.is_some() {
                (&mut layout.outputs, &mut bits[1])
            } else {
                (&mut layout.inputs, &mut bits[0])
            };
            let value = match point.seen_as() {
                Type::Bool => side.take_bit(word),
                kind => Place {
                    byte: side.take(kind.len()),
                    bit: None,
                },
            };
            layout.places.push((value, quality));
            if let Some((side, name)) = [(&layout.inputs, "input"), (&layout.outputs, "output")]
                .into_iter()
                .find(|(side, _)| side.len > MAX_DATA)
            {
                return Err((
                    index,
                    format!(
                        "with this point the layout needs {} {name} bytes, and a DP station has {MAX_DATA}",
                        side.len
                    ),
                ));
            }
        }
        Ok(layout)
    }

    pub(super) fn configuration(&self) -> Vec<u8> {
        self.identifiers(IDENTIFIER_SPAN)
    }

    /// Whether `configuration` is that of a GSD for this layout.
    pub(super) fn accepts(&self, configuration: &[u8]) -> bool {
        [IDENTIFIER_SPAN, LEGACY_IDENTIFIER_SPAN]
            .into_iter()
            .any(|span| self.identifiers(span) == configuration)
    }

    fn identifiers(&self, span: usize) -> Vec<u8> {
        let mut bytes = self.inputs.identifiers(0x40, span);
        bytes.extend(self.outputs.identifiers(0x80, span));
        bytes
    }

    pub(super) fn gsd(&self, gateway: &str, asic_timing: bool) -> Gsd {
        let plain: String = gateway
            .chars()
            .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
            .take(16)
            .collect();
        let tag = format!("{:08X}", u64::from_be_bytes(self.signatures.current) >> 32);
        let mut gsd = Gsd::default();
        gsd.vendor = "busway".into();
        gsd.model = format!("busway {plain} {tag}");
        gsd.ident_number = IDENT;
        gsd.revision = tag;
        gsd.hardware_release = "1".into();
        gsd.software_release = "1".into();
        gsd.rates = if asic_timing {
            asic_rates()
        } else {
            host_rates()
        };
        gsd.fail_safe = true;
        gsd.sync = true;
        gsd.freeze = true;
        gsd.auto_baud = true;
        gsd.parameters = busway_gsd::Layout::new(self.signatures.current.to_vec(), Vec::new());
        let name = format!(
            "{} bytes in, {} bytes out",
            self.inputs.len, self.outputs.len
        );
        gsd.modules = vec![Module::new(
            name,
            self.configuration(),
            busway_gsd::Layout::default(),
        )];
        gsd
    }
}

impl Place {
    /// The bytes of the value here, as [`Type::decode`] takes them.
    pub(super) fn get(self, side: &[u8], kind: Type) -> Vec<u8> {
        self.bit.map_or_else(
            || side[self.byte..][..kind.len()].to_vec(),
            |bit| vec![0, side[self.byte] >> bit & 1],
        )
    }

    /// Puts what [`Type::encode`] gave here.
    pub(super) fn set(self, side: &mut [u8], bytes: &[u8]) {
        match self.bit {
            Some(bit) => side[self.byte] = side[self.byte] & !(1 << bit) | bytes[1] << bit,
            None => side[self.byte..][..bytes.len()].copy_from_slice(bytes),
        }
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.byte)?;
        self.bit.map_or(Ok(()), |bit| write!(f, ".{bit}"))
    }
}

impl Offer {
    pub(super) fn new(
        points: &[Point],
        slave: u8,
        writable: bool,
    ) -> Result<Self, (usize, String)> {
        let mut starts = vec![0];
        for (index, point) in points.iter().enumerate() {
            starts.push(starts[index] + point.seen_as().len() / 2);
            if starts[index + 1] > 1 << 16 {
                return Err((
                    index,
                    "with this point, what `serve` offers runs past the 65536 registers of a Modbus slave".into(),
                ));
            }
        }
        Ok(Self {
            slave,
            writable,
            starts,
        })
    }
}
