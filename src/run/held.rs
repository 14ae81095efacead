//! The batches of an input, held in memory and addressed by row number.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::concat;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use datafusion::common::exec_datafusion_err;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use renum::{Lease, MAX_ROWS, Workers, lock};

use super::Job;
use super::memory::{Outcome, PoolBudget};
use super::read::Sink;
use crate::arrays::{interleave, take};

/// Rows between two entries of the table that leads from a row to its batch, as a power of two.
const SIGNPOST_BITS: u32 = 8;
/// The largest column that is copied into one array. In larger ones, cache misses dominate anyway.
const WHOLE_BYTES: usize = 16 << 20;

/// Which row of which chunk has each row number.
#[derive(Debug, Clone)]
pub(super) struct Chunking {
    /// The first row of each chunk, and the number of rows.
    starts: Vec<u32>,
    signposts: Vec<u32>,
}

impl Chunking {
    pub(super) fn new(lens: impl Iterator<Item = usize>) -> Self {
        let (mut starts, mut signposts) = (vec![0], Vec::new());
        for (chunk, len) in (0..).zip(lens) {
            let end = starts[chunk as usize] + len as u32;
            signposts.resize(end.div_ceil(1 << SIGNPOST_BITS) as usize, chunk);
            starts.push(end);
        }
        Self { starts, signposts }
    }

    pub(super) fn rows(&self) -> u32 {
        self.starts[self.starts.len() - 1]
    }

    #[inline]
    pub(super) fn locate(&self, row: u32) -> (usize, usize) {
        let mut chunk = self.signposts[(row >> SIGNPOST_BITS) as usize] as usize;
        while self.starts[chunk + 1] <= row {
            chunk += 1;
        }
        (chunk, (row - self.starts[chunk]) as usize)
    }

    /// The chunks that `len` rows from `first` on lie in, each with its part of them.
    pub(super) fn pieces(
        &self,
        first: usize,
        len: usize,
    ) -> impl Iterator<Item = (usize, std::ops::Range<usize>)> {
        let (mut row, end) = (first as u32, (first + len) as u32);
        std::iter::from_fn(move || {
            let (chunk, offset) = (row < end).then(|| self.locate(row))?;
            let len = self.starts[chunk + 1].min(end) - row;
            row += len;
            Some((chunk, offset..offset + len as usize))
        })
    }
}

/// All rows of one child plan.
#[derive(Debug)]
pub(super) struct Held {
    batches: Vec<RecordBatch>,
    pub chunking: Chunking,
    /// The rows that have been taken so far.
    taken: AtomicUsize,
    wholes: Vec<OnceLock<Option<(ArrayRef, Lease)>>>,
    budget: Arc<PoolBudget>,
    account: Arc<Mutex<Account>>,
}

/// What a child's batches take. Batches may be slices of one buffer, which counts once.
#[derive(Debug)]
struct Account {
    counter: RecordBatchMemoryCounter,
    lease: Lease,
    rows: usize,
}

impl Held {
    /// Reads all rows of each of `scans`.
    pub(super) async fn read(scans: &[Arc<dyn ExecutionPlan>], job: &Job) -> Outcome<Vec<Arc<Self>>> {
        let accounts: Vec<_> = scans.iter().map(|_| Account::open(job)).collect();
        let holder = |scan: usize| Holder { account: Arc::clone(&accounts[scan]), batches: Vec::new() };
        let mut batches = vec![Vec::new(); scans.len()];
        for (scan, own) in job.read(job.open(scans)?, holder).await? {
            batches[scan].extend(own);
        }
        Ok(batches
            .into_iter()
            .zip(accounts)
            .map(|(batches, account)| Self::new(batches, account, job))
            .collect())
    }

    /// Holds the batch that `get` gives for each of `pieces`.
    pub(super) fn load<P: Sync>(
        pieces: &[P],
        get: impl Fn(&P) -> Result<RecordBatch> + Sync,
        job: &Job,
        workers: &Workers,
    ) -> Outcome<Arc<Self>> {
        let account = Account::open(job);
        let batches = workers.map(pieces, |piece| -> Outcome<_> {
            let batch = get(piece)?;
            lock(&account).add(&batch)?;
            Ok(batch)
        })?;
        Ok(Self::new(batches, account, job))
    }

    fn new(batches: Vec<RecordBatch>, account: Arc<Mutex<Account>>, job: &Job) -> Arc<Self> {
        let chunking = Chunking::new(batches.iter().map(RecordBatch::num_rows));
        let wholes =
            (0..batches.first().map_or(0, RecordBatch::num_columns)).map(|_| OnceLock::new()).collect();
        let (taken, budget) = (AtomicUsize::new(0), Arc::clone(&job.budget));
        Arc::new(Self { batches, chunking, taken, wholes, budget, account })
    }

    pub(super) fn column(&self, column: usize) -> impl ExactSizeIterator<Item = &ArrayRef> {
        self.batches.iter().map(move |batch| batch.column(column))
    }

    /// The mean bytes of a row.
    pub(super) fn row_bytes(&self) -> usize {
        lock(&self.account).lease.bytes().div_ceil(self.chunking.rows().max(1) as usize)
    }

    /// The values of some columns in the given rows, of which there is at least one.
    pub(super) fn take(&self, columns: &[usize], rows: Vec<u32>) -> Result<Vec<ArrayRef>, ArrowError> {
        let taken = self.taken.fetch_add(rows.len(), Ordering::Relaxed) + rows.len();
        let (rows, mut places) = (UInt32Array::from(rows), Vec::new());
        let gather = |&column: &usize| {
            if let Some(whole) = self.whole(column, taken) {
                return take(whole, &rows);
            }
            if places.is_empty() {
                places.extend(rows.values().iter().map(|&row| self.chunking.locate(row)));
            }
            interleave(&self.chunks(column), &places)
        };
        columns.iter().map(gather).collect()
    }

    fn chunks(&self, column: usize) -> Vec<&dyn Array> {
        self.column(column).map(AsRef::as_ref).collect()
    }

    /// The column as one array, from which rows are several times quicker to take. It is copied
    /// once enough rows have been `taken` to pay for that, if it is small and there is room.
    fn whole(&self, column: usize, taken: usize) -> Option<&ArrayRef> {
        let (first, rows) = (self.batches[0].column(column), self.chunking.rows() as usize);
        if self.batches.len() == 1 {
            return Some(first);
        }
        let copy = || {
            let is_view = matches!(first.data_type(), DataType::Utf8View | DataType::BinaryView);
            let width = first.data_type().primitive_width().or(is_view.then_some(size_of::<u128>()))?;
            let mut lease = Lease::empty(Arc::clone(&self.budget) as _);
            lease.resize(Some(rows * width + rows / 8).filter(|&bytes| bytes <= WHOLE_BYTES)?).ok()?;
            let whole = concat(&self.chunks(column)).ok()?;
            // Short strings are in their views, and later operators are faster without the buffers.
            let inline = whole.as_string_view_opt().filter(|views| views.total_buffer_bytes_used() == 0);
            Some((inline.map_or_else(|| Arc::clone(&whole), |views| Arc::new(views.gc())), lease))
        };
        let whole = (taken >= rows / 4).then(|| self.wholes[column].get_or_init(copy))?;
        whole.as_ref().map(|(whole, _)| whole)
    }
}

struct Holder {
    account: Arc<Mutex<Account>>,
    batches: Vec<RecordBatch>,
}

impl Sink for Holder {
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

impl Account {
    fn open(job: &Job) -> Arc<Mutex<Self>> {
        let lease = Lease::empty(Arc::clone(&job.budget) as _);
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
