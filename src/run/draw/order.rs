//! The order in which a cursor gets its rows: uniform, weighted or stratified.

use datafusion::common::exec_datafusion_err;
use renum::{Lineup, Order, Progress, Rows, Share, Tuning, Workers, lock};

use super::designs::{StrataSampler, WeightedOrder};
use crate::run::encode::IndexedJoin;
use crate::run::gather::Gatherer;
use crate::run::lookup::RowChecker;
use crate::run::resources::{RunResult, SwitchPlan};
use crate::spec::{PhysicalJoin, Resumption, Role, Slice};

/// The most rows of a join that may be passed over if its rows are merged with others. Further on, neighbouring arrival
/// times are too often the same float to say which row is first.
const FARTHEST_MERGE: u128 = 1 << 44;

/// A join, and all that decides its rows.
#[derive(Clone, Copy)]
pub(crate) struct OrderInput<'a> {
    pub join: &'a PhysicalJoin,
    pub indexed: &'a IndexedJoin,
    pub seed: u64,
}

pub(super) enum RowOrder<'a> {
    Uniform(Box<Order>),
    Weighted(Box<WeightedOrder<'a>>),
    /// The rows of all strata, which have passed the filter.
    Stratified(Lineup),
}

impl<'a> RowOrder<'a> {
    /// `open_cursors` is the number of cursors that are open at once.
    pub(super) fn new(
        input: OrderInput<'a>,
        checker: Option<&RowChecker>,
        gatherer: &Gatherer<'_>,
        open_cursors: usize,
        workers: &Workers,
    ) -> RunResult<Self> {
        let OrderInput { join, indexed, seed, .. } = input;
        Ok(match (&join.strata, &join.weights) {
            (None, None) => Self::Uniform(Box::new(uniform(input, gatherer, open_cursors, workers)?)),
            (None, Some(weights)) => {
                Self::Weighted(Box::new(WeightedOrder::new(weights, indexed, seed, open_cursors, workers)?))
            }
            (Some(strata), _) => Self::Stratified(
                StrataSampler { join, strata, indexed, checker, gatherer, workers }.draw(seed)?,
            ),
        })
    }

    /// The next rows, as from [`Order::next_rows`].
    pub(super) fn next_rows(
        &mut self,
        wanted: Option<u64>,
        gatherer: &Gatherer<'_>,
        workers: &Workers,
    ) -> RunResult<Option<Vec<Rows>>> {
        match self {
            Self::Uniform(order) => Ok(order.next_rows(wanted, workers)?),
            Self::Weighted(order) => order.next_rows(wanted, gatherer, workers),
            Self::Stratified(lineup) => Ok(lineup.next_rows(workers)?),
        }
    }

    /// Passes over up to so many `rows` of a uniform order, as [`Order::skip`] does, and tells how many.
    pub(super) fn skip(&mut self, rows: usize) -> usize {
        if let Self::Uniform(order) = self { order.skip(rows as u128) as usize } else { 0 }
    }

    pub(super) fn progress(&self) -> Progress {
        match self {
            Self::Uniform(order) => order.progress(),
            Self::Weighted(weighted) => weighted.order.progress(),
            Self::Stratified(_) => Progress::default(),
        }
    }
}

fn uniform(
    input: OrderInput<'_>,
    gatherer: &Gatherer<'_>,
    open_cursors: usize,
    workers: &Workers,
) -> RunResult<Order> {
    let slice @ Slice { fraction, share, is_scattered, .. } = input.join.slice;
    let timed =
        is_scattered || gatherer.needs_arrivals() || fraction.is_some() || input.join.start().is_some();
    let tuning =
        Tuning { timed, sharers: open_cursors, share: share.unwrap_or(Share::ALL), ..Tuning::default() };
    let mut order = input.indexed.sampler.order(input.seed, tuning, workers)?;
    if is_scattered {
        let times = slice.start().unwrap_or(f64::NEG_INFINITY)..slice.deadline();
        return Ok(order.scattered(times, input.seed).ok_or(SwitchPlan::UNSCATTERED)?);
    }
    if let Some(Resumption::Survey(timetables)) = &input.join.resumption {
        lock(timetables).insert(input.seed, order.timetable().filter(|_| !gatherer.has_filter()));
    }
    if let Some((start, mut timetable)) = input.join.start().zip(order.timetable()) {
        let passed = timetable.arrived_by(start);
        if passed > FARTHEST_MERGE && (input.join.role == Role::Branch || input.join.options.is_sharded()) {
            return Err(exec_datafusion_err!(
                "random_join: the sample starts after more than 2^44 rows of a union or of shards, where their order \
                 would not be fair; take the first fraction instead, as in random() < 0.2, or sample each branch by itself"
            )
            .into());
        }
        order.skip(passed);
    }
    Ok(order)
}
