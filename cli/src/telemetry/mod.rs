//! `/metrics`: what was counted as it happened, and what is true at the scrape.

mod histogram;
mod present;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use busway_core::internal::SiteStatus;
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusRecorder};

use histogram::Buckets;

/// A DP reply takes microseconds, and is late after milliseconds.
const TURNAROUND: &[f64] = &[
    5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1,
];
/// Cycles, responses and scans take from a millisecond to a minute.
const USUAL: &[f64] = &[
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0,
];
const TURNAROUND_NAME: &str = "busway_dp_turnaround_seconds";

/// The process's recorder.
#[derive(Clone)]
pub(crate) struct Telemetry(Arc<Registry>);

struct Registry {
    exporter: PrometheusRecorder,
    histograms: Mutex<HashMap<Key, Arc<Buckets>>>,
    /// The kind of each name. Prometheus refuses a page on which one has two.
    kinds: Mutex<HashMap<String, &'static str>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Telemetry {
    pub(crate) fn install() -> std::io::Result<Self> {
        let builder = PrometheusBuilder::new()
            .set_buckets(USUAL)
            .and_then(|builder| {
                builder.set_buckets_for_metric(Matcher::Full(TURNAROUND_NAME.into()), TURNAROUND)
            });
        let exporter = builder.map_err(std::io::Error::other)?.build_recorder();
        let kinds = present::NAMES
            .iter()
            .map(|&(name, _)| (name.to_owned(), "reserved"))
            .collect();
        let telemetry = Self(Arc::new(Registry {
            exporter,
            histograms: Mutex::default(),
            kinds: Mutex::new(kinds),
        }));
        metrics::set_global_recorder(telemetry.clone())
            .map_err(|_| std::io::Error::other("metrics were set up twice"))?;
        Ok(telemetry)
    }

    /// Moves samples into the exporter's sums. Without it, memory grows while nobody scrapes.
    pub(crate) fn upkeep(&self) {
        let histograms: Vec<Arc<Buckets>> = lock(&self.0.histograms).values().cloned().collect();
        histograms.iter().for_each(|buckets| buckets.drain());
        self.0.exporter.handle().run_upkeep();
    }

    pub(crate) fn render(&self, status: &SiteStatus) -> String {
        self.upkeep();
        let mut page = self.0.exporter.handle().render();
        present::render(status, &mut page);
        page
    }

    fn claim(&self, key: &Key, kind: &'static str) -> bool {
        *lock(&self.0.kinds)
            .entry(key.name().to_owned())
            .or_insert(kind)
            == kind
    }
}

/// The exporter takes a backslash in a label as the start of an escape, and would lose it.
fn escaped(key: &Key) -> Key {
    let labels = key.labels().map(|label| {
        metrics::Label::new(label.key().to_owned(), label.value().replace('\\', "\\\\"))
    });
    Key::from_parts(key.name().to_owned(), labels.collect::<Vec<_>>())
}

impl Recorder for Telemetry {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.exporter.describe_counter(name, unit, help);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.exporter.describe_gauge(name, unit, help);
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.exporter.describe_histogram(name, unit, help);
    }

    fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
        if self.claim(key, "counter") {
            self.0.exporter.register_counter(&escaped(key), metadata)
        } else {
            Counter::noop()
        }
    }

    fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
        if self.claim(key, "gauge") {
            self.0.exporter.register_gauge(&escaped(key), metadata)
        } else {
            Gauge::noop()
        }
    }

    fn register_histogram(&self, key: &Key, metadata: &Metadata<'_>) -> Histogram {
        if !self.claim(key, "histogram") {
            return Histogram::noop();
        }
        let bounds = if key.name() == TURNAROUND_NAME {
            TURNAROUND
        } else {
            USUAL
        };
        let make = || {
            Arc::new(Buckets::new(
                bounds,
                self.0.exporter.register_histogram(&escaped(key), metadata),
            ))
        };
        Histogram::from_arc(
            lock(&self.0.histograms)
                .entry(key.clone())
                .or_insert_with(make)
                .clone(),
        )
    }
}
