//! What a UART under Linux can promise a DP master.

use std::time::Duration;

use busway_gsd::{Gsd, Rate};

/// The reply time that a host with a native UART, or a USB adapter at low latency, seldom exceeds.
const USUAL_WORST: Duration = Duration::from_millis(5);
/// What a slot time must hold beyond the reply's delay: its first character, and a margin.
const SLOT_MARGIN: u32 = 15;
/// The longest slot time that a master can be given.
const MAX_SLOT: u32 = 16_383;

/// The rates of our own GSDs: those at which a MaxTsdr of 1,000 bits or less covers the usual worst.
pub fn host_rates() -> Vec<Rate> {
    [
        (9600, 250),
        (19_200, 500),
        (45_450, 1000),
        (93_750, 1000),
        (187_500, 1000),
    ]
    .map(|(baud, bits)| Rate::new(baud, bits))
    .into()
}

/// The slot time for a host whose replies can take `worst`; `None` if no master can wait so long.
pub fn slot_time_bits(baud: u32, worst: Duration) -> Option<u32> {
    let bits = (worst.as_micros() * u128::from(baud)).div_ceil(1_000_000);
    u32::try_from(bits)
        .ok()
        .map(|bits| {
            bits.saturating_add(SLOT_MARGIN)
                .next_multiple_of(50)
                .max(100)
        })
        .filter(|&bits| bits <= MAX_SLOT)
}

/// Where `gsd` promises more than the usual worst allows.
pub(super) fn warnings(gsd: &Gsd) -> Vec<String> {
    let too_quick = |rate: &&Rate| {
        u128::from(rate.max_tsdr.unwrap_or(0)) * 1_000_000
            < USUAL_WORST.as_micros() * u128::from(rate.baud)
    };
    let (mut slots, mut unreachable) = (Vec::new(), Vec::new());
    for rate in gsd.rates.iter().filter(too_quick) {
        match slot_time_bits(rate.baud, USUAL_WORST) {
            Some(bits) => slots.push(format!("{bits} bit times at {}", rate.baud)),
            None => unreachable.push(rate.baud.to_string()),
        }
    }
    let slots = (!slots.is_empty()).then(|| {
        format!(
            "the GSD promises response times (MaxTsdr) that a UART is unlikely to keep; in the PLC's bus parameters, set the slot time to at least {}",
            slots.join(", ")
        )
    });
    let unreachable = (!unreachable.is_empty()).then(|| {
        format!(
            "the GSD lists {} baud, where no slot time is long enough for a UART; use a lower rate",
            unreachable.join(", ")
        )
    });
    slots.into_iter().chain(unreachable).collect()
}
