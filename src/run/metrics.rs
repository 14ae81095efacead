//! What `EXPLAIN ANALYZE` shows.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Mutex};

use datafusion::physical_plan::metrics::{
    Count, CustomMetricValue, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricValue, Time,
};
use renum::{Progress, Sampler, lock};

use crate::options::Method;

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
    peak_memory: Arc<Note>,
    estimated_rows: Arc<Note>,
}

impl Metrics {
    pub(crate) fn new(set: &ExecutionPlanMetricsSet) -> Self {
        let builder = || MetricBuilder::new(set).with_type(MetricType::Summary);
        let note = |name: &'static str| {
            let note = Arc::new(Note::default());
            builder().build(MetricValue::Custom { name: name.into(), value: Arc::clone(&note) as _ });
            note
        };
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
        }
    }

    pub(super) fn prepared(&self, sampler: &Sampler, (sorted, reused): (usize, usize), bytes: usize) {
        self.indexes_sorted.set(&sorted);
        self.indexes_reused.set(&reused);
        self.index_bytes.set(&bytes);
        self.method.set(&if sampler.is_tree() { Method::Tree } else { Method::Flat }.name());
        self.bound.set(&sampler.bound());
    }

    pub(super) fn advanced(&self, progress: &Progress, peak_memory: usize) {
        self.peak_memory.set(&peak_memory);
        self.estimated_rows.set(&(progress.estimated_rows.round() as u128));
        self.slots_tried.set(&progress.slots_tried);
        self.sweeps.set(&progress.sweeps);
    }
}

/// A word, or a number that is shown in full and may not fit a counter.
#[derive(Debug, Default)]
struct Note(Mutex<String>);

impl Note {
    fn set(&self, value: &dyn fmt::Display) {
        let text = value.to_string();
        *lock(&self.0) = text;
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
        lock(&self.0).parse::<u128>().map_or(0, |number| number.try_into().unwrap_or(usize::MAX))
    }

    fn is_eq(&self, other: &Arc<dyn CustomMetricValue>) -> bool {
        self.to_string() == other.to_string()
    }
}
