//! One bus for each set of topics. Two would each carry out the same command.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use busway_core::driver::Error;

use crate::settings::Url;

static TAKEN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// A bus's hold on the topics under one root of one broker, until it is dropped.
pub(crate) struct TopicClaim(String);

impl TopicClaim {
    pub(crate) fn take(broker: &Url, root: &str) -> Result<Self, Error> {
        let place = format!("{root} at {broker}");
        let mut taken = TAKEN.lock().unwrap_or_else(PoisonError::into_inner);
        if !taken.insert(place.clone()) {
            return Err(Error::new(format!(
                "another bus already publishes to {place}; let the gateways share that bus, or give this one another `prefix`"
            )));
        }
        Ok(Self(place))
    }
}

impl Drop for TopicClaim {
    fn drop(&mut self) {
        let mut taken = TAKEN.lock().unwrap_or_else(PoisonError::into_inner);
        taken.remove(&self.0);
    }
}
