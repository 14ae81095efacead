//! The build side of a lookup: reads the other input, and then answers for each batch of drawn rows.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::datatypes::SchemaRef;
use datafusion::common::cast::as_boolean_array;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{Stream, StreamExt, TryFutureExt, TryStreamExt};
use renum::Workers;

use super::chains::{HashChains, hashes};
use crate::costs::order::LOOKUP_ROWS_BEFORE_SWITCH;
use crate::run::read::{LoadedScan, Packing, Reader, ScanPartition, ScanSizes, load, open};
use crate::run::resources::{
    Outlet, PoolBudget, RunError, RunResult, SwitchPlan, Threads, on_thread, split_on_overflow,
};
use crate::spec::{HashLookup, LookupColumn};
use crate::support::arrays::{take, true_places, with_gaps};
use crate::support::batch::{batch_of, own_size};

/// The pairs of rows that are compared at a time, unless there are more drawn rows.
const PAIRS: usize = 8192;

/// The output of `lookup`, with this `schema`, for the rows of `drawn`.
pub(crate) fn look_up_rows(
    lookup: Arc<HashLookup>,
    [drawn, other]: [Arc<dyn ExecutionPlan>; 2],
    schema: SchemaRef,
    output_rows: Count,
    context: &Arc<TaskContext>,
) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
    let budget = PoolBudget::leaving(0, "RandomJoinMatch", context);
    let mut drawn = execute_stream(drawn, Arc::clone(context))?;
    let (most_threads, context) = (context.session_config().target_partitions(), Arc::clone(context));
    on_thread(most_threads, output_rows, move |outlet, threads| {
        let table = LookupTable::new(&lookup, &other, &context, &budget, threads)?;
        let (mut keeps, mut rows_to_try) = (lookup.purpose.keeps, LOOKUP_ROWS_BEFORE_SWITCH);
        while let Some(batch) = threads.wait(drawn.try_next().map_err(RunError::from))? {
            let matches = table.matches(&batch)?;
            keeps.take_if(|keeps| matches.iter().take(rows_to_try).any(|found| found.is_some() == *keeps));
            rows_to_try = rows_to_try.saturating_sub(matches.len());
            if keeps.is_some() && rows_to_try == 0 {
                return Err(RunError::from(SwitchPlan(0)).into());
            }
            table.send(&batch, matches, &schema, outlet)?;
        }
        Ok(())
    })
}

/// `source`, which ends at once if its first batch shows that a key repeats. Most tables that are no lookup do.
fn failing_early(ScanPartition { scan, rows }: ScanPartition, lookup: Arc<HashLookup>) -> ScanPartition {
    let schema = rows.schema();
    let checked = rows.enumerate().map(move |(number, batch)| {
        let (batch, mut seen) = (batch?, HashSet::new());
        let repeats = number == 0 && !hashes(&batch, &lookup.keys)?.flatten().all(|hash| seen.insert(hash));
        if repeats { Err(RunError::from(SwitchPlan(0)).into()) } else { Ok(batch) }
    });
    ScanPartition { scan, rows: Box::pin(RecordBatchStreamAdapter::new(schema, checked)) }
}

pub(super) struct LookupTable {
    lookup: Arc<HashLookup>,
    other: Arc<LoadedScan>,
    chains: HashChains,
    workers: Workers,
}

/// A drawn row, and a row of the other input if there is one.
type Pair = (u32, Option<u32>);

impl LookupTable {
    /// Reads the `other` input.
    pub(super) fn new(
        lookup: &Arc<HashLookup>,
        other: &Arc<dyn ExecutionPlan>,
        context: &Arc<TaskContext>,
        budget: &Arc<PoolBudget>,
        threads: &Threads,
    ) -> RunResult<Self> {
        let sizes = Arc::new(ScanSizes::new([None].into_iter()));
        let reader = Reader { sizes, rows_read: Count::new(), counts_rows_that_do_not_fit: false };
        let read = async {
            let mut sources = open([(0, other)].into_iter(), context)?;
            if lookup.purpose.is_lookup {
                sources =
                    sources.into_iter().map(|source| failing_early(source, Arc::clone(lookup))).collect();
            }
            load(&reader, sources, &[Packing::default()], budget).await
        };
        let (other, workers) = (threads.wait(read)?.remove(0), threads.workers(budget));
        let chains = HashChains::new(&other, &lookup.keys, &workers)?;
        if lookup.purpose.is_lookup && chains.has_repeats(&workers)? {
            return Err(SwitchPlan(0).into());
        }
        Ok(Self { lookup: Arc::clone(lookup), other, chains, workers })
    }

    fn send(
        &self,
        drawn: &RecordBatch,
        matches: Vec<Option<u32>>,
        schema: &SchemaRef,
        outlet: &Outlet,
    ) -> RunResult<()> {
        let pairs: Vec<Pair> = (0..).zip(matches).collect();
        let batches = self.batches(drawn, &pairs, &self.lookup.output, schema)?;
        let lease = self.workers.lease(batches.iter().map(own_size).sum())?;
        Ok(outlet.send(batches, lease)?)
    }

    /// The match of each `drawn` row, if any. Each round tries twice as many candidates for the rows that have none yet.
    pub(super) fn matches(&self, drawn: &RecordBatch) -> RunResult<Vec<Option<u32>>> {
        let mut matches = vec![None; drawn.num_rows()];
        let firsts = hashes(drawn, &self.lookup.keys)?.map(|hash| self.chains.first(hash?));
        let mut open: Vec<Pair> = (0..).zip(firsts).collect();
        let mut each = 1;
        loop {
            self.workers.check()?;
            open.retain(|&(row, candidate)| candidate.is_some() && matches[row as usize].is_none());
            if open.is_empty() {
                return Ok(matches);
            }
            let mut pairs = Vec::new();
            for (row, candidate) in &mut open {
                for _ in 0..each {
                    let Some(other) = *candidate else { break };
                    pairs.push((*row, Some(other)));
                    *candidate = self.chains.after(other);
                }
            }
            for (row, other) in self.satisfying(drawn, &pairs)? {
                matches[row as usize] = other;
            }
            each = (2 * each).min(PAIRS.div_ceil(open.len()));
        }
    }

    fn satisfying(&self, drawn: &RecordBatch, mut pairs: &[Pair]) -> RunResult<Vec<Pair>> {
        let HashLookup { condition, compared, compared_schema, .. } = &*self.lookup;
        let mut satisfying = Vec::new();
        for batch in self.batches(drawn, pairs, compared, compared_schema)? {
            let compared_pairs = pairs.split_off(..batch.num_rows()).unwrap_or_default();
            let verdicts = condition.evaluate(&batch)?.into_array(batch.num_rows())?;
            satisfying.extend(true_places(as_boolean_array(&verdicts)?).map(|place| compared_pairs[place]));
        }
        Ok(satisfying)
    }

    /// Some `columns` of `pairs`.
    fn batches(
        &self,
        drawn: &RecordBatch,
        pairs: &[Pair],
        columns: &[LookupColumn],
        schema: &SchemaRef,
    ) -> RunResult<Vec<RecordBatch>> {
        split_on_overflow(0..pairs.len(), &|range| {
            let pairs = &pairs[range];
            let rows = UInt32Array::from_iter_values(pairs.iter().map(|pair| pair.0));
            let others = pairs.iter().map(|pair| pair.1);
            let mut arrays: Vec<ArrayRef> = Vec::new();
            for (&column, field) in columns.iter().zip(schema.fields()) {
                match column {
                    LookupColumn::Drawn(column) => arrays.push(take(drawn.column(column), &rows)?),
                    LookupColumn::Other(column) => {
                        let take = |rows: Vec<u32>| self.other.take(&[column], rows);
                        arrays.extend(with_gaps(others.clone(), [field.data_type()].into_iter(), take)?);
                    }
                    LookupColumn::Found => {
                        let found: Vec<bool> = others.clone().map(|other| other.is_some()).collect();
                        arrays.push(Arc::new(BooleanArray::from(found)));
                    }
                }
            }
            Ok(batch_of(schema, arrays, pairs.len())?)
        })
    }
}
