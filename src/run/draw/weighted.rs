//! Turns an order by the tops of weight classes into one by the weights themselves.
//!
//! A row's time under its true weight is its time under the top of its class, times its slack. That is never
//! earlier. So a row is held back until the order has passed its true time, and few are held at once.

use arrow::datatypes::DataType;
use datafusion::common::cast::{as_float64_array, as_int32_array};
use renum::{Lease, Lineup, Order, Rows, Weights, Workers};

use crate::run::encode::IndexedJoin;
use crate::run::gather::Gatherer;
use crate::run::resources::{Failure, Outcome};
use crate::spec::{Factor, Factors};

pub(super) struct ByWeight<'a> {
    factors: &'a Factors,
    pub order: Order,
    /// Rows with their true times, and how many of them were too late for the last release.
    held: Rows,
    held_over: usize,
    lease: Lease,
    released: Option<Lineup>,
    has_ended: bool,
}

impl<'a> ByWeight<'a> {
    pub(super) fn new(
        factors: &'a Factors,
        join: &IndexedJoin,
        seed: u64,
        sharers: usize,
        workers: &Workers,
    ) -> Outcome<Self> {
        let mut weights = Vec::new();
        for &Factor { input, variable, absent } in &factors.each {
            let classes = join.domains[variable].base.all_values(&DataType::Int32)?;
            let by_code = as_int32_array(&classes)?.values().iter().copied().map(Factor::top_of).collect();
            weights.push(Weights { atom: input, variable, by_code, absent: Factor::top_of(absent) });
        }
        let order = join.sampler.weighted_order(&weights, seed, sharers, workers)?;
        let order = order.ok_or_else(Failure::irregular_weight)?;
        let lease = workers.lease(0)?;
        Ok(Self {
            factors,
            order,
            held: Rows::default(),
            held_over: 0,
            lease,
            released: None,
            has_ended: false,
        })
    }

    /// As [`Order::next_rows`].
    pub(super) fn next_rows(
        &mut self,
        wanted: Option<u64>,
        gatherer: &Gatherer<'_>,
        workers: &Workers,
    ) -> Outcome<Option<Vec<Rows>>> {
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
        let factors = self.factors;
        for rows in workers.map(pieces, |rows| stretched(rows, factors, gatherer, workers))? {
            self.held.append(rows);
        }
        self.lease.resize(self.held.bytes())?;
        // A release sorts all that is held, so it waits for enough new rows.
        match reached.filter(|_| self.held.len > self.held_over + self.held_over / 4) {
            Some(reached) => self.release(reached, workers),
            None => Ok(Some(Vec::new())),
        }
    }

    fn release(&mut self, reached: f64, workers: &Workers) -> Outcome<Option<Vec<Rows>>> {
        self.lease.shrink(0);
        let mut lineup = Lineup::by_arrival(std::mem::take(&mut self.held), workers)?;
        self.held = lineup.later_than(reached);
        self.lease.resize(self.held.bytes())?;
        (self.held_over, self.released) = (self.held.len, Some(lineup));
        Ok(Some(Vec::new()))
    }
}

/// `rows` with their true times.
fn stretched(mut rows: Rows, factors: &Factors, gatherer: &Gatherer<'_>, workers: &Workers) -> Outcome<Rows> {
    let batches = gatherer.gather(&factors.selection, &rows, workers)?;
    let mut times = rows.arrivals.iter_mut();
    for batch in batches {
        let slacks = factors.slack.evaluate(&batch)?.into_array(batch.num_rows())?;
        for (slack, time) in as_float64_array(&slacks)?.values().iter().zip(&mut times) {
            // Rounding may leave a slack just below 1.
            *time *= slack.max(1.0);
        }
    }
    Ok(rows)
}
