//! The series that plugins have made in the host's metrics.

use std::collections::BTreeMap;
use std::ffi::c_char;
use std::sync::Mutex;

use metrics::{Counter, Gauge, Histogram, Label};

use super::abi::*;
use super::memory::{slice, text};
use crate::lock::lock;

const MAX_SERIES: usize = 10_000;
const MAX_LABELS: usize = 16;

enum Series {
    Counter(Counter),
    Gauge(Gauge),
    Histogram(Histogram),
}

type SeriesKey = (u32, String, BTreeMap<String, String>);

/// A restarted driver gets the same series again, so that this stays bounded.
static SERIES: Mutex<BTreeMap<SeriesKey, &'static Series>> = Mutex::new(BTreeMap::new());

pub(super) unsafe extern "C" fn metric(
    kind: u32,
    name: *const c_char,
    help: *const c_char,
    labels: *const *const c_char,
    label_count: usize,
) -> *const busway_metric {
    // SAFETY: the header asks for strings, and for `label_count` pairs of them.
    let read = || unsafe {
        let pairs = slice(labels, label_count.checked_mul(2)?, MAX_LABELS * 2)?.chunks(2);
        let labels = pairs
            .map(|pair| Some((text(pair[0])?, text(pair[1])?)))
            .collect::<Option<_>>()?;
        Some(((kind, text(name)?, labels), text(help)))
    };
    match read().and_then(|(key, help)| find_or_make(key, help)) {
        Some(series) => std::ptr::from_ref(series).cast(),
        None => {
            tracing::warn!(
                "a plugin's metric was refused: it has a bad name, kind or label, or is past {MAX_SERIES} series"
            );
            std::ptr::null()
        }
    }
}

fn find_or_make(key: SeriesKey, help: Option<String>) -> Option<&'static Series> {
    let mut all = lock(&SERIES);
    if let Some(series) = all.get(&key) {
        return Some(series);
    }
    let (kind, name, labels) = key.clone();
    if all.len() >= MAX_SERIES
        || !is_name(&name)
        || !labels.keys().all(|label| is_name(label) && label != "le")
    {
        return None;
    }
    let labels: Vec<Label> = labels
        .into_iter()
        .map(|(name, value)| Label::new(name, value))
        .collect();
    let help = help.unwrap_or_else(|| "Recorded by a plugin.".to_owned());
    let series = match kind {
        BUSWAY_METRIC_COUNTER => {
            metrics::describe_counter!(name.clone(), help);
            Series::Counter(metrics::counter!(name, labels))
        }
        BUSWAY_METRIC_GAUGE => {
            metrics::describe_gauge!(name.clone(), help);
            Series::Gauge(metrics::gauge!(name, labels))
        }
        BUSWAY_METRIC_HISTOGRAM => {
            metrics::describe_histogram!(name.clone(), help);
            Series::Histogram(metrics::histogram!(name, labels))
        }
        _ => return None,
    };
    Some(all.entry(key).or_insert(Box::leak(Box::new(series))))
}

/// Prometheus refuses a whole page for one bad name, and reserves those that start with `__`.
fn is_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

pub(super) unsafe extern "C" fn metric_add(metric: *const busway_metric, value: f64) {
    // SAFETY: the header asks for null or what `metric` returned.
    match unsafe { metric.cast::<Series>().as_ref() } {
        Some(Series::Counter(counter)) => counter.increment(value as u64),
        Some(Series::Gauge(gauge)) => gauge.increment(value),
        Some(Series::Histogram(histogram)) => histogram.record(value),
        None => {}
    }
}

pub(super) unsafe extern "C" fn metric_set(metric: *const busway_metric, value: f64) {
    // SAFETY: the header asks for null or what `metric` returned.
    match unsafe { metric.cast::<Series>().as_ref() } {
        Some(Series::Counter(counter)) => counter.absolute(value as u64),
        Some(Series::Gauge(gauge)) => gauge.set(value),
        Some(Series::Histogram(_)) | None => {}
    }
}
