//! How large a job's scans are, as far as their statistics and the rows so far tell.

use std::sync::Mutex;

use arrow::array::RecordBatch;
use datafusion::common::stats::Precision;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use renum::lock;

use crate::spec::PhysicalJoin;
use crate::support::batch::copied_size;

/// The number of rows that `plan` gives, if its statistics tell.
pub(crate) fn exact_rows(plan: &dyn ExecutionPlan) -> Option<usize> {
    match StatisticsContext::new().compute(plan, &StatisticsArgs::new()).ok()?.num_rows {
        Precision::Exact(rows) => Some(rows),
        _ => None,
    }
}

#[derive(Debug)]
pub(crate) struct ScanSizes(Vec<Size>);

#[derive(Debug)]
struct Size {
    known_rows: Option<usize>,
    seen: Mutex<Seen>,
}

#[derive(Debug, Default)]
struct Seen {
    rows: usize,
    /// The rows and bytes of each partition's first batch.
    sampled_rows: usize,
    sampled_bytes: usize,
}

impl ScanSizes {
    /// Starts from the rows of each scan, where they are known ahead.
    pub(crate) fn new(known_rows: impl Iterator<Item = Option<usize>>) -> Self {
        Self(known_rows.map(|known_rows| Size { known_rows, seen: Mutex::default() }).collect())
    }

    pub(super) fn count(&self, scan: usize, batch: &RecordBatch) {
        lock(&self.0[scan].seen).rows += batch.num_rows();
    }

    /// Learns the width of a scan's rows from `batch`.
    pub(super) fn measure(&self, scan: usize, batch: &RecordBatch) {
        let bytes = copied_size(batch);
        let mut seen = lock(&self.0[scan].seen);
        seen.sampled_rows += batch.num_rows();
        seen.sampled_bytes += bytes;
    }

    pub(super) fn is_known(&self, scan: usize) -> bool {
        self.0[scan].known_rows.is_some()
    }

    pub(crate) fn are_all_known(&self) -> bool {
        self.0.iter().all(|size| size.known_rows.is_some())
    }

    /// The rows of each of the join's inputs.
    pub(crate) fn input_rows(&self, join: &PhysicalJoin) -> Vec<usize> {
        let rows = |size: &Size| size.known_rows.unwrap_or_else(|| lock(&size.seen).rows);
        join.inputs.iter().map(|input| rows(&self.0[input.scan])).collect()
    }

    pub(crate) fn row_bytes(&self, scan: usize) -> usize {
        let seen = lock(&self.0[scan].seen);
        seen.sampled_bytes.div_ceil(seen.sampled_rows.max(1))
    }
}
