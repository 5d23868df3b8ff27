//! The gateways behind the stations, in the types of `busway-core`, and those types translated.

use std::time::Duration;

use busway_core::role::{Departure, Report, Snapshot, StationAddress, Verdict};
use busway_dp::internal as dp;

/// What stands behind the stations. No method may wait or allocate.
pub trait Gateways {
    /// A station's latest state.
    fn snapshot(&mut self, address: StationAddress) -> Snapshot;
    /// Takes what a station's master did.
    fn report(&mut self, address: StationAddress, report: Report<'_>);
    /// Takes what is worth counting.
    fn note(&mut self, note: Note<'_>);
}

/// Something worth counting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Note<'a> {
    /// A valid frame came, to whomever.
    Frame(&'a [u8]),
    /// Bytes were dropped.
    Noise(&'a [u8]),
    /// A master repeated its request.
    Retry(StationAddress),
    /// This long passed between two Data_Exchange requests.
    Cycle(StationAddress, Duration),
    /// A reply was not sent, since it would have collided.
    ReplyDropped,
}

pub(crate) fn dp_verdict(verdict: Verdict) -> dp::Verdict {
    match verdict {
        Verdict::Unconfigured => dp::Verdict::Unconfigured,
        Verdict::Pending => dp::Verdict::Pending,
        Verdict::Accepted => dp::Verdict::Accepted,
        Verdict::BadParameters => dp::Verdict::BadParameters,
        Verdict::BadConfiguration => dp::Verdict::BadConfiguration,
    }
}

pub(crate) fn core_report(report: dp::Report<'_>) -> Report<'_> {
    match report {
        dp::Report::Parameters { ident, data } => Report::Parameters { ident, data },
        dp::Report::Configuration(data) => Report::Configuration(data),
        dp::Report::Entered => Report::Entered,
        dp::Report::Outputs(data) => Report::Outputs(data),
        dp::Report::Clear => Report::Clear,
        dp::Report::Watchdog(on) => Report::Watchdog(on),
        dp::Report::Left(why) => Report::Left(match why {
            dp::Departure::Watchdog => Departure::Watchdog,
            dp::Departure::Released => Departure::Released,
            dp::Departure::WrongLength => Departure::WrongLength,
            dp::Departure::Malformed => Departure::Malformed,
            dp::Departure::Unsupported => Departure::Unsupported,
            dp::Departure::LinkDown => Departure::LinkDown,
        }),
    }
}
