//! Sampling with replacement, from a sample without.
//!
//! With replacement, each row arrives again and again, as a Poisson process whose rate is its weight. The first arrivals
//! are the sample without replacement. Between two of those, the rows that have been seen come again at the sum of their
//! rates. So any join, filter, union or shard that gives arrival times can be sampled with replacement.

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::cast::as_float64_array;
use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::{Stream, TryFutureExt, TryStreamExt};
use rand::prelude::*;
use renum::{Lease, Workers};

use crate::run::lookup::{Interner, whole_rows};
use crate::run::resources::{Outlet, PoolBudget, RunError, RunResult, on_thread, split_on_overflow};
use crate::support::arrays::interleave;
use crate::support::batch::{Batches, batch_of, own_size};

/// How rows are repeated. After the columns of the output, each row has so many `keys` of its stratum, its weight, the
/// draws of its stratum and its arrival time. The rows come by that time.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Replacement {
    pub keys: usize,
    pub seed: Option<i64>,
    pub fetch: Option<usize>,
}

/// The draws with replacement whose first arrivals are these `rows`.
pub(crate) fn repeat(
    mut rows: Batches,
    Replacement { keys, seed, fetch }: Replacement,
    schema: SchemaRef,
    output_rows: Count,
    context: &TaskContext,
) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
    let (budget, batch_size) =
        (PoolBudget::leaving(0, "RandomJoinRepeat", context), context.session_config().batch_size());
    on_thread(1, output_rows, move |outlet, threads| {
        let output = Output {
            schema,
            seen: Vec::new(),
            places: Vec::new(),
            left: fetch.unwrap_or(usize::MAX),
            batch_size,
            outlet,
            workers: threads.workers(&budget),
        };
        let mut repeater = Repeater {
            keys,
            interner: Interner::default(),
            strata: Vec::new(),
            order: Vec::new(),
            rng: StdRng::seed_from_u64(seed.map_or_else(rand::random, i64::cast_unsigned)),
            output,
            bytes: 0,
            lease: budget.empty_lease(),
        };
        while repeater.output.left > 0
            && let Some(batch) = threads.wait(rows.try_next().map_err(RunError::from))?
        {
            repeater.add(&batch)?;
        }
        Ok(repeater.finish()?)
    })
}

/// A row's batch among those that have been seen, and its place there.
type Place = (usize, usize);

#[derive(Default)]
struct Stratum {
    seen: Vec<Place>,
    /// For each seen row, the sum of the weights up to it.
    sums: Vec<f64>,
    next_repeat: f64,
    draws_left: u64,
}

struct Repeater<'a> {
    keys: usize,
    interner: Interner,
    /// By the numbers of their keys.
    strata: Vec<Stratum>,
    /// The numbers of the strata, in the order of their first rows. The numbers themselves depend on the batches.
    order: Vec<usize>,
    rng: StdRng,
    output: Output<'a>,
    /// The memory of the rows that have been seen.
    bytes: usize,
    lease: Lease,
}

impl Repeater<'_> {
    fn add(&mut self, batch: &RecordBatch) -> RunResult<()> {
        let (keys, rest) = batch.columns()[self.output.schema.fields().len()..].split_at(self.keys);
        let numbers = self.interner.numbers(keys, batch.num_rows())?;
        let (weights, times) = (as_float64_array(&rest[0])?, as_float64_array(&rest[2])?);
        self.bytes += own_size(batch) + 2 * batch.num_rows() * size_of::<(Place, f64)>();
        self.lease
            .resize(self.bytes + self.interner.bytes() + self.strata.capacity() * size_of::<Stratum>())?;
        self.output.seen.push(batch.clone());
        for (row, (number, draws)) in numbers.into_iter().zip(as_float64_array(&rest[1])?).enumerate() {
            self.strata.resize_with(self.strata.len().max(number + 1), Stratum::default);
            if self.strata[number].seen.is_empty() {
                if self.keys > 0 && draws.is_some_and(|draws| draws.is_nan() || draws == f64::INFINITY) {
                    let complaint = "a quota is NaN or infinite, so with replace its group would never end";
                    return Err(exec_datafusion_err!("random_join: {complaint}").into());
                }
                self.strata[number].draws_left = whole_rows(draws);
                self.order.extend((whole_rows(draws) > 0).then_some(number));
            }
            self.repeat_until(number, times.value(row))?;
            let (stratum, place) = (&mut self.strata[number], (self.output.seen.len() - 1, row));
            if stratum.draws_left > 0 {
                stratum.seen.push(place);
                stratum.sums.push(stratum.sums.last().unwrap_or(&0.0) + weights.value(row));
                stratum.count_draw(times.value(row), &mut self.rng);
                self.output.push(place)?;
            }
        }
        self.output.flush()
    }

    /// Gives the repeats of the stratum with this `number` that come by `time`.
    fn repeat_until(&mut self, number: usize, time: f64) -> RunResult<()> {
        let stratum = &mut self.strata[number];
        while let Some(&total) = stratum.sums.last()
            && stratum.next_repeat <= time
            && stratum.draws_left > 0
            && self.output.left > 0
        {
            let offset = total * self.rng.random::<f64>();
            let row = stratum.sums.partition_point(|&sum| sum <= offset).min(stratum.seen.len() - 1);
            stratum.count_draw(stratum.next_repeat, &mut self.rng);
            self.output.push(stratum.seen[row])?;
        }
        Ok(())
    }

    fn finish(mut self) -> RunResult<()> {
        for number in std::mem::take(&mut self.order) {
            self.repeat_until(number, f64::INFINITY)?;
        }
        self.output.flush()
    }
}

impl Stratum {
    /// Counts a draw at `time`, and draws when a seen row comes next.
    fn count_draw(&mut self, time: f64, rng: &mut StdRng) {
        self.draws_left -= 1;
        self.next_repeat = time - (-rng.random::<f64>()).ln_1p() / self.sums[self.sums.len() - 1];
    }
}

struct Output<'a> {
    schema: SchemaRef,
    seen: Vec<RecordBatch>,
    /// The rows that wait for a batch to fill.
    places: Vec<Place>,
    /// The rows that the limit still allows.
    left: usize,
    batch_size: usize,
    outlet: &'a Outlet,
    workers: Workers,
}

impl Output<'_> {
    fn push(&mut self, place: Place) -> RunResult<()> {
        if self.left > 0 {
            self.left -= 1;
            self.places.push(place);
        }
        if self.places.len() == self.batch_size { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> RunResult<()> {
        let places = std::mem::take(&mut self.places);
        if places.is_empty() {
            return Ok(());
        }
        let batches = split_on_overflow(0..places.len(), &|range| {
            let column = |column: usize| {
                let chunks: Vec<&dyn Array> = self.seen.iter().map(|batch| &**batch.column(column)).collect();
                interleave(&chunks, &places[range.clone()])
            };
            let columns = (0..self.schema.fields().len()).map(column).collect::<Result<_, _>>()?;
            Ok(batch_of(&self.schema, columns, range.len())?)
        })?;
        let lease = self.workers.lease(batches.iter().map(own_size).sum())?;
        Ok(self.outlet.send(batches, lease)?)
    }
}
