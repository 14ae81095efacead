//! The batches of a scan, kept in memory and addressed by row number.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, downcast_primitive_array};
use arrow::compute::concat;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use datafusion::common::resources_datafusion_err;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::error::Result;
use renum::{Lease, MAX_ROWS, Workers, lock, prefetch};

use super::chunking::Chunking;
use super::packed::Packed;
use super::pairing::KeyRows;
use super::values::Values;
use crate::costs::time::{CONCATENATED_COLUMN_BYTES, PREFETCH_LEAST_ROWS};
use crate::run::resources::{PoolBudget, RunResult, split_on_overflow};
use crate::support::arrays::{detach, interleave, take};
use crate::support::batch::unnamed_batch;

/// The rows of one batch of a subset.
const SUBSET_ROWS: usize = 8192;

/// All rows of one child plan.
#[derive(Debug)]
pub(crate) struct LoadedScan {
    /// A column that is packed has only a placeholder here.
    batches: Vec<RecordBatch>,
    packed: BTreeMap<usize, Arc<Packed>>,
    pub chunking: Chunking,
    /// The rows that have been taken so far.
    taken: AtomicUsize,
    wholes: Vec<Whole>,
    budget: Arc<PoolBudget>,
    account: Arc<Mutex<MemoryAccount>>,
}

/// A column as one array.
#[derive(Debug, Default)]
struct Whole {
    /// Whether a thread has set out to make it.
    is_claimed: AtomicBool,
    copy: OnceLock<Option<(ArrayRef, Lease)>>,
}

/// What a child's batches take. Batches may be slices of one buffer, which counts once.
#[derive(Debug)]
pub(super) struct MemoryAccount {
    counter: RecordBatchMemoryCounter,
    lease: Lease,
    rows: usize,
}

impl LoadedScan {
    /// Loads the batch that `get` gives for each of `pieces`.
    pub(crate) fn from_pieces<P: Sync>(
        pieces: &[P],
        get: impl Fn(&P) -> Result<RecordBatch> + Sync,
        budget: &Arc<PoolBudget>,
        workers: &Workers,
    ) -> RunResult<Arc<Self>> {
        let account = MemoryAccount::open(budget);
        let batches = workers.map(pieces, |piece| -> RunResult<_> {
            let batch = get(piece)?;
            lock(&account).add(&batch)?;
            Ok(batch)
        })?;
        Ok(Self::new(batches, BTreeMap::new(), account, budget))
    }

    pub(super) fn new(
        batches: Vec<RecordBatch>,
        packed: BTreeMap<usize, Packed>,
        account: Arc<Mutex<MemoryAccount>>,
        budget: &Arc<PoolBudget>,
    ) -> Arc<Self> {
        let width = batches.first().map_or(0, RecordBatch::num_columns);
        Arc::new(Self {
            chunking: Chunking::new(batches.iter().map(RecordBatch::num_rows)),
            batches,
            packed: packed.into_iter().map(|(column, packed)| (column, Arc::new(packed))).collect(),
            taken: AtomicUsize::new(0),
            wholes: (0..width).map(|_| Whole::default()).collect(),
            budget: Arc::clone(budget),
            account,
        })
    }

    pub(crate) fn batches(&self) -> &[RecordBatch] {
        &self.batches
    }

    pub(crate) fn values(&self, column: usize) -> Values {
        match self.packed.get(&column) {
            Some(packed) => Values::Packed(Arc::clone(packed)),
            None => {
                Values::Arrays(self.batches.iter().map(|batch| Arc::clone(batch.column(column))).collect())
            }
        }
    }

    pub(crate) fn key_rows(&self, columns: impl Iterator<Item = usize>) -> KeyRows {
        KeyRows {
            columns: columns.map(|column| self.values(column)).collect(),
            chunking: self.chunking.clone(),
        }
    }

    /// The values of a column in some `rows` of a `batch`.
    pub(crate) fn slice(
        &self,
        column: usize,
        batch: usize,
        rows: Range<usize>,
    ) -> Result<ArrayRef, ArrowError> {
        match self.packed.get(&column) {
            Some(packed) => packed.slice(batch, rows),
            None => Ok(self.batches[batch].column(column).slice(rows.start, rows.len())),
        }
    }

    /// The mean bytes of a row, without its packed columns.
    pub(crate) fn row_bytes(&self) -> usize {
        lock(&self.account).lease.bytes().div_ceil(self.chunking.rows().max(1) as usize)
    }

    /// What `change` makes of each batch.
    pub(crate) fn map(
        &self,
        change: impl Fn(&RecordBatch) -> Result<RecordBatch> + Sync,
        workers: &Workers,
    ) -> RunResult<Arc<Self>> {
        Self::from_pieces(&self.batches, change, &self.budget, workers)
    }

    /// A copy of some `rows`, in which nothing is packed.
    pub(crate) fn subset(&self, rows: &[u32], workers: &Workers) -> RunResult<Arc<Self>> {
        let columns: Vec<usize> = (0..self.wholes.len()).collect();
        let copy = |rows: &[u32]| -> RunResult<RecordBatch> {
            let taken = self.take(&columns, rows.to_vec())?;
            Ok(unnamed_batch(taken.iter().map(detach).collect::<Result<_, _>>()?, rows.len())?)
        };
        let copies = workers.map(rows.chunks(SUBSET_ROWS), |rows| {
            split_on_overflow(0..rows.len(), &|range| copy(&rows[range]))
        })?;
        Self::from_pieces(&copies.concat(), |batch| Ok(batch.clone()), &self.budget, workers)
    }

    /// The values of some columns in the given rows, of which there is at least one.
    pub(crate) fn take(&self, columns: &[usize], rows: Vec<u32>) -> Result<Vec<ArrayRef>, ArrowError> {
        let taken = self.taken.fetch_add(rows.len(), Ordering::Relaxed) + rows.len();
        let rows = UInt32Array::from(rows);
        let places = OnceCell::new();
        let take_column = |&column: &usize| {
            let places = || places.get_or_init(|| self.chunking.locate_all(rows.values()));
            if let Some(packed) = self.packed.get(&column) {
                let (chunks, places) = places();
                return packed.take(chunks.start, places);
            }
            if let Some(whole) = self.whole(column, taken) {
                return take(whole, &rows);
            }
            let (chunks, places) = places();
            let chunks = self.chunks(column, chunks.clone());
            if self.chunking.rows() >= PREFETCH_LEAST_ROWS {
                prefetch_values(&chunks, places);
            }
            interleave(&chunks, places)
        };
        columns.iter().map(take_column).collect()
    }

    fn chunks(&self, column: usize, chunks: Range<usize>) -> Vec<&dyn Array> {
        self.batches[chunks].iter().map(|batch| batch.column(column).as_ref()).collect()
    }

    /// The column as one array, from which rows are several times quicker to take. It is copied once enough rows have
    /// been `taken` to pay for that, if it is small and there is room. Other threads do not wait for it.
    fn whole(&self, column: usize, taken: usize) -> Option<&ArrayRef> {
        if let [only] = &self.batches[..] {
            return Some(only.column(column));
        }
        let Whole { is_claimed, copy } = &self.wholes[column];
        if taken >= self.chunking.rows() as usize && !is_claimed.swap(true, Ordering::Relaxed) {
            copy.get_or_init(|| self.copy(column));
        }
        copy.get()?.as_ref().map(|(whole, _)| whole)
    }

    fn copy(&self, column: usize) -> Option<(ArrayRef, Lease)> {
        let (_, width) = fixed_values(self.batches[0].column(column))?;
        let rows = self.chunking.rows() as usize;
        let bytes = rows * width + rows / 8;
        let mut lease = self.budget.empty_lease();
        if bytes > CONCATENATED_COLUMN_BYTES || lease.resize(bytes).is_err() {
            return None;
        }
        let whole = concat(&self.chunks(column, 0..self.batches.len())).ok()?;
        match whole.as_string_view_opt() {
            // Short strings are in their views, and later operators are faster without the buffers.
            Some(views) if views.total_buffer_bytes_used() == 0 => Some((Arc::new(views.gc()), lease)),
            _ => Some((whole, lease)),
        }
    }
}

/// Asks for the numbers or views at `places`. Arrow does so much for each place that few of its cache misses overlap.
fn prefetch_values(chunks: &[&dyn Array], places: &[(usize, usize)]) {
    let Some((_, width)) = fixed_values(chunks[0]) else { return };
    let values: Vec<&[u8]> = chunks.iter().filter_map(|&chunk| Some(fixed_values(chunk)?.0)).collect();
    for &(chunk, row) in places {
        prefetch(&values[chunk][row * width]);
    }
}

/// The bytes of the numbers or views of an `array`, and how many each takes.
fn fixed_values(array: &dyn Array) -> Option<(&[u8], usize)> {
    downcast_primitive_array! {
        array => Some((array.values().inner(), array.data_type().primitive_width()?)),
        DataType::Utf8View => Some((array.as_string_view().views().inner(), size_of::<u128>())),
        DataType::BinaryView => Some((array.as_binary_view().views().inner(), size_of::<u128>())),
        _ => None,
    }
}

impl MemoryAccount {
    pub(super) fn open(budget: &Arc<PoolBudget>) -> Arc<Mutex<Self>> {
        let lease = budget.empty_lease();
        Arc::new(Mutex::new(Self { counter: RecordBatchMemoryCounter::new(), lease, rows: 0 }))
    }

    pub(super) fn add(&mut self, batch: &RecordBatch) -> RunResult<()> {
        self.rows += batch.num_rows();
        if self.rows > MAX_ROWS {
            let complaint = "filter it, or ask for more shards";
            return Err(resources_datafusion_err!(
                "random_join: an input has more than {MAX_ROWS} rows; {complaint}"
            )
            .into());
        }
        self.counter.count_batch(batch);
        Ok(self.lease.resize(self.counter.memory_usage())?)
    }
}
