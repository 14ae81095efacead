//! The order that a seed gives to the rows that share a key, kept from query to query.
//!
//! That order is the same for every seed, and costs far more than a small sample does where keys have many rows.

use std::collections::HashMap;
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, Mutex};

use renum::{Buffer, Index, Workers, lock};

use crate::run::read::{LoadedScan, Values};
use crate::run::resources::RunResult;
use crate::spec::FingerprintSource;

/// Marks the place of a run that is not yet in order.
pub(crate) const UNSORTED: u32 = u32::MAX;

/// The row at each place of an index. Threads that sort one run at the same time write the same numbers.
pub(crate) type SortedRows = Arc<Buffer<AtomicU32>>;

pub(crate) fn unsorted_rows(index: &Index, workers: &Workers) -> RunResult<SortedRows> {
    let lease = workers.lease(index.places() as usize * size_of::<u32>())?;
    Ok(Arc::new(Buffer::new((0..index.places()).map(|_| UNSORTED.into()).collect(), lease)))
}

/// For some inputs of a join: the values that their fingerprints were made from, and their rows.
#[derive(Debug, Default)]
pub(crate) struct SortedRuns(Mutex<HashMap<usize, (Vec<Values>, SortedRows)>>);

fn values_of(source: &FingerprintSource, scan: &LoadedScan) -> Vec<Values> {
    source.columns().iter().map(|&column| scan.values(column)).collect()
}

impl SortedRuns {
    /// The rows of `input`, if they were ordered by the values that `scan` has now.
    pub(crate) fn of(
        &self,
        input: usize,
        source: &FingerprintSource,
        scan: &LoadedScan,
    ) -> Option<SortedRows> {
        let ((known, rows), values) = (lock(&self.0).get(&input).cloned()?, values_of(source, scan));
        (known.len() == values.len() && known.iter().zip(&values).all(|(a, b)| a.are_same(b))).then_some(rows)
    }

    /// Keeps these `rows` for `input`, in the place of any others.
    pub(crate) fn keep(&self, input: usize, source: &FingerprintSource, scan: &LoadedScan, rows: SortedRows) {
        lock(&self.0).insert(input, (values_of(source, scan), rows));
    }
}
