//! What a GSD promises a DP master, and how much of that the bus's driver can keep.

use std::time::Duration;

use busway_core::mapper::Section;
use busway_core::role::{Identity, MAX_DATA};
use busway_gsd::{Gsd, Rate};

/// The reply time that a host with a native UART, or a USB adapter at low latency, seldom exceeds.
const USUAL_WORST: Duration = Duration::from_millis(5);
/// What a slot time must hold beyond the reply's delay: its first character, and a margin.
const SLOT_MARGIN: u32 = 15;
/// The longest slot time that a master can be given.
const MAX_SLOT: u32 = 16_383;

/// The rates of our own GSDs on a UART: those at which a MaxTsdr of 1,000 bits or less covers the usual worst.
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

/// Every rate, with the MaxTsdr that PROFIBUS ASICs promise and engineering tools assume.
pub fn asic_rates() -> Vec<Rate> {
    let max_tsdr = [60, 60, 60, 60, 60, 100, 150, 250, 450, 800];
    let rates = Rate::STANDARD.into_iter().zip(max_tsdr);
    rates.map(|(baud, bits)| Rate::new(baud, bits)).collect()
}

/// What the driver needs to know of `gsd`.
pub(crate) fn identity(gsd: &Gsd) -> Identity {
    let mut identity = Identity::default();
    identity.ident = gsd.ident_number;
    identity.fail_safe = gsd.fail_safe;
    identity.sync = gsd.sync;
    identity.freeze = gsd.freeze;
    identity.watchdog_base_1ms = gsd.watchdog_base_1ms;
    let module_count = if gsd.modular { 1 } else { usize::MAX };
    let modules = gsd.modules.iter().take(module_count);
    identity.configuration = modules
        .flat_map(|module| module.identifiers.iter().copied())
        .take(MAX_DATA)
        .collect();
    // Where a file states no MaxTsdr, a master goes by the usual one.
    identity.rates = asic_rates()
        .iter()
        .filter_map(|usual| {
            let listed = gsd.rates.iter().find(|rate| rate.baud == usual.baud)?;
            Some((listed.baud, listed.max_tsdr.or(usual.max_tsdr)?))
        })
        .collect();
    identity
}

/// The line of `busway check` on the slot time. Some engineering tools do not derive it from MaxTsdr.
pub(crate) fn slot_time_section(gsd: &Gsd, asic_timing: bool) -> Section {
    let slots: Vec<String> = gsd
        .rates
        .iter()
        .filter_map(|rate| {
            let promised = u32::from(rate.max_tsdr.unwrap_or(0)) + SLOT_MARGIN;
            let bits = slot_time_bits(rate.baud, USUAL_WORST)?.max(promised.next_multiple_of(50));
            Some(format!("{bits} bit times at {}", rate.baud))
        })
        .collect();
    let title = if asic_timing {
        "The master's default slot time is enough".to_owned()
    } else if slots.is_empty() {
        "No slot time is long enough at the GSD's rates".to_owned()
    } else {
        format!(
            "The master needs a slot time of at least {} (in STEP 7, choose the bus profile \"User-defined\")",
            slots.join(", ")
        )
    };
    Section::new(title, &[], [])
}

/// The services that `gsd` offers and a DP-V0 slave does not have.
pub(crate) fn service_warnings(gsd: &Gsd) -> Vec<String> {
    let mut warnings = Vec::new();
    if gsd.dpv1 {
        warnings.push(
            "the GSD has DPV1_Slave = 1, and busway is a DP-V0 slave: it has no acyclic services \
             and no alarms; in the PLC project, set the station to DP-V0"
                .to_owned(),
        );
    }
    if gsd.set_slave_address {
        warnings.push(
            "the GSD has Set_Slave_Add_supp = 1, and a master cannot change busway's address; \
             set `address` in the site file"
                .to_owned(),
        );
    }
    warnings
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

/// Where `gsd` promises more than a UART's usual worst allows.
pub(crate) fn timing_warnings(gsd: &Gsd) -> Vec<String> {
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
            "the GSD lists {} baud, where no slot time is long enough for a UART; use a lower rate, or the driver `profibus-dp-coprocessor`",
            unreachable.join(", ")
        )
    });
    slots.into_iter().chain(unreachable).collect()
}
