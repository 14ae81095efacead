//! What `EXPLAIN ANALYZE` shows.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};

use datafusion::physical_plan::metrics::{
    Count, CustomMetricValue, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricValue, Time,
};
use renum::{Progress, Sampler, lock};

use crate::spec::Method;

pub(crate) struct Metrics {
    pub(super) output_rows: Count,
    pub(super) rows_read: Count,
    pub(super) compute_time: Time,
    pub(super) index_time: Time,
    method: Arc<Note>,
    bound: Arc<Note>,
    slots_tried: Arc<Note>,
    sweeps: Arc<Note>,
    indexes_sorted: Arc<Note>,
    indexes_reused: Arc<Note>,
    index_bytes: Arc<Note>,
    pub(super) peak_memory: Arc<Note>,
    estimated_rows: Arc<Note>,
    shards: OnceLock<ShardMetrics>,
    set: ExecutionPlanMetricsSet,
}

/// Shown only for a join that has shards.
pub(super) struct ShardMetrics {
    /// The input rows of all shards, each as often as it is needed.
    pub rows_shuffled: Arc<Note>,
    pub largest_shard: Arc<Note>,
    pub spilled_bytes: Count,
}

fn summary(set: &ExecutionPlanMetricsSet) -> MetricBuilder<'_> {
    MetricBuilder::new(set).with_type(MetricType::Summary)
}

fn note(set: &ExecutionPlanMetricsSet, name: &'static str) -> Arc<Note> {
    let note = Arc::new(Note::default());
    summary(set).build(MetricValue::Custom { name: name.into(), value: Arc::clone(&note) as _ });
    note
}

impl Metrics {
    pub(crate) fn new(set: &ExecutionPlanMetricsSet) -> Self {
        let (builder, note) = (|| summary(set), |name| note(set, name));
        Self {
            output_rows: builder().output_rows(0),
            rows_read: builder().counter("rows_read", 0),
            compute_time: builder().elapsed_compute(0),
            index_time: builder().subset_time("index_time", 0),
            method: note("method"),
            bound: note("bound"),
            slots_tried: note("slots_tried"),
            sweeps: note("sweeps"),
            indexes_sorted: note("indexes_sorted"),
            indexes_reused: note("indexes_reused"),
            index_bytes: note("index_bytes"),
            peak_memory: note("peak_memory"),
            estimated_rows: note("estimated_rows"),
            shards: OnceLock::new(),
            set: set.clone(),
        }
    }

    pub(super) fn shards(&self) -> &ShardMetrics {
        self.shards.get_or_init(|| ShardMetrics {
            rows_shuffled: note(&self.set, "rows_shuffled"),
            largest_shard: note(&self.set, "largest_shard"),
            spilled_bytes: summary(&self.set).spilled_bytes(0),
        })
    }

    /// The figures of shards add up.
    pub(super) fn prepared(&self, sampler: &Sampler, (sorted, reused): (usize, usize), bytes: usize) {
        self.indexes_sorted.raise_by(sorted as u128);
        self.indexes_reused.raise_by(reused as u128);
        self.index_bytes.raise_to(bytes as u128);
        self.bound.raise_by(sampler.bound());
        let (own, others) =
            (if sampler.is_tree() { Method::Tree } else { Method::Flat }.name(), self.method.to_string());
        self.method.set(&if others.is_empty() || others == own { own } else { "flat+tree" });
        self.advanced(&Progress::default(), &Progress::default());
    }

    pub(super) fn advanced(&self, before: &Progress, now: &Progress) {
        let [old, new] = [before, now].map(|progress| progress.estimated_rows.round() as u128);
        self.estimated_rows.change(|all| all.saturating_sub(old).saturating_add(new));
        self.slots_tried.raise_by(now.slots_tried - before.slots_tried);
        self.sweeps.raise_by((now.sweeps - before.sweeps) as u128);
    }
}

/// A word, or a number that is shown in full and may not fit a counter.
#[derive(Debug, Default)]
pub(super) struct Note(Mutex<String>);

impl Note {
    fn set(&self, value: &dyn fmt::Display) {
        let text = value.to_string();
        *lock(&self.0) = text;
    }

    fn change(&self, change: impl FnOnce(u128) -> u128) {
        let mut text = lock(&self.0);
        *text = change(text.parse().unwrap_or(0)).to_string();
    }

    pub(super) fn number(&self) -> u128 {
        lock(&self.0).parse().unwrap_or(0)
    }

    pub(super) fn raise_by(&self, step: u128) {
        self.change(|number| number.saturating_add(step));
    }

    pub(super) fn raise_to(&self, least: u128) {
        self.change(|number| number.max(least));
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&lock(&self.0))
    }
}

impl CustomMetricValue for Note {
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
