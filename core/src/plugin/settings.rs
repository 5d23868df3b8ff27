//! A bus's settings, as the text that crosses the boundary.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;
use std::sync::Mutex;

use crate::lock::lock;

/// A bus's settings, as its driver reads them. They are never freed: a driver may keep pointers.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Settings {
    pub(crate) bus: CString,
    pub(crate) values: BTreeMap<String, Vec<CString>>,
}

impl Settings {
    /// Keeps them for ever, once, however often the site is reloaded.
    pub(crate) fn keep(self) -> &'static Self {
        static KEPT: Mutex<BTreeSet<&'static Settings>> = Mutex::new(BTreeSet::new());
        let mut all = lock(&KEPT);
        let kept = all
            .get(&self)
            .copied()
            .unwrap_or_else(|| Box::leak(Box::new(self)));
        all.insert(kept);
        kept
    }
}
