//! Gets the rows that each round needs, in the memory that there is.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::Stream;
use renum::Workers;

use super::output::Output;
use super::rounds::Rounds;
use super::source::FetchSource;
use crate::costs::time::{DRAW_AHEAD_ROWS, FETCH_FIRST_ROUND_ROWS, FETCH_LIMITED_FIRST_ROUND_ROWS};
use crate::run::files::{PrefetchedRows, Rereader};
use crate::run::read::AddressedRows;
use crate::run::resources::{
    FetchMetrics, PoolBudget, RunResult, SpillStore, StoredBatch, memory_limit, on_thread,
    unless_out_of_memory,
};
use crate::spec::Fetch;
use crate::support::batch::groups_of;
use crate::support::batch::in_slices;

/// The most of the pool that fetched rows leave free.
const SPARE_BYTES: usize = 64 << 20;

/// The output of `fetch` for the `drawn` rows, of which there are no more than `limit`.
pub(crate) fn fetch_late(
    fetch: Arc<Fetch>,
    drawn: SendableRecordBatchStream,
    limit: Option<usize>,
    prefetched: Arc<PrefetchedRows>,
    metrics: &ExecutionPlanMetricsSet,
    context: Arc<TaskContext>,
) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
    // The join goes on drawing meanwhile, and the output needs room too.
    let spare = memory_limit(&context).map_or(0, |pool| (pool / 8).min(SPARE_BYTES));
    let budget = PoolBudget::leaving(spare, "RandomJoinFetch", &context);
    let output_budget = PoolBudget::leaving(0, "RandomJoinFetchOutput", &context);
    let metrics = FetchMetrics::new(metrics);
    let threads = context.session_config().target_partitions();
    on_thread(threads, metrics.output_rows.clone(), move |outlet, threads| {
        let rereader = Rereader {
            context: &context,
            budget: &budget,
            threads,
            metrics: &metrics.files,
            prefetched: Some(&prefetched),
        };
        let workers = &threads.workers(&budget);
        let output = Output {
            fetch: &fetch,
            pool: memory_limit(&context),
            batch_size: context.session_config().batch_size(),
            budget: &output_budget,
            workers,
            outlet,
        };
        let mut fetcher = Fetcher::new(&fetch, &rereader, &metrics, workers, output);

        let can_skip = fetch.sources.iter().all(|files| files.is_parquet());
        let first = match limit {
            Some(_) => FETCH_LIMITED_FIRST_ROUND_ROWS,
            None if can_skip => FETCH_FIRST_ROUND_ROWS,
            None => DRAW_AHEAD_ROWS,
        };
        let mut rounds = Rounds::new(drawn, limit, first, fetcher.largest_round());
        while let Some(round) = threads.wait(rounds.next(budget.empty_lease()))? {
            fetcher.round(&round.batches, round.to_come)?;
            if fetcher.sources.iter().all(FetchSource::is_loaded) {
                rounds.keep_small(DRAW_AHEAD_ROWS);
            }
        }
        Ok(())
    })
}

/// Fetches round after round. Half of the pool is for sources that are loaded whole, a quarter for a round's addresses,
/// and an eighth for the columns of one slice of it.
struct Fetcher<'a> {
    sources: Vec<FetchSource<'a>>,
    /// The size of the pool.
    pool: usize,
    rereader: &'a Rereader<'a>,
    metrics: &'a FetchMetrics,
    workers: &'a Workers,
    output: Output<'a>,
}

impl<'a> Fetcher<'a> {
    fn new(
        fetch: &'a Fetch,
        rereader: &'a Rereader<'a>,
        metrics: &'a FetchMetrics,
        workers: &'a Workers,
        output: Output<'a>,
    ) -> Self {
        let (pool, count) = (memory_limit(rereader.context).unwrap_or(usize::MAX), fetch.sources.len());
        let sources = (0..count).map(|number| FetchSource::new(fetch, number, pool / 2 / count)).collect();
        Self { sources, pool, rereader, metrics, workers, output }
    }

    fn slice_rows(&self) -> usize {
        let row_bytes: usize =
            self.sources.iter().filter(|source| !source.is_loaded()).map(FetchSource::row_bytes).sum();
        (self.pool / 8).checked_div(row_bytes).unwrap_or(usize::MAX).max(1)
    }

    fn largest_round(&self) -> usize {
        if !self.rereader.context.runtime_env().disk_manager.tmp_files_enabled() {
            return self.slice_rows();
        }
        let sorting = self.sources.iter().map(FetchSource::address_bytes).max().unwrap_or(0);
        let drawn =
            self.sources.iter().map(|source| source.addresses.len() * size_of::<u64>()).sum::<usize>();
        (self.pool / 4 / (sorting + drawn).max(1)).max(1)
    }

    fn round(&mut self, drawn: &[RecordBatch], to_come: usize) -> RunResult<()> {
        let (rows, timer) = (drawn.iter().map(RecordBatch::num_rows).sum(), self.metrics.time.timer());
        for source in &mut self.sources {
            source.consider_loading(rows, to_come, self.rereader, self.metrics)?;
        }
        drop(timer);
        let drawn = in_slices(drawn, (self.slice_rows() / 4).max(1));
        match &groups_of(&drawn, self.slice_rows(), RecordBatch::num_rows)[..] {
            [only] => self.send_or_split(only),
            slices => self.send_through_disk(slices),
        }
    }

    /// Makes one pass for all `slices`, by way of the disk. If memory is short after all, the rest get passes of their own.
    fn send_through_disk(&mut self, slices: &[&[RecordBatch]]) -> RunResult<()> {
        let Rereader { context, budget, .. } = *self.rereader;
        let store = Arc::new(SpillStore::new(context, budget, self.metrics.spilled_bytes.clone()));
        let mut scattered = unless_out_of_memory(self.scatter(slices, &store))?;
        for (number, slice) in slices.iter().enumerate() {
            let load = |(source, pieces): (&FetchSource<'_>, &mut Vec<Vec<StoredBatch>>)| {
                source.rows_from(&std::mem::take(&mut pieces[number]), &store, budget, self.workers)
            };
            let loaded = scattered
                .as_mut()
                .map(|pieces| self.sources.iter().zip(pieces).map(load).collect::<RunResult<Vec<_>>>());
            if let Some(fetched) = unless_out_of_memory(loaded.transpose())?.flatten() {
                self.send(slice, &fetched)?;
            } else {
                scattered = None;
                self.send_or_split(slice)?;
            }
        }
        Ok(())
    }

    /// For each source and each slice, its stored rows.
    fn scatter(
        &self,
        slices: &[&[RecordBatch]],
        store: &Arc<SpillStore>,
    ) -> RunResult<Vec<Vec<Vec<StoredBatch>>>> {
        let _timer = self.metrics.time.timer();
        self.metrics.rounds.add(1);
        self.sources
            .iter()
            .map(|source| source.scatter(slices, store, self.rereader, self.metrics, self.workers))
            .collect()
    }

    /// Fetches and sends the `drawn` rows. If they are wider than was guessed, half of them are fetched at a time.
    fn send_or_split(&mut self, drawn: &[RecordBatch]) -> RunResult<()> {
        let error = match self.rows_for(drawn) {
            Ok(fetched) => return self.send(drawn, &fetched),
            Err(error) if error.is_lack_of_memory() => error,
            Err(error) => return Err(error),
        };
        match drawn {
            _ if self.sources.iter_mut().any(FetchSource::unload) => self.send_or_split(drawn),
            [only] if only.num_rows() == 1 => Err(error),
            [only] => self.send_or_split(&in_slices(drawn, only.num_rows().div_ceil(2))),
            _ => drawn.chunks(drawn.len().div_ceil(2)).try_for_each(|half| self.send_or_split(half)),
        }
    }

    fn rows_for(&self, drawn: &[RecordBatch]) -> RunResult<Vec<Arc<AddressedRows>>> {
        let _timer = self.metrics.time.timer();
        self.metrics.rounds.add(usize::from(!self.sources.iter().all(FetchSource::is_loaded)));
        self.sources
            .iter()
            .map(|source| source.rows_for(drawn, self.rereader, self.metrics, self.workers))
            .collect()
    }

    fn send(&mut self, drawn: &[RecordBatch], fetched: &[Arc<AddressedRows>]) -> RunResult<()> {
        self.sources.iter_mut().zip(fetched).for_each(|(source, fetched)| source.measure(fetched));
        self.output.send(drawn, &self.sources, fetched)
    }
}
