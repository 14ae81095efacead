//! Runs a chain of picks. Each outer row is a *walker*, which draws from the run of its key at each step.
//!
//! A walker has a stream of random numbers that comes from the seed and its position among the outer rows. One that picks
//! several rows becomes as many walkers, each with a stream of its own. So no draw depends on batches, on threads, or on
//! the steps that follow.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::datatypes::SchemaRef;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{Stream, TryFutureExt, TryStreamExt};
use renum::Workers;

use super::runs::{KeyRuns, Run};
use super::table::load_whole;
use crate::run::resources::{Outlet, PoolBudget, RunError, RunResult, Threads, on_thread, split_on_overflow};
use crate::spec::{PhysicalPicks, PickStep};
use crate::support::arrays::take;
use crate::support::batch::{Batches, batch_of, handed_out, own_size};
use crate::support::fingerprint::mix;

/// The most walkers that one step makes at a time, unless a single one picks more rows.
const MOST_WALKERS: usize = 8192;

/// The rows of `picks`, in the order of the `outer` rows.
pub(crate) fn pick_rows(
    picks: Arc<PhysicalPicks>,
    outer: Arc<dyn ExecutionPlan>,
    tables: Vec<Arc<dyn ExecutionPlan>>,
    schema: SchemaRef,
    output_rows: Count,
    context: &Arc<TaskContext>,
) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
    let budget = PoolBudget::leaving(0, "RandomJoinPick", context);
    let outer = execute_stream(outer, Arc::clone(context))?;
    let (most_threads, context) = (context.session_config().target_partitions(), Arc::clone(context));
    on_thread(most_threads, output_rows, move |outlet, threads| {
        let workers = threads.workers(&budget);
        let index = |(number, table): (usize, &Arc<dyn ExecutionPlan>)| {
            let keys = picks.steps.iter().find(|step| step.table == number).map_or(0, |step| step.keys.len());
            let rows = threads.wait(load_whole(table, |source| source, &context, &budget))?;
            KeyRuns::new(rows, table.schema(), keys, picks.seed.is_some(), &workers)
        };
        let tables = tables.iter().enumerate().map(index).collect::<RunResult<_>>()?;
        let chain = Chain {
            picks: &picks,
            tables,
            schema,
            batch_size: context.session_config().batch_size(),
            workers,
        };
        Ok(chain.run(Box::pin(outer), outlet, threads)?)
    })
}

struct Chain<'a> {
    picks: &'a PhysicalPicks,
    tables: Vec<KeyRuns>,
    schema: SchemaRef,
    batch_size: usize,
    workers: Workers,
}

/// Some walkers that have taken the same number of `steps`.
struct Walkers {
    steps: usize,
    streams: Vec<u64>,
    /// All columns so far. Those that nothing will read are `None`.
    columns: Vec<Option<ArrayRef>>,
}

/// What some walkers have picked at one step.
struct Picked {
    walkers: Vec<u32>,
    rows: Vec<Option<u32>>,
    streams: Vec<u64>,
}

impl Chain<'_> {
    /// Walks depth first, so that a chain that fans out holds few walkers at a time.
    fn run(&self, mut outer: Batches, outlet: &Outlet, threads: &Threads) -> RunResult<()> {
        let seed = mix(self.picks.seed.map_or_else(rand::random, i64::cast_unsigned));
        let (mut open, mut position, mut has_ended) = (VecDeque::new(), 0, false);
        // The first rows wait for no second batch.
        let mut at_once = 1;
        while !(has_ended && open.is_empty()) {
            while !has_ended && open.len() < at_once {
                match threads.wait(outer.try_next().map_err(RunError::from))? {
                    Some(batch) => open.push_back(self.start(&batch, seed, &mut position)),
                    None => has_ended = true,
                }
            }
            let round: Vec<Walkers> = open.drain(..open.len().min(at_once)).collect();
            at_once = 2 * self.workers.threads();
            let advanced = self.workers.map(round, |walkers| self.advance(walkers))?;
            advanced.into_iter().flatten().rev().for_each(|walkers| open.push_front(walkers));
            while let Some(done) = open.pop_front_if(|walkers| walkers.steps == self.picks.steps.len()) {
                let columns = self.picks.output.iter().filter_map(|&place| done.columns[place].clone());
                let batch = batch_of(&self.schema, columns.collect(), done.streams.len())?;
                let lease = self.workers.lease(own_size(&batch))?;
                outlet.send(handed_out(&[batch], self.batch_size)?, lease)?;
            }
        }
        Ok(())
    }

    /// The walkers for a batch of `outer` rows that starts at `position`, which is moved past it.
    fn start(&self, outer: &RecordBatch, seed: u64, position: &mut u64) -> Walkers {
        let mut columns = vec![None; self.picks.outer_width];
        for (&place, column) in self.picks.outer_columns.iter().zip(outer.columns()) {
            columns[place] = Some(Arc::clone(column));
        }
        let positions = *position..*position + outer.num_rows() as u64;
        *position = positions.end;
        Walkers { steps: 0, streams: positions.map(|position| nth(seed, position)).collect(), columns }
    }

    /// Takes steps until there are no more, or until the walkers must be split.
    fn advance(&self, mut walkers: Walkers) -> RunResult<Vec<Walkers>> {
        while let Some(step) = self.picks.steps.get(walkers.steps) {
            self.workers.check()?;
            let count = walkers.streams.len();
            let keys: Vec<&ArrayRef> =
                step.keys.iter().filter_map(|&place| walkers.columns[place].as_ref()).collect();
            let runs = self.tables[step.table].runs_of(&keys, count)?;
            let picks: usize = runs.iter().map(|run| step.rows.min(run.len as usize)).sum();
            if picks > MOST_WALKERS.max(count) && count > 1 {
                let each = (count * MOST_WALKERS / (2 * picks)).max(1);
                return Ok((0..count)
                    .step_by(each)
                    .map(|start| walkers.slice(start..count.min(start + each)))
                    .collect());
            }
            let picked = draw(step, &self.tables[step.table], &runs, &walkers.streams);
            let mut moved =
                split_on_overflow(0..picked.rows.len(), &|range| self.moved(&walkers, &picked, range))?;
            if moved.len() > 1 {
                return Ok(moved);
            }
            walkers = moved.swap_remove(0);
        }
        Ok(vec![walkers])
    }

    /// `walkers` after their next step, for a `range` of what they have `picked` there.
    fn moved(&self, walkers: &Walkers, picked: &Picked, range: Range<usize>) -> RunResult<Walkers> {
        let (step, later) = (&self.picks.steps[walkers.steps], &self.picks.steps[walkers.steps + 1..]);
        let is_read =
            |place| self.picks.output.contains(&place) || later.iter().any(|step| step.keys.contains(&place));
        let origins = &picked.walkers[range.clone()];
        let are_the_same = origins.iter().copied().eq(0..walkers.streams.len() as u32);
        let origins = (!are_the_same).then(|| UInt32Array::from(origins.to_vec()));
        let mut columns = Vec::new();
        for (place, column) in walkers.columns.iter().enumerate() {
            columns.push(match (column.as_ref().filter(|_| is_read(place)), &origins) {
                (Some(column), Some(origins)) => Some(take(column, origins)?),
                (column, _) => column.cloned(),
            });
        }
        let table = &self.tables[step.table];
        for column in 0..table.width() {
            let values = is_read(columns.len()).then(|| table.take(column, &picked.rows[range.clone()]));
            columns.push(values.transpose()?);
        }
        Ok(Walkers { steps: walkers.steps + 1, streams: picked.streams[range].to_vec(), columns })
    }
}

impl Walkers {
    fn slice(&self, range: Range<usize>) -> Self {
        let slice = |column: &Option<ArrayRef>| Some(column.as_ref()?.slice(range.start, range.len()));
        let columns = self.columns.iter().map(slice).collect();
        Self { steps: self.steps, streams: self.streams[range].to_vec(), columns }
    }
}

/// Picks rows without replacement from the run of each walker, by Floyd's algorithm.
fn draw(step: &PickStep, table: &KeyRuns, runs: &[Run], streams: &[u64]) -> Picked {
    let room = runs.len();
    let mut picked = Picked {
        walkers: Vec::with_capacity(room),
        rows: Vec::with_capacity(room),
        streams: Vec::with_capacity(room),
    };
    let mut taken = BTreeSet::new();
    for (walker, (&run, &stream)) in (0..).zip(runs.iter().zip(streams)) {
        let count = step.rows.min(run.len as usize) as u32;
        let mut add = |row: Option<u32>, number: u64| {
            picked.walkers.push(walker);
            picked.rows.push(row);
            picked.streams.push(mix(number));
        };
        for last in run.len - count..run.len {
            let number = nth(stream ^ run.digest, last.into());
            let mut place = ((u128::from(number) * u128::from(last + 1)) >> 64) as u32;
            if count > 1 && !taken.insert(place) {
                place = last;
                taken.insert(last);
            }
            add(Some(table.row(run, place)), number);
        }
        if count > 1 {
            taken.clear();
        } else if count == 0 && step.is_optional {
            add(None, stream);
        }
    }
    picked
}

/// The number at this `position` of a `stream`, as `SplitMix64` makes it.
fn nth(stream: u64, position: u64) -> u64 {
    mix(stream.wrapping_add((position + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)))
}
