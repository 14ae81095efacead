//! Looks a stream of drawn rows up.
//!
//! An other side that does not fit in memory is read again for each *round* of drawn rows, and only its rows with their keys
//! are kept. That is a semi-join reduction by the sample, and gives the same matches.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::resources_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::stream::Fuse;
use futures::{Stream, StreamExt, TryFutureExt, TryStreamExt};

use super::table::{LookupTable, Sources};
use crate::costs::order::LOOKUP_ROWS_BEFORE_SWITCH;
use crate::costs::time::{FIRST_LOOKUP_ROUND_ROWS, SHARD_ROUND_GROWTH};
use crate::run::resources::{
    Failure, Outlet, PoolBudget, RunError, RunResult, RunningJobs, SwitchPlan, memory_limit, on_thread,
    with_half_the_pool,
};
use crate::spec::HashLookup;
use crate::support::batch::{in_slices, own_size};

/// The output of `lookup` for the rows of `drawn`. `others` has its other side, and those of its further lookups.
/// `rounds` counts how often they are read again.
pub(crate) fn look_up_rows(
    lookup: Arc<HashLookup>,
    drawn: Arc<dyn ExecutionPlan>,
    others: Vec<Arc<dyn ExecutionPlan>>,
    [output_rows, rounds]: [Count; 2],
    context: &Arc<TaskContext>,
) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
    let pool = memory_limit(context);
    // Shards count on over half of the pool.
    let spare =
        pool.filter(|_| lookup.is_above_shards && lookup.may_read_again).map_or(0, |pool| pool / 4 * 3);
    let whole_budget = PoolBudget::leaving(spare, "RandomJoinMatch", context);
    // Rounds are looked up while shards hold theirs, and so have a quarter of their own.
    let for_rounds =
        if spare > 0 { with_half_the_pool(&with_half_the_pool(context)?)? } else { Arc::clone(context) };
    let budget = PoolBudget::leaving(0, "RandomJoinMatch", &for_rounds);
    let drawn = execute_stream(drawn, Arc::clone(context))?.fuse();
    let (most_threads, context) = (context.session_config().target_partitions(), Arc::clone(context));
    on_thread(most_threads, output_rows, move |outlet, threads| {
        let sources = Sources { context: &context, budget: &budget, threads };
        let whole =
            LookupTable::new(&lookup, &mut &others[..], None, Sources { budget: &whole_budget, ..sources });
        let whole = match whole {
            Err(error) if lookup.may_read_again && is_memory_failure(&error) => None,
            whole => Some(whole.map_err(|error| with_advice(error, &lookup, &context))?),
        };
        let (keeps, rows_to_try) = (lookup.purpose.keeps, LOOKUP_ROWS_BEFORE_SWITCH);
        let mut matcher =
            Matcher { lookup: &lookup, others: &others, drawn, sources, outlet, rounds, keeps, rows_to_try };
        let outcome = match whole {
            Some(table) => matcher.in_one_table(&table),
            None => matcher.in_rounds(pool.unwrap_or(usize::MAX) / 16),
        };
        outcome.map_err(|error| with_advice(error, &lookup, &context))
    })
}

struct Matcher<'a> {
    lookup: &'a Arc<HashLookup>,
    others: &'a [Arc<dyn ExecutionPlan>],
    drawn: Fuse<SendableRecordBatchStream>,
    sources: Sources<'a>,
    outlet: &'a Outlet,
    rounds: Count,
    /// Which rows the plan above keeps, until one has been kept. Another plan runs if none of the `rows_to_try` is.
    keeps: Option<bool>,
    rows_to_try: usize,
}

impl Matcher<'_> {
    fn next_batch(&mut self) -> RunResult<Option<RecordBatch>> {
        self.sources.threads.wait(self.drawn.try_next().map_err(RunError::from))
    }

    fn in_one_table(&mut self, table: &LookupTable) -> RunResult<()> {
        while let Some(batch) = self.next_batch()? {
            self.send(&batch, table)?;
        }
        Ok(())
    }

    /// The rounds grow, until their drawn rows take about so many `bytes`.
    fn in_rounds(&mut self, bytes: usize) -> RunResult<()> {
        let mut size = FIRST_LOOKUP_ROUND_ROWS;
        while !self.drawn.is_done() {
            let (mut round, mut rows, mut lease) = (Vec::new(), 0, self.sources.budget.empty_lease());
            while rows < size
                && lease.bytes() < bytes
                && let Some(batch) = self.next_batch()?
            {
                lease.resize(lease.bytes() + own_size(&batch))?;
                rows += batch.num_rows();
                round.push(batch);
            }
            self.round(&round)?;
            size = size.saturating_mul(SHARD_ROUND_GROWTH);
        }
        Ok(())
    }

    /// If the rows with the keys of those that are `drawn` do not fit, half of those are looked up at a time.
    fn round(&mut self, drawn: &[RecordBatch]) -> RunResult<()> {
        let rows: usize = drawn.iter().map(RecordBatch::num_rows).sum();
        if rows == 0 {
            return Ok(());
        }
        self.rounds.add(1);
        // An aggregate in an other side would take all of the pool before it spills.
        let sources = Sources { context: &with_half_the_pool(self.sources.context)?, ..self.sources };
        match LookupTable::new(self.lookup, &mut &self.others[..], Some(drawn), sources) {
            Ok(table) => drawn.iter().try_for_each(|batch| self.send(batch, &table)),
            Err(error) if error.is_lack_of_memory() && rows > 1 && !self.lookup.keys.is_empty() => {
                let slices = in_slices(drawn, rows.div_ceil(2));
                slices.chunks(slices.len().div_ceil(2)).try_for_each(|half| self.round(half))
            }
            Err(error) => Err(error),
        }
    }

    fn send(&mut self, drawn: &RecordBatch, table: &LookupTable) -> RunResult<()> {
        let matches = table.matches(drawn)?;
        self.keeps
            .take_if(|keeps| matches.iter().take(self.rows_to_try).any(|found| found.is_some() == *keeps));
        self.rows_to_try = self.rows_to_try.saturating_sub(matches.len());
        if self.keeps.is_some() && self.rows_to_try == 0 {
            return Err(SwitchPlan(0).into());
        }
        let (batches, mut lease) = (table.output(drawn, matches)?, self.sources.budget.empty_lease());
        lease.resize(batches.iter().map(own_size).sum())?;
        Ok(self.outlet.send(batches, lease)?)
    }
}

/// A join that just fits leaves no room for a `lookup` above it. Shards leave half of the pool, and hold no shared rows.
fn with_advice(error: RunError, lookup: &HashLookup, context: &TaskContext) -> DataFusionError {
    if lookup.is_above_shards || lookup.purpose.is_lookup || !error.is_lack_of_memory() {
        return error.into();
    }
    context.session_config().get_extension::<RunningJobs>().inspect(|attempt| attempt.advise(2));
    resources_datafusion_err!(
        "random_join: the memory pool has no room for a lookup beside its join; ask for shards => 2, so that \
         the join leaves some (a seed then gives another order), or raise the memory limit"
    )
}

/// Whether a table or the plan of its other side was refused memory.
fn is_memory_failure(error: &RunError) -> bool {
    matches!(error, RunError::Engine(error) if Failure::of(error) == Some(Failure::Memory))
        || error.is_lack_of_memory()
}
