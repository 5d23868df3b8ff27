//! What must have arrived, and what the gateway must show: rules 4 and 7.

use std::time::{Duration, Instant};

use busway_core::image::Quality;
use busway_core::mapper::Row;

use super::{Oracle, Target, Wanted, word};
use crate::scenario::{Kind, READS};

/// By this time after its start, a real device has read its inputs or flagged them.
const UNREAD_LIMIT: Duration = Duration::from_millis(380);
/// While a neighbour has the line, only the gateway's tick can flag them.
const TICK: Duration = Duration::from_millis(250);

impl Oracle<'_> {
    /// Something that must happen and has not: a value that has not arrived, or a one-time write
    /// that has not been tried.
    pub(crate) fn undelivered(&self) -> Option<String> {
        let is_unfinished = |target: &&Target| {
            target.lacks_its_value() || target.commands.iter().any(|command| !command.excused)
        };
        self.targets
            .iter()
            .find(is_unfinished)
            .map(|target| format!("{target:?}"))
    }

    /// Once all is calm: an output that has its value and is not shown as good.
    pub(crate) fn not_shown_as_good(&self, rows: &[Row]) -> Option<String> {
        self.targets.iter().find_map(|target| {
            // A vendor's device writes an unchanged value again only if that is cyclic.
            let is_unknown =
                target.was_away && self.scenario.profile != "native" && target.kind != Kind::Cyclic;
            let must_be_good = matches!(target.wanted, Wanted::Real(_))
                && target.kind != Kind::Foreign
                && !is_unknown;
            let row = rows.iter().find(|row| target.is_shown_by(row))?;
            (must_be_good && row.quality != Quality::Good).then(|| format!("rule 7: {row:?}"))
        })
    }

    /// Once all is calm: every write that is lost has been counted.
    pub(crate) fn check_given_up(&self, counted: u64) {
        let left = self
            .targets
            .iter()
            .map(|target| target.commands.len() as u64);
        let lost = self.lost + left.sum::<u64>();
        assert!(
            counted >= lost,
            "{lost} writes were lost, and only {counted} were counted as given up"
        );
    }

    /// At any time: quality tells the truth, and what is owed shows.
    pub(crate) fn check_rows(&self, now: Instant, rows: &[Row], plc_reads: bool) {
        for target in self
            .targets
            .iter()
            .filter(|target| target.kind != Kind::Polled)
        {
            let shown = || rows.iter().filter(|row| target.is_shown_by(row));
            if let Wanted::Real(wanted) | Wanted::Safe(wanted) = target.wanted {
                let is_good = shown().any(|row| row.quality == Quality::Good);
                assert!(
                    !is_good || target.has == Some(wanted),
                    "rule 7: it is shown as good: {target:?}"
                );
            }
            if matches!(target.wanted, Wanted::Safe(_))
                && target.lacks_its_value()
                && target.commands.is_empty()
            {
                let is_owed = shown().any(|row| row.owed_since.is_some());
                assert!(is_owed, "rule 4: it is not shown as owed: {target:?}");
            }
        }
        let tick = self
            .scenario
            .neighbour
            .as_ref()
            .map_or(Duration::ZERO, |_| TICK);
        // Only a native gateway has a quality for "never read" that its PLC can see.
        if plc_reads
            && self.scenario.profile != "native"
            && self
                .unread_since
                .is_some_and(|since| now > since + UNREAD_LIMIT + tick)
        {
            for row in rows.iter().filter(|row| row.registers.starts_with("read")) {
                assert_eq!(
                    row.quality,
                    Quality::Bad,
                    "rule 7: {} is unread, and shown as sound",
                    row.name
                );
            }
        }
    }

    /// Whether the gateway has yet to send its first request.
    pub(crate) fn is_unread(&self) -> bool {
        self.unread_since.is_some()
    }

    /// Each input is a value that this very register held, or the zero from before the first read.
    pub(crate) fn check_inputs(&self, inputs: &[u8]) {
        for (index, value) in self.input_values(inputs).enumerate() {
            assert!(
                value == 0 || self.held[index].contains(&value),
                "input {index} is {value}, which its register never held"
            );
        }
    }

    pub(crate) fn are_current(&self, inputs: &[u8]) -> bool {
        self.input_values(inputs).eq(self.registers)
    }

    fn input_values(&self, inputs: &[u8]) -> impl Iterator<Item = u16> {
        let inputs = inputs
            .get(self.scenario.inputs_offset()..)
            .unwrap_or_default();
        inputs.chunks(2).take(READS.len()).map(word)
    }
}

impl Target {
    fn is_shown_by(&self, row: &Row) -> bool {
        let address = row
            .registers
            .strip_prefix("write holding:")
            .and_then(|rest| rest.get(..3));
        row.slave == self.slave
            && address.is_some_and(|address| address.parse() == Ok(self.address))
    }
}
