//! What `EXPLAIN ANALYZE` shows.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Mutex};

use datafusion::physical_plan::metrics::{
    Count, CustomMetricValue, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricValue, Time,
};
use renum::{Progress, Sampler, Work, lock};

use super::budget::Meter;
use crate::spec::Method;

/// The metrics that every join has, by the stage that records them.
pub(crate) struct Metrics {
    pub rows_read: Count,
    pub index: IndexMetrics,
    pub draw: DrawMetrics,
    pub output_rows: Count,
}

impl Metrics {
    pub(crate) fn new(set: &ExecutionPlanMetricsSet, meter: Arc<Meter>) -> Self {
        Self {
            output_rows: summary(set).output_rows(0),
            rows_read: summary(set).counter("rows_read", 0),
            index: IndexMetrics::new(set),
            draw: DrawMetrics::new(set, meter),
        }
    }
}

pub(crate) struct IndexMetrics {
    pub time: Time,
    method: Arc<Figure>,
    bound: Arc<Figure>,
    sorted: Arc<Figure>,
    reused: Arc<Figure>,
    rows: Arc<Figure>,
    bytes: Arc<Figure>,
}

impl IndexMetrics {
    fn new(set: &ExecutionPlanMetricsSet) -> Self {
        Self {
            time: summary(set).subset_time("index_time", 0),
            method: figure(set, "method"),
            bound: figure(set, "bound"),
            sorted: figure(set, "indexes_sorted"),
            reused: figure(set, "indexes_reused"),
            rows: figure(set, "rows_indexed"),
            bytes: figure(set, "index_bytes"),
        }
    }

    /// Records a join for which so many `rows` were indexed anew. The figures of shards add up.
    pub(crate) fn record(&self, sampler: &Sampler, work: &Work, rows: u128, bytes: usize) {
        self.sorted.raise_by(work.sorted as u128);
        self.reused.raise_by(work.reused as u128);
        self.rows.raise_by(rows);
        self.bytes.raise_to(bytes as u128);
        self.bound.raise_by(sampler.bound());
        let method = if sampler.is_tree() { Method::Tree } else { Method::Flat }.name();
        let others = self.method.to_string();
        self.method.set(&if others.is_empty() || others == method { method } else { "flat+tree" });
    }

    /// Records a join that was sampled through so many `rows` of its largest input, and has no index.
    pub(crate) fn record_foreign_key_sample(&self, rows: usize) {
        for figure in [&self.sorted, &self.reused, &self.rows, &self.bytes] {
            figure.raise_to(0);
        }
        self.bound.raise_by(rows as u128);
        self.method.set(&"lookups");
    }
}

pub(crate) struct DrawMetrics {
    pub time: Time,
    slots_tried: Arc<Figure>,
    sweeps: Arc<Figure>,
    estimated_rows: Arc<Figure>,
    peak_memory: Arc<Figure>,
    meter: Arc<Meter>,
}

impl DrawMetrics {
    fn new(set: &ExecutionPlanMetricsSet, meter: Arc<Meter>) -> Self {
        Self {
            time: summary(set).elapsed_compute(0),
            slots_tried: figure(set, "slots_tried"),
            sweeps: figure(set, "sweeps"),
            estimated_rows: figure(set, "estimated_rows"),
            peak_memory: figure(set, "peak_memory"),
            meter,
        }
    }

    /// Adds what one order has done since it was last recorded.
    pub(crate) fn record(&self, before: &Progress, now: &Progress) {
        let [old, new] = [before, now].map(|progress| progress.estimated_rows.round() as u128);
        self.estimated_rows.change(|all| all.saturating_sub(old).saturating_add(new));
        self.slots_tried.raise_by(now.slots_tried - before.slots_tried);
        self.sweeps.raise_by((now.sweeps - before.sweeps) as u128);
        self.peak_memory.raise_to(self.meter.peak() as u128);
    }
}

/// The metrics that are shown only for a join that has shards.
#[derive(Clone)]
pub(crate) struct ShardMetrics {
    /// The input rows of all shards, each as often as it is needed.
    pub rows_shuffled: Arc<Figure>,
    pub largest_shard: Arc<Figure>,
    pub spilled_bytes: Count,
}

impl ShardMetrics {
    pub(crate) fn new(set: &ExecutionPlanMetricsSet) -> Self {
        Self {
            rows_shuffled: figure(set, "rows_shuffled"),
            largest_shard: figure(set, "largest_shard"),
            spilled_bytes: summary(set).spilled_bytes(0),
        }
    }
}

/// What was read from files.
#[derive(Clone)]
pub(crate) struct FileMetrics {
    pub rows: Count,
    /// The bytes as they are stored.
    pub bytes: Count,
}

pub(crate) fn bytes_read(set: &ExecutionPlanMetricsSet, partition: usize) -> Count {
    summary(set).counter("bytes_read", partition)
}

pub(crate) struct FetchMetrics {
    pub output_rows: Count,
    pub time: Time,
    pub rounds: Count,
    /// The rows that were asked for. Those that have come are counted in `files`.
    pub rows_wanted: Count,
    pub files: FileMetrics,
    pub inputs_loaded: Count,
    pub spilled_bytes: Count,
}

impl FetchMetrics {
    pub(crate) fn new(set: &ExecutionPlanMetricsSet) -> Self {
        Self {
            output_rows: summary(set).output_rows(0),
            time: summary(set).subset_time("fetch_time", 0),
            rounds: summary(set).counter("rounds", 0),
            rows_wanted: summary(set).counter("rows_wanted", 0),
            files: FileMetrics { rows: summary(set).counter("rows_fetched", 0), bytes: bytes_read(set, 0) },
            inputs_loaded: summary(set).counter("inputs_loaded", 0),
            spilled_bytes: summary(set).spilled_bytes(0),
        }
    }
}

fn summary(set: &ExecutionPlanMetricsSet) -> MetricBuilder<'_> {
    MetricBuilder::new(set).with_type(MetricType::Summary)
}

fn figure(set: &ExecutionPlanMetricsSet, name: &'static str) -> Arc<Figure> {
    let figure = Arc::new(Figure::default());
    summary(set).build(MetricValue::Custom { name: name.into(), value: Arc::clone(&figure) as _ });
    figure
}

/// A word, or a number that is shown in full and may not fit a counter.
#[derive(Debug, Default)]
pub(crate) struct Figure(Mutex<String>);

impl Figure {
    fn set(&self, value: &dyn fmt::Display) {
        let text = value.to_string();
        *lock(&self.0) = text;
    }

    fn change(&self, change: impl FnOnce(u128) -> u128) {
        let mut text = lock(&self.0);
        *text = change(text.parse().unwrap_or(0)).to_string();
    }

    pub(crate) fn number(&self) -> u128 {
        lock(&self.0).parse().unwrap_or(0)
    }

    pub(crate) fn raise_by(&self, step: u128) {
        self.change(|number| number.saturating_add(step));
    }

    pub(crate) fn raise_to(&self, least: u128) {
        self.change(|number| number.max(least));
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&lock(&self.0))
    }
}

impl CustomMetricValue for Figure {
    fn new_empty(&self) -> Arc<dyn CustomMetricValue> {
        Arc::new(Self::default())
    }

    /// Of several executions, the last is shown.
    fn aggregate(&self, other: Arc<dyn CustomMetricValue>) {
        self.set(&other);
    }

    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_usize(&self) -> usize {
        self.number().try_into().unwrap_or(usize::MAX)
    }

    fn is_eq(&self, other: &Arc<dyn CustomMetricValue>) -> bool {
        self.to_string() == other.to_string()
    }
}
