//! Puts the output together from the drawn rows and those of each source.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::cast::as_uint64_array;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::Stream;
use renum::Workers;

use super::rounds::Rounds;
use super::source::Source;
use crate::run::files::Rereader;
use crate::run::read::AddressedRows;
use crate::run::resources::{Budgets, FetchMetrics, Outcome, Outlet, halving, memory_limit, on_thread};
use crate::spec::{FEW_ROWS, Fetch, Fetched};
use crate::support::batch::{batch_of, own_size};

/// The first round of a reader that gives no limit, where a few rows cost less than many.
const FIRST_ROWS: usize = 1024;
/// The most memory for the batches that one thread puts together at a time.
const PIECE_BYTES: usize = 4 << 20;

/// The output of `fetch` for the `drawn` rows, of which there are no more than `limit`.
pub(crate) fn fetch_late(
    fetch: Arc<Fetch>,
    drawn: SendableRecordBatchStream,
    limit: Option<usize>,
    metrics: &ExecutionPlanMetricsSet,
    context: Arc<TaskContext>,
) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
    let (budget, metrics) = (Budgets::new(&context).working, FetchMetrics::new(metrics));
    let threads = context.session_config().target_partitions();
    on_thread(threads, metrics.output_rows.clone(), move |outlet, threads| {
        // Half of the pool is for sources that are loaded whole, and an eighth for a round.
        let pool = memory_limit(&context).unwrap_or(usize::MAX);
        let count = fetch.sources.len();
        let sources: Vec<_> =
            (0..count).map(|number| Source::new(&fetch, number, pool / 2 / count)).collect();
        let row_bytes = sources.iter().map(Source::row_bytes).sum::<usize>().max(1);
        let can_skip = fetch.sources.iter().all(|files| files.is_parquet());
        let first = if limit.is_none() && can_skip { FIRST_ROWS } else { FEW_ROWS };
        let mut rounds = Rounds::new(drawn, limit, first, (pool / 8 / row_bytes).max(1));

        let rereader = Rereader { context: &context, budget: &budget, threads, metrics: &metrics.files };
        let mut fetcher = Fetcher {
            fetch: &fetch,
            sources,
            piece_rows: (PIECE_BYTES.min(pool / 64) / row_bytes).max(1),
            rereader: &rereader,
            metrics: &metrics,
            workers: &threads.workers(&budget),
            outlet,
        };
        while let Some(round) = threads.wait(rounds.next(budget.empty_lease()))? {
            fetcher.round(&round.batches, round.to_come)?;
            if fetcher.sources.iter().all(Source::is_loaded) {
                rounds.keep_small(FEW_ROWS);
            }
        }
        Ok(())
    })
}

struct Fetcher<'a> {
    fetch: &'a Fetch,
    sources: Vec<Source<'a>>,
    /// The most rows that one thread puts together at a time.
    piece_rows: usize,
    rereader: &'a Rereader<'a>,
    metrics: &'a FetchMetrics,
    workers: &'a Workers,
    outlet: &'a Outlet,
}

impl Fetcher<'_> {
    fn round(&mut self, drawn: &[RecordBatch], to_come: usize) -> Outcome<()> {
        let (rows, timer) = (drawn.iter().map(RecordBatch::num_rows).sum(), self.metrics.time.timer());
        for source in &mut self.sources {
            source.consider_loading(rows, to_come, self.rereader, self.metrics)?;
        }
        drop(timer);
        self.send_or_split(&cut(drawn, self.piece_rows))
    }

    /// Rows may be wider than was guessed. Half of them are then fetched at a time.
    fn send_or_split(&mut self, drawn: &[RecordBatch]) -> Outcome<()> {
        let stop = match self.rows_for(drawn) {
            Ok(fetched) => return self.send(drawn, &fetched),
            Err(stop) if stop.is_lack_of_memory() => stop,
            Err(stop) => return Err(stop),
        };
        match drawn {
            _ if self.sources.iter_mut().any(Source::unload) => self.send_or_split(drawn),
            [only] if only.num_rows() == 1 => Err(stop),
            [only] => self.send_or_split(&cut(drawn, only.num_rows().div_ceil(2))),
            _ => drawn.chunks(drawn.len().div_ceil(2)).try_for_each(|half| self.send_or_split(half)),
        }
    }

    fn rows_for(&self, drawn: &[RecordBatch]) -> Outcome<Vec<Arc<AddressedRows>>> {
        let _timer = self.metrics.time.timer();
        self.metrics.rounds.add(usize::from(!self.sources.iter().all(Source::is_loaded)));
        self.sources
            .iter()
            .map(|source| source.rows_for(drawn, self.rereader, self.metrics, self.workers))
            .collect()
    }

    fn send(&self, drawn: &[RecordBatch], fetched: &[Arc<AddressedRows>]) -> Outcome<()> {
        for drawn in drawn.chunks(2 * self.workers.threads()) {
            let complete = |batch: &RecordBatch| {
                halving(0..batch.num_rows(), &|part| self.complete(batch, &part, fetched))
            };
            let batches = self.workers.map(drawn, complete)?.concat();
            let lease = self.workers.lease(batches.iter().map(own_size).sum())?;
            self.outlet.send(batches, lease)?;
        }
        Ok(())
    }

    /// The output for a `part` of the `drawn` rows.
    fn complete(
        &self,
        drawn: &RecordBatch,
        part: &Range<usize>,
        fetched: &[Arc<AddressedRows>],
    ) -> Outcome<RecordBatch> {
        let drawn = drawn.slice(part.start, part.len());
        let mut columns: Vec<Option<ArrayRef>> = Vec::new();
        for origin in &self.fetch.columns {
            columns.push(match *origin {
                Fetched::Drawn(column) => Some(Arc::clone(drawn.column(column))),
                Fetched::Late { .. } => None,
            });
        }
        for (source, fetched) in self.sources.iter().zip(fetched) {
            for &addresses in &source.addresses {
                let (places, own): (Vec<usize>, Vec<usize>) = self.fetch.found_at(addresses).unzip();
                let own: Vec<usize> =
                    own.iter().map(|column| source.columns.partition_point(|other| other < column)).collect();
                let rows = fetched.rows_at(as_uint64_array(drawn.column(addresses))?.values())?;
                for (place, column) in places.into_iter().zip(fetched.scan.take(&own, rows)?) {
                    columns[place] = Some(column);
                }
            }
        }
        Ok(batch_of(&self.fetch.schema, columns.into_iter().flatten().collect(), part.len())?)
    }
}

/// `batches`, none longer than `most` rows.
fn cut(batches: &[RecordBatch], most: usize) -> Vec<RecordBatch> {
    let mut pieces = Vec::new();
    for batch in batches {
        let rows = batch.num_rows();
        pieces.extend((0..rows).step_by(most).map(|start| batch.slice(start, most.min(rows - start))));
    }
    pieces
}
