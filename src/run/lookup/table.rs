//! The build side of a lookup: reads the other input, and then answers for each batch of drawn rows.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::datatypes::SchemaRef;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::StreamExt;
use renum::{Lease, Workers};

use super::chains::{HashChains, hashes};
use crate::run::read::{LoadedScan, Packing, Reader, ScanPartition, ScanSizes, load, open};
use crate::run::resources::{PoolBudget, RunError, RunResult, SwitchPlan, Threads, split_on_overflow};
use crate::spec::{HashLookup, LookupColumn, LookupStep};
use crate::support::arrays::{take, true_places, with_gaps};
use crate::support::batch::{batch_of, copy_rows, own_size, unnamed_batch};

/// The pairs of rows that are compared at a time, unless there are more drawn rows.
const PAIRS: usize = 8192;

/// What it takes to read the other side of a lookup.
#[derive(Clone, Copy)]
pub(super) struct Sources<'a> {
    pub context: &'a Arc<TaskContext>,
    pub budget: &'a Arc<PoolBudget>,
    pub threads: &'a Threads,
}

/// All rows of `plan`, whose partitions are read as `watched` gives them.
pub(super) async fn load_whole(
    plan: &Arc<dyn ExecutionPlan>,
    watched: impl Fn(ScanPartition) -> ScanPartition,
    context: &Arc<TaskContext>,
    budget: &Arc<PoolBudget>,
) -> RunResult<Arc<LoadedScan>> {
    let sizes = Arc::new(ScanSizes::new([None].into_iter()));
    let reader = Reader { sizes, rows_read: Count::new(), counts_rows_that_do_not_fit: false };
    let sources = open([(0, plan)].into_iter(), context)?.into_iter().map(watched).collect();
    Ok(load(&reader, sources, &[Packing::default()], budget).await?.remove(0))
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

/// The rows of `source` whose keys have one of the `wanted` hashes.
fn with_keys(
    ScanPartition { scan, rows }: ScanPartition,
    lookup: Arc<HashLookup>,
    wanted: Arc<HashSet<u64>>,
) -> ScanPartition {
    let schema = rows.schema();
    let kept = rows.map(move |batch| {
        let batch = batch?;
        let places = (0..).zip(hashes(&batch, &lookup.keys)?);
        let places = places.filter_map(|(place, hash)| wanted.contains(&hash?).then_some(place));
        Ok(copy_rows(&batch, places.collect())?)
    });
    ScanPartition { scan, rows: Box::pin(RecordBatchStreamAdapter::new(schema, kept)) }
}

pub(super) struct LookupTable {
    lookup: Arc<HashLookup>,
    other: Arc<LoadedScan>,
    chains: HashChains,
    further: Option<Box<Self>>,
    workers: Workers,
}

/// A drawn row, and a row of the other input if there is one.
type Pair = (u32, Option<u32>);

impl LookupTable {
    /// Reads the first of the `others`, and one more for each further lookup, and takes those off the list. If the `drawn`
    /// rows are known, it keeps only what those may match.
    pub(super) fn new(
        lookup: &Arc<HashLookup>,
        others: &mut &[Arc<dyn ExecutionPlan>],
        drawn: Option<&[RecordBatch]>,
        sources @ Sources { context, budget, threads }: Sources<'_>,
    ) -> RunResult<Self> {
        let other =
            others.split_off_first().ok_or_else(|| internal_datafusion_err!("a lookup has no other side"))?;
        let (other, workers) = (
            drawn.map_or(Ok(Arc::clone(other)), |_| reset_plan_states(Arc::clone(other)))?,
            threads.workers(budget),
        );
        let (mut wanted, mut lease) = (HashSet::new(), workers.lease(0)?);
        for batch in drawn.unwrap_or_default() {
            lease.resize(4 * size_of::<u64>() * (wanted.len() + batch.num_rows()))?;
            wanted.extend(hashes(batch, &lookup.keys)?.flatten());
        }
        let wanted = Arc::new(wanted);
        let watched = |source| match drawn {
            Some(_) => with_keys(source, Arc::clone(lookup), Arc::clone(&wanted)),
            None if lookup.purpose.is_lookup => failing_early(source, Arc::clone(lookup)),
            None => source,
        };
        let other = threads.wait(load_whole(&other, watched, context, budget))?;
        drop(wanted);
        let chains = HashChains::new(&other, &lookup.keys, &workers)?;
        if lookup.purpose.is_lookup && chains.has_repeats(&workers)? {
            return Err(SwitchPlan(0).into());
        }
        let mut table = Self { lookup: Arc::clone(lookup), other, chains, further: None, workers };
        if let Some(step) = &lookup.further {
            let next = drawn.map(|drawn| table.drawn_for(step, drawn, &mut lease)).transpose()?;
            table.further = Some(Box::new(Self::new(&step.lookup, others, next.as_deref(), sources)?));
        }
        Ok(table)
    }

    /// All that a further `step` may be asked for these `drawn` rows. The `lease` then covers that.
    fn drawn_for(
        &self,
        step: &LookupStep,
        drawn: &[RecordBatch],
        lease: &mut Lease,
    ) -> RunResult<Vec<RecordBatch>> {
        let HashLookup { keys, compared, compared_schema, .. } = &*self.lookup;
        let mut next = Vec::new();
        lease.shrink(0);
        for batch in drawn {
            let firsts = (0..).zip(hashes(batch, keys)?.map(|hash| self.chains.first(hash?)));
            let mut pairs = firsts.flat_map(|(row, first)| {
                std::iter::successors(first, |&other| self.chains.after(other))
                    .map(move |other| (row, Some(other)))
            });
            while let some @ [_, ..] = &pairs.by_ref().take(PAIRS).collect::<Vec<Pair>>()[..] {
                self.workers.check()?;
                let satisfying = self.satisfying(batch, some)?;
                if satisfying.is_empty() {
                    continue;
                }
                for candidates in self.batches(batch, &satisfying, compared, compared_schema)? {
                    let asked =
                        unnamed_batch(evaluate_all(&step.drawn, &candidates)?, candidates.num_rows())?;
                    lease.resize(lease.bytes() + own_size(&asked))?;
                    next.push(asked);
                }
            }
        }
        Ok(next)
    }

    /// The lookup's output for the `drawn` rows, which have these `matches`.
    pub(super) fn output(
        &self,
        drawn: &RecordBatch,
        matches: Vec<Option<u32>>,
    ) -> RunResult<Vec<RecordBatch>> {
        let pairs: Vec<Pair> = (0..).zip(matches).collect();
        self.batches(drawn, &pairs, &self.lookup.output, &self.lookup.output_schema)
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
            let mut places: Vec<u32> =
                true_places(as_boolean_array(&verdicts)?).map(|place| place as u32).collect();
            if let Some((table, step)) = self.further.as_ref().zip(self.lookup.further.as_ref()) {
                let candidates = copy_rows(&batch, places.clone())?;
                let next = unnamed_batch(evaluate_all(&step.drawn, &candidates)?, places.len())?;
                let mut matches = table.matches(&next)?.into_iter();
                places.retain(|_| matches.next().flatten().is_some());
            }
            satisfying.extend(places.into_iter().map(|place| compared_pairs[place as usize]));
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

pub(super) fn evaluate_all(values: &[Arc<dyn PhysicalExpr>], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    values.iter().map(|value| value.evaluate(batch)?.into_array(batch.num_rows())).collect()
}
