//! Puts the output together from the drawn rows and those that were fetched for them.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::cast::as_uint64_array;
use renum::Workers;

use super::source::FetchSource;
use crate::run::read::AddressedRows;
use crate::run::resources::{Outlet, PoolBudget, RunResult, split_on_overflow};
use crate::spec::{Fetch, Fetched};
use crate::support::arrays::with_gaps;
use crate::support::batch::groups_of;
use crate::support::batch::{batch_of, handed_out, in_slices, own_size, put_together};

/// The most memory for the rows that one task puts together.
const TASK_BYTES: usize = 16 << 20;

pub(super) struct Output<'a> {
    pub fetch: &'a Fetch,
    /// The size of the pool.
    pub pool: Option<usize>,
    pub batch_size: usize,
    pub budget: &'a Arc<PoolBudget>,
    pub workers: &'a Workers,
    pub outlet: &'a Outlet,
}

impl Output<'_> {
    /// Sends the `drawn` rows with their late columns. `fetched` has the rows of each of the `sources`.
    pub(super) fn send(
        &self,
        drawn: &[RecordBatch],
        sources: &[FetchSource<'_>],
        fetched: &[Arc<AddressedRows>],
    ) -> RunResult<()> {
        let at_once = 2 * self.workers.threads();
        let task_bytes = self.pool.map_or(TASK_BYTES, |pool| TASK_BYTES.min(pool / 32 / at_once));
        let row_bytes = sources.iter().map(FetchSource::row_bytes).sum::<usize>().max(1);
        // Taking rows costs some time for each chunk that they may come from, so it pays to take many at once.
        let rows = (task_bytes / row_bytes).max(1);
        let drawn = in_slices(drawn, rows.div_ceil(2));
        for groups in groups_of(&drawn, rows.div_ceil(2), RecordBatch::num_rows).chunks(at_once) {
            let complete = |batch: RecordBatch| -> RunResult<_> {
                let completed = split_on_overflow(0..batch.num_rows(), &|range| {
                    self.complete(&batch.slice(range.start, range.len()), sources, fetched)
                })?;
                Ok(handed_out(&completed, self.batch_size)?)
            };
            let drawn = groups.iter().flat_map(|group| put_together(group.to_vec()));
            let batches = self.workers.map(drawn, complete)?.concat();
            let mut lease = self.budget.empty_lease();
            lease.resize(batches.iter().map(own_size).sum())?;
            self.outlet.send(batches, lease)?;
        }
        Ok(())
    }

    fn complete(
        &self,
        drawn: &RecordBatch,
        sources: &[FetchSource<'_>],
        fetched: &[Arc<AddressedRows>],
    ) -> RunResult<RecordBatch> {
        let mut columns: Vec<Option<ArrayRef>> = Vec::new();
        for fetched_column in &self.fetch.columns {
            columns.push(match *fetched_column {
                Fetched::Drawn(column) => Some(Arc::clone(drawn.column(column))),
                Fetched::Late { .. } => None,
            });
        }
        for (source, fetched) in sources.iter().zip(fetched) {
            for &addresses in &source.addresses {
                let (places, source_columns): (Vec<usize>, Vec<usize>) =
                    self.fetch.found_at(addresses).unzip();
                let source_columns: Vec<usize> = source_columns
                    .iter()
                    .map(|column| source.columns.partition_point(|other| other < column))
                    .collect();
                let types = places.iter().map(|&place| self.fetch.schema.field(place).data_type());
                let take = |addresses: Vec<u64>| -> RunResult<_> {
                    Ok(fetched.scan.take(&source_columns, fetched.rows_at(&addresses)?)?)
                };
                let addresses = as_uint64_array(drawn.column(addresses))?.iter();
                for (&place, column) in places.iter().zip(with_gaps(addresses, types, take)?) {
                    columns[place] = Some(column);
                }
            }
        }
        Ok(batch_of(&self.fetch.schema, columns.into_iter().flatten().collect(), drawn.num_rows())?)
    }
}
