//! The batches of a scan, kept in memory and addressed by row number.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::concat;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use datafusion::common::exec_datafusion_err;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::error::Result;
use renum::{Lease, MAX_ROWS, Workers, lock};

use super::chunking::Chunking;
use super::reader::{Reader, Sink, Source};
use crate::run::resources::{Outcome, PoolBudget};
use crate::support::arrays::{interleave, take};

/// The largest column that is copied into one array. In larger ones, cache misses dominate anyway.
const WHOLE_BYTES: usize = 16 << 20;

/// All rows of one child plan.
#[derive(Debug)]
pub(crate) struct LoadedScan {
    batches: Vec<RecordBatch>,
    pub chunking: Chunking,
    /// The rows that have been taken so far.
    taken: AtomicUsize,
    wholes: Vec<OnceLock<Option<(ArrayRef, Lease)>>>,
    budget: Arc<PoolBudget>,
    account: Arc<Mutex<MemoryAccount>>,
}

/// What a child's batches take. Batches may be slices of one buffer, which counts once.
#[derive(Debug)]
struct MemoryAccount {
    counter: RecordBatchMemoryCounter,
    lease: Lease,
    rows: usize,
}

impl LoadedScan {
    /// Reads all rows of so many `scans`.
    pub(crate) async fn read_all(
        reader: &Reader,
        sources: Vec<Source>,
        scans: usize,
        budget: &Arc<PoolBudget>,
    ) -> Outcome<Vec<Arc<Self>>> {
        let accounts: Vec<_> = (0..scans).map(|_| MemoryAccount::open(budget)).collect();
        let sink_for =
            |scan: usize| LoadingSink { account: Arc::clone(&accounts[scan]), batches: Vec::new() };
        let mut batches = vec![Vec::new(); scans];
        for (scan, own) in reader.read(sources, sink_for).await? {
            batches[scan].extend(own);
        }
        Ok(batches
            .into_iter()
            .zip(accounts)
            .map(|(batches, account)| Self::new(batches, account, budget))
            .collect())
    }

    /// Loads the batch that `get` gives for each of `pieces`.
    pub(crate) fn from_pieces<P: Sync>(
        pieces: &[P],
        get: impl Fn(&P) -> Result<RecordBatch> + Sync,
        budget: &Arc<PoolBudget>,
        workers: &Workers,
    ) -> Outcome<Arc<Self>> {
        let account = MemoryAccount::open(budget);
        let batches = workers.map(pieces, |piece| -> Outcome<_> {
            let batch = get(piece)?;
            lock(&account).add(&batch)?;
            Ok(batch)
        })?;
        Ok(Self::new(batches, account, budget))
    }

    fn new(
        batches: Vec<RecordBatch>,
        account: Arc<Mutex<MemoryAccount>>,
        budget: &Arc<PoolBudget>,
    ) -> Arc<Self> {
        let width = batches.first().map_or(0, RecordBatch::num_columns);
        Arc::new(Self {
            chunking: Chunking::new(batches.iter().map(RecordBatch::num_rows)),
            batches,
            taken: AtomicUsize::new(0),
            wholes: (0..width).map(|_| OnceLock::new()).collect(),
            budget: Arc::clone(budget),
            account,
        })
    }

    pub(crate) fn batches(&self) -> &[RecordBatch] {
        &self.batches
    }

    pub(crate) fn column(&self, column: usize) -> impl ExactSizeIterator<Item = &ArrayRef> {
        self.batches.iter().map(move |batch| batch.column(column))
    }

    /// The mean bytes of a row.
    pub(crate) fn row_bytes(&self) -> usize {
        lock(&self.account).lease.bytes().div_ceil(self.chunking.rows().max(1) as usize)
    }

    /// The values of some columns in the given rows, of which there is at least one.
    pub(crate) fn take(&self, columns: &[usize], rows: Vec<u32>) -> Result<Vec<ArrayRef>, ArrowError> {
        let taken = self.taken.fetch_add(rows.len(), Ordering::Relaxed) + rows.len();
        let rows = UInt32Array::from(rows);
        let (mut arrays, mut places) = (Vec::new(), Vec::new());
        for &column in columns {
            if let Some(whole) = self.whole(column, taken) {
                arrays.push(take(whole, &rows)?);
                continue;
            }
            if places.is_empty() {
                places.extend(rows.values().iter().map(|&row| self.chunking.locate(row)));
            }
            arrays.push(interleave(&self.chunks(column), &places)?);
        }
        Ok(arrays)
    }

    fn chunks(&self, column: usize) -> Vec<&dyn Array> {
        self.column(column).map(AsRef::as_ref).collect()
    }

    /// The column as one array, from which rows are several times quicker to take. It is copied
    /// once enough rows have been `taken` to pay for that, if it is small and there is room.
    fn whole(&self, column: usize, taken: usize) -> Option<&ArrayRef> {
        if let [only] = &self.batches[..] {
            return Some(only.column(column));
        }
        if taken < self.chunking.rows() as usize / 4 {
            return None;
        }
        self.wholes[column].get_or_init(|| self.copy(column)).as_ref().map(|(whole, _)| whole)
    }

    fn copy(&self, column: usize) -> Option<(ArrayRef, Lease)> {
        let width = match self.batches[0].column(column).data_type() {
            DataType::Utf8View | DataType::BinaryView => size_of::<u128>(),
            other => other.primitive_width()?,
        };
        let rows = self.chunking.rows() as usize;
        let bytes = rows * width + rows / 8;
        let mut lease = self.budget.empty_lease();
        if bytes > WHOLE_BYTES || lease.resize(bytes).is_err() {
            return None;
        }
        let whole = concat(&self.chunks(column)).ok()?;
        match whole.as_string_view_opt() {
            // Short strings are in their views, and later operators are faster without the buffers.
            Some(views) if views.total_buffer_bytes_used() == 0 => Some((Arc::new(views.gc()), lease)),
            _ => Some((whole, lease)),
        }
    }
}

struct LoadingSink {
    account: Arc<Mutex<MemoryAccount>>,
    batches: Vec<RecordBatch>,
}

impl Sink for LoadingSink {
    type Output = Vec<RecordBatch>;

    fn take(&mut self, batch: RecordBatch) -> Outcome<()> {
        lock(&self.account).add(&batch)?;
        self.batches.push(batch);
        Ok(())
    }

    fn finish(self) -> Outcome<Self::Output> {
        Ok(self.batches)
    }
}

impl MemoryAccount {
    fn open(budget: &Arc<PoolBudget>) -> Arc<Mutex<Self>> {
        let lease = budget.empty_lease();
        Arc::new(Mutex::new(Self { counter: RecordBatchMemoryCounter::new(), lease, rows: 0 }))
    }

    fn add(&mut self, batch: &RecordBatch) -> Outcome<()> {
        self.rows += batch.num_rows();
        if self.rows > MAX_ROWS {
            let complaint = "filter it, or ask for more shards";
            return Err(exec_datafusion_err!(
                "random_join: an input has more than {MAX_ROWS} rows; {complaint}"
            )
            .into());
        }
        self.counter.count_batch(batch);
        Ok(self.lease.resize(self.counter.memory_usage())?)
    }
}
