//! A table that is picked from: its rows in one run for each key, as the adjacency lists of a graph are.

use std::sync::{Arc, Mutex};

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, SchemaRef};
use renum::{Buffer, Lease, Workers, lock};

use super::intern::Interner;
use crate::run::read::LoadedScan;
use crate::run::resources::RunResult;
use crate::support::arrays::{cast_exactly, with_gaps};
use crate::support::fingerprint::{fingerprints, mix};

pub(super) struct KeyRuns {
    table: Arc<LoadedScan>,
    schema: SchemaRef,
    keys: usize,
    /// Numbers the keys, and holds their memory. A key that the table does not have gets a number past the runs.
    numbers: Mutex<(Interner, Lease)>,
    runs: Buffer<Run>,
    rows: Buffer<u32>,
}

/// The rows with one key.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Run {
    start: u32,
    pub len: u32,
    /// A hash of those rows, so that one seed draws independently from runs that differ.
    pub digest: u64,
}

impl KeyRuns {
    /// The first columns of `table` are its `keys`. If it `is_seeded`, a run is in the order of its rows' fingerprints,
    /// which does not depend on how they arrived.
    pub(super) fn new(
        table: Arc<LoadedScan>,
        schema: SchemaRef,
        keys: usize,
        is_seeded: bool,
        workers: &Workers,
    ) -> RunResult<Self> {
        let size = table.chunking.rows() as usize;
        let (mut interner, mut lease) = (Interner::default(), workers.lease(0)?);
        let (mut run_of_row, mut count) = (workers.buffer::<u32>(size)?, 0);
        for (number, batch) in table.batches().iter().enumerate() {
            workers.check()?;
            let runs = interner.numbers(&batch.columns()[..keys], batch.num_rows())?;
            for (row, run) in table.chunking.rows_of(number).zip(runs) {
                (run_of_row[row as usize], count) = (run as u32, count.max(run + 1));
            }
            lease.resize(interner.bytes())?;
        }

        let mut runs = workers.buffer::<Run>(count)?;
        run_of_row.iter().for_each(|&run| runs[run as usize].len += 1);
        let mut end = 0;
        for run in runs.iter_mut() {
            end += run.len;
            run.start = end;
        }
        let mut rows = workers.buffer::<u32>(size)?;
        for (row, &run) in run_of_row.iter().enumerate().rev() {
            runs[run as usize].start -= 1;
            rows[runs[run as usize].start as usize] = row as u32;
        }
        drop(run_of_row);
        let mut index = Self { table, schema, keys, numbers: Mutex::new((interner, lease)), runs, rows };
        if is_seeded {
            index.order_by_fingerprints(workers)?;
        }
        Ok(index)
    }

    fn order_by_fingerprints(&mut self, workers: &Workers) -> RunResult<()> {
        let mut hashes = workers.buffer::<u64>(self.rows.len())?;
        for (number, batch) in self.table.batches().iter().enumerate() {
            workers.check()?;
            let start = self.table.chunking.rows_of(number).start as usize;
            hashes[start..][..batch.num_rows()]
                .copy_from_slice(&fingerprints(batch.columns(), batch.num_rows())?);
        }
        for run in self.runs.iter_mut() {
            workers.check()?;
            let rows = &mut self.rows[run.start as usize..][..run.len as usize];
            rows.sort_unstable_by_key(|&row| hashes[row as usize]);
            run.digest = mix(rows.iter().fold(0, |sum, &row| hashes[row as usize].wrapping_add(sum)));
        }
        Ok(())
    }

    /// The columns after the keys.
    pub(super) fn width(&self) -> usize {
        self.schema.fields().len() - self.keys
    }

    /// The run for each of so many `rows` that have these `keys`. It is empty where the table has no such key.
    pub(super) fn runs_of(&self, keys: &[&ArrayRef], rows: usize) -> RunResult<Vec<Run>> {
        let keys =
            keys.iter().zip(self.schema.fields()).map(|(key, field)| cast_exactly(key, field.data_type()));
        let keys = keys.collect::<Result<Vec<_>, _>>()?;
        let numbers = {
            let (interner, lease) = &mut *lock(&self.numbers);
            let numbers = interner.numbers(&keys, rows)?;
            lease.resize(interner.bytes())?;
            numbers
        };
        Ok(numbers.into_iter().map(|number| self.runs.get(number).copied().unwrap_or_default()).collect())
    }

    /// The row at this `place` of a `run`.
    pub(super) fn row(&self, run: Run, place: u32) -> u32 {
        self.rows[(run.start + place) as usize]
    }

    /// A `column` after the keys, in some `rows`, and NULL where there is no row.
    pub(super) fn take(&self, column: usize, rows: &[Option<u32>]) -> RunResult<ArrayRef> {
        let data_type: &DataType = self.schema.field(self.keys + column).data_type();
        let take = |rows| self.table.take(&[self.keys + column], rows);
        Ok(with_gaps(rows.iter().copied(), [data_type].into_iter(), take)?.swap_remove(0))
    }
}
