//! How far a number must move to be sent again.

use std::str::FromStr;

use busway_core::image::{Point, Value, ValueType};
use wildmatch::WildMatch;

/// One item of the setting `deadband`, such as `hall/volts* = 0.5` or `1%`.
#[derive(Debug, Clone)]
pub(crate) struct DeadbandRule {
    pattern: Option<WildMatch>,
    deadband: Deadband,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Deadband {
    /// In the point's unit.
    Absolute(f64),
    /// Of the value that was last sent.
    Percent(f64),
}

impl DeadbandRule {
    pub(crate) fn pattern(&self) -> Option<String> {
        self.pattern.as_ref().map(WildMatch::to_string)
    }

    /// Its deadband, if it is for this point.
    pub(crate) fn for_point(&self, gateway: &str, point: &Point) -> Option<Deadband> {
        let applies = match &self.pattern {
            Some(pattern) => pattern.matches(&format!("{gateway}/{}", point.name)),
            // A whole number may be a state or a set of alarm bits, where every step counts.
            None => point.value_type == ValueType::Float,
        };
        // Whoever writes an output must see the value that it then has.
        (applies && !point.writable).then_some(self.deadband)
    }
}

impl FromStr for DeadbandRule {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (pattern, amount) = match text.rsplit_once('=') {
            Some((pattern, amount)) => (Some(pattern.trim()), amount.trim()),
            None => (None, text.trim()),
        };
        if pattern.is_some_and(|pattern| !pattern.contains('/') && !pattern.starts_with('*')) {
            return Err("expected GATEWAY/POINT before the `=`, such as \"*/volts = 0.5\"");
        }
        let number = |digits: &str| {
            let number = digits.trim().parse::<f64>().ok();
            number
                .filter(|number| number.is_finite() && *number >= 0.0)
                .ok_or("expected a number such as \"0.5\" or \"1%\", or \"hall/volts* = 0.5\"")
        };
        let deadband = match amount.strip_suffix('%') {
            Some(digits) => Deadband::Percent(number(digits)?),
            None => Deadband::Absolute(number(amount)?),
        };
        Ok(Self {
            pattern: pattern.map(WildMatch::new),
            deadband,
        })
    }
}

impl Deadband {
    /// Whether `new` is too near to `sent` to be worth a message.
    pub(crate) fn hides(self, sent: &Value, new: &Value) -> bool {
        let (Some(sent_number), Some(new_number)) = (sent.number(), new.number()) else {
            return false;
        };
        let width = match self {
            Self::Absolute(width) => width,
            Self::Percent(percent) => sent_number.abs() * percent / 100.0,
        };
        // 0.3 - 0.2 is a little less than 0.1 in binary, and must count as a step of 0.1.
        const ROUNDING: f64 = 1e-6;
        let is_near = (new_number - sent_number).abs() < width * (1.0 - ROUNDING);
        is_near && new.value_type() != ValueType::Bool
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(rule: &str, name: &str, value_type: ValueType) -> Option<Deadband> {
        let mut point = Point::new(name, 0, 1);
        point.value_type = value_type;
        rule.parse::<DeadbandRule>()
            .unwrap()
            .for_point("hall", &point)
    }

    #[test]
    fn a_whole_number_gets_a_deadband_only_by_name() {
        let percent = Some(Deadband::Percent(1.0));
        assert_eq!(find("1 %", "volts", ValueType::Float), percent);
        assert_eq!(find("1 %", "state", ValueType::Unsigned), None);
        assert_eq!(find("hall/s* = 1%", "state", ValueType::Unsigned), percent);
        assert_eq!(find("yard/* = 1%", "volts", ValueType::Float), None);
    }

    #[test]
    fn a_step_of_exactly_the_deadband_is_sent() {
        let hides =
            |deadband: Deadband, sent, new| deadband.hides(&Value::Float(sent), &Value::Float(new));
        assert!(!hides(Deadband::Absolute(0.1), 0.2, 0.3));
        assert!(hides(Deadband::Absolute(0.1), 0.2, 0.29));
        assert!(hides(Deadband::Percent(1.0), -200.0, -201.9));
        assert!(!hides(Deadband::Percent(1.0), 0.0, 0.001));
        assert!(!Deadband::Absolute(5.0).hides(&Value::Bool(false), &Value::Bool(true)));
    }

    #[test]
    fn a_rule_that_could_never_work_is_refused() {
        for rule in ["", "-1", "0,5", "inf", "volts = 1", "hall/volts"] {
            assert!(rule.parse::<DeadbandRule>().is_err(), "{rule}");
        }
    }
}
