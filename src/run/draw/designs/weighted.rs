//! Weighted sampling without replacement, by the keys of Efraimidis and Spirakis: a row arrives after an exponential time
//! whose rate is its weight.
//!
//! The core draws by weights that are rounded up to the tops of their classes. A row's time under its true weight is its
//! time under those, times its slack. That is never earlier. So a row is held back until the order has passed its true
//! time, which makes the order exact, and few are held at once.

use arrow::datatypes::DataType;
use datafusion::common::cast::{as_float64_array, as_int32_array};
use renum::{Lease, Lineup, Order, Rows, Weights, Workers};

use crate::run::encode::IndexedJoin;
use crate::run::gather::Gatherer;
use crate::run::resources::{Failure, RunResult};
use crate::spec::{Factor, JoinWeights};

pub(in crate::run::draw) struct WeightedOrder<'a> {
    weights: &'a JoinWeights,
    pub order: Order,
    /// Rows with their true times, and how many of them were too late for the last release.
    held: Rows,
    held_over: usize,
    lease: Lease,
    released: Option<Lineup>,
    has_ended: bool,
}

impl<'a> WeightedOrder<'a> {
    pub(in crate::run::draw) fn new(
        weights: &'a JoinWeights,
        indexed: &IndexedJoin,
        seed: u64,
        open_cursors: usize,
        workers: &Workers,
    ) -> RunResult<Self> {
        let order = indexed.sampler.order_by_sum(&tops_of(weights, indexed)?, seed, open_cursors, workers)?;
        let order = order.ok_or_else(Failure::irregular_weight)?;
        let lease = workers.lease(0)?;
        Ok(Self {
            weights,
            order,
            held: Rows::default(),
            held_over: 0,
            lease,
            released: None,
            has_ended: false,
        })
    }

    /// The next rows, as from [`Order::next_rows`].
    pub(in crate::run::draw) fn next_rows(
        &mut self,
        wanted: Option<u64>,
        gatherer: &Gatherer<'_>,
        workers: &Workers,
    ) -> RunResult<Option<Vec<Rows>>> {
        let released = self.released.as_mut().map(|lineup| lineup.next_rows(workers)).transpose()?.flatten();
        if released.is_some() || self.has_ended {
            return Ok(released);
        }
        self.released = None;
        let Some(mut pieces) = self.order.next_rows(wanted, workers)? else {
            self.has_ended = true;
            return self.release(f64::INFINITY, workers);
        };
        pieces.retain(|rows| rows.len > 0);
        let reached = pieces.last().and_then(|rows| rows.arrivals.last()).copied();
        let weights = self.weights;
        for rows in workers.map(pieces, |rows| stretched(rows, weights, gatherer, workers))? {
            self.held.append(rows);
        }
        self.lease.resize(self.held.bytes())?;
        // A release sorts all that is held, so it waits for enough new rows.
        match reached.filter(|_| self.held.len > self.held_over + self.held_over / 4) {
            Some(reached) => self.release(reached, workers),
            None => Ok(Some(Vec::new())),
        }
    }

    fn release(&mut self, reached: f64, workers: &Workers) -> RunResult<Option<Vec<Rows>>> {
        self.lease.shrink(0);
        let mut lineup = Lineup::by_arrival(std::mem::take(&mut self.held), workers)?;
        self.held = lineup.later_than(reached);
        self.lease.resize(self.held.bytes())?;
        (self.held_over, self.released) = (self.held.len, Some(lineup));
        Ok(Some(Vec::new()))
    }
}

/// The factors of each term of the weight, rounded up to the tops of their classes.
pub(super) fn tops_of(weights: &JoinWeights, indexed: &IndexedJoin) -> RunResult<Vec<Vec<Weights>>> {
    let rounded = |&Factor { input, variable, absent }: &Factor| {
        let classes = indexed.domains[variable].base.all_values(&DataType::Int32)?;
        let by_code = as_int32_array(&classes)?.values().iter().copied().map(Factor::top_of).collect();
        Ok(Weights { atom: input, variable, by_code, absent: Factor::top_of(absent) })
    };
    weights.terms.iter().map(|factors| factors.iter().map(rounded).collect()).collect()
}

/// The slack of each of `rows`. It is infinite for a row whose true weight is zero or NULL, though one of its terms is not.
pub(super) fn slacks_of(
    rows: &Rows,
    weights: &JoinWeights,
    gatherer: &Gatherer<'_>,
    workers: &Workers,
) -> RunResult<Vec<f64>> {
    let mut all = Vec::with_capacity(rows.len);
    if rows.len == 0 {
        return Ok(all);
    }
    for batch in gatherer.gather(&weights.projection, rows, workers)? {
        let slacks = weights.slack.evaluate(&batch)?.into_array(batch.num_rows())?;
        // Rounding may leave a slack just below 1.
        all.extend(
            as_float64_array(&slacks)?
                .iter()
                .map(|slack| slack.map_or(f64::INFINITY, |slack| slack.max(1.0))),
        );
    }
    Ok(all)
}

/// Those of `rows` that have a weight, with their true times.
fn stretched(
    mut rows: Rows,
    weights: &JoinWeights,
    gatherer: &Gatherer<'_>,
    workers: &Workers,
) -> RunResult<Rows> {
    let slacks = slacks_of(&rows, weights, gatherer, workers)?;
    rows.arrivals.iter_mut().zip(&slacks).for_each(|(time, slack)| *time *= slack);
    rows.keep(&(0..rows.len).filter(|&row| slacks[row].is_finite()).collect::<Vec<_>>());
    Ok(rows)
}
