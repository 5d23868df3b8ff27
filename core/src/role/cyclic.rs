use std::fmt;

/// The most bytes of inputs, outputs, parameters or configuration that a station has.
pub const MAX_DATA: usize = 244;

/// The most bytes of device diagnosis: a block of 63, less its length byte.
pub const MAX_DIAGNOSIS: usize = 62;

/// A station's address on the controller's bus: 0 to 126.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StationAddress(u8);

/// One gateway, as its controller knows it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Station {
    /// Where it answers.
    pub address: StationAddress,
    /// Differs from that of any station that had the address before.
    pub serial: u64,
    /// The gateway's name, for logs and labels.
    pub gateway: String,
    /// What its device description promises.
    pub identity: Identity,
}

/// What a station's device description (its GSD) promises to the controller.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// The ident number.
    pub ident: u16,
    /// A telegram without outputs means Clear.
    pub fail_safe: bool,
    /// It supports Sync.
    pub sync: bool,
    /// It supports Freeze.
    pub freeze: bool,
    /// Bit 2 of its first user parameter byte makes the watchdog count in 1 ms, not in 10 ms.
    pub watchdog_base_1ms: bool,
    /// The configuration that it reports until a controller has given one.
    pub configuration: Vec<u8>,
    /// Each rate that it supports, with its longest response time in bit times.
    pub rates: Vec<(u32, u16)>,
}

/// All that a driver needs to answer the controller, as of one instant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Snapshot {
    pub(crate) verdict: Verdict,
    pub(crate) alarm: bool,
    pub(crate) output_len: u8,
    input_len: u8,
    diagnosis_len: u8,
    inputs: [u8; MAX_DATA],
    diagnosis: [u8; MAX_DIAGNOSIS],
}

/// The gateway's answer to the latest parameters or configuration.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// Nothing is in force: the station must be parameterised, even if it was in data exchange.
    Unconfigured,
    /// The gateway has not decided yet.
    Pending,
    /// All that was reported is accepted.
    Accepted,
    /// The parameters are refused.
    BadParameters,
    /// The configuration is refused.
    BadConfiguration,
}

/// What a driver tells the gateway. Reports arrive in order, and none is skipped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Report<'a> {
    /// The controller sent parameters. This ends data exchange, and asks for a [`Verdict`].
    Parameters {
        /// The ident number that the controller expects.
        ident: u16,
        /// The user parameter bytes.
        data: &'a [u8],
    },
    /// The controller sent its configuration. This ends data exchange, and asks for a [`Verdict`].
    Configuration(&'a [u8]),
    /// The station entered data exchange.
    Entered,
    /// The controller's real outputs. Repeating the same ones costs nothing.
    Outputs(&'a [u8]),
    /// The controller is in Clear: it has no real outputs.
    Clear,
    /// The station let go of its controller, and waits for parameters.
    Left(Departure),
    /// Whether the controller has a watchdog. From `Entered` on, it is taken to have one.
    Watchdog(bool),
}

/// Why a station let go of its controller.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Departure {
    /// The controller fell silent for its watchdog time.
    Watchdog,
    /// The controller released the station.
    Released,
    /// The controller sent another number of output bytes than it configured.
    WrongLength,
    /// The part of the parameters that belongs to the bus was malformed.
    Malformed,
    /// The controller asked for a mode that the device description does not offer.
    Unsupported,
    /// The port or the driver is down.
    LinkDown,
}

impl StationAddress {
    /// The address, unless it is above 126.
    pub const fn new(address: u8) -> Option<Self> {
        if address <= 126 {
            Some(Self(address))
        } else {
            None
        }
    }

    /// Its number.
    pub const fn get(self) -> u8 {
        self.0
    }
}

impl fmt::Display for StationAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Station {
    /// A station for a driver's own tests; the runtime makes the real ones.
    pub fn new(address: StationAddress, gateway: &str, identity: Identity) -> Self {
        Self {
            address,
            serial: 0,
            gateway: gateway.to_owned(),
            identity,
        }
    }
}

impl Snapshot {
    /// A snapshot for a driver's own tests. Bytes past the limits are cut off.
    pub fn new(
        verdict: Verdict,
        inputs: &[u8],
        output_len: usize,
        diagnosis: &[u8],
        alarm: bool,
    ) -> Self {
        fn padded<const N: usize>(bytes: &[u8]) -> ([u8; N], u8) {
            let (mut array, len) = ([0; N], bytes.len().min(N));
            array[..len].copy_from_slice(&bytes[..len]);
            (array, len as u8)
        }
        let (inputs, input_len) = padded(inputs);
        let (diagnosis, diagnosis_len) = padded(diagnosis);
        let output_len = output_len.min(MAX_DATA) as u8;
        Self {
            verdict,
            alarm,
            output_len,
            input_len,
            diagnosis_len,
            inputs,
            diagnosis,
        }
    }

    /// The answer to the latest parameters or configuration.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// The bytes for the controller.
    pub fn inputs(&self) -> &[u8] {
        &self.inputs[..self.input_len.into()]
    }

    /// How many bytes the controller sends under the accepted configuration.
    pub fn output_len(&self) -> usize {
        self.output_len.into()
    }

    /// The device's diagnosis bytes, without any header; often none.
    pub fn diagnosis(&self) -> &[u8] {
        &self.diagnosis[..self.diagnosis_len.into()]
    }

    /// Whether the diagnosis tells of a fault.
    pub fn alarm(&self) -> bool {
        self.alarm
    }
}

impl Default for Snapshot {
    fn default() -> Self {
        Self::new(Verdict::Unconfigured, &[], 0, &[], false)
    }
}

impl fmt::Display for Departure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Watchdog => "the watchdog expired",
            Self::Released => "the controller released the station",
            Self::WrongLength => "the controller sent another number of output bytes than it configured",
            Self::Malformed => {
                "expected at least 7 parameter bytes and no watchdog factor of 0, received a telegram that breaks this"
            }
            Self::Unsupported => "the controller asked for Sync or Freeze, which the GSD does not offer",
            Self::LinkDown => "the controller's bus is down",
        })
    }
}
