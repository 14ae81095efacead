//! Where a drawer's rows come from: a uniform order, one by weight, or the samples of all groups.

use std::sync::Arc;

use datafusion::common::{exec_datafusion_err, internal_datafusion_err};
use datafusion::prelude::SessionConfig;
use renum::{Lineup, Order, Progress, Rows, Share, Tuning, Workers};

use super::resume::Resumption;
use super::weighted::ByWeight;
use crate::run::encode::IndexedJoin;
use crate::run::gather::Gatherer;
use crate::run::matches::Sifter;
use crate::run::resources::{Detour, Outcome};
use crate::spec::{Cut, Grouping, JoinDesign, Recipe, Role};

/// The most rows of a join that may be passed over if its rows are merged with others. Further on, neighbouring arrival
/// times are too often the same float to say which row is first.
const FARTHEST_MERGE: u128 = 1 << 44;

/// A join, and all that decides its rows.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub recipe: &'a Recipe,
    pub join: &'a IndexedJoin,
    pub seed: u64,
    /// For the recipe's sieve, if it has one.
    pub sifter: Option<&'a Sifter<'a>>,
    /// That of the session, if an operator above may have put a [`Resumption`] into it.
    pub config: Option<&'a SessionConfig>,
}

impl Source<'_> {
    /// The time after which its rows are wanted.
    pub(super) fn start(&self) -> Option<f64> {
        match self.resumption().as_deref() {
            Some(&Resumption::Start(time)) => Some(time),
            _ => self.recipe.cut.start(),
        }
    }

    fn resumption(&self) -> Option<Arc<Resumption>> {
        self.config.filter(|_| self.recipe.cut.is_resumed)?.get_extension()
    }
}

pub(super) enum Supply<'a> {
    Uniform(Box<Order>),
    Weighted(Box<ByWeight<'a>>),
    /// They have passed the filter.
    Grouped(Lineup),
}

impl<'a> Supply<'a> {
    /// `sharers` are the supplies that are open at once.
    pub(super) fn new(
        source: Source<'a>,
        gatherer: &Gatherer<'_>,
        sharers: usize,
        workers: &Workers,
    ) -> Outcome<Self> {
        let Source { recipe, join, seed, .. } = source;
        Ok(match &recipe.design {
            None => Self::Uniform(Box::new(uniform(source, gatherer, sharers, workers)?)),
            Some(JoinDesign::Weighted(factors)) => {
                Self::Weighted(Box::new(ByWeight::new(factors, join, seed, sharers, workers)?))
            }
            Some(JoinDesign::Grouped(grouping)) => {
                Self::Grouped(by_group(source, grouping, gatherer, workers)?)
            }
        })
    }

    /// As [`Order::next_rows`].
    pub(super) fn next_rows(
        &mut self,
        wanted: Option<u64>,
        gatherer: &Gatherer<'_>,
        workers: &Workers,
    ) -> Outcome<Option<Vec<Rows>>> {
        match self {
            Self::Uniform(order) => Ok(order.next_rows(wanted, workers)?),
            Self::Weighted(order) => order.next_rows(wanted, gatherer, workers),
            Self::Grouped(lineup) => Ok(lineup.next_rows(workers)?),
        }
    }

    /// As [`Order::skip`].
    pub(super) fn skip(&mut self, rows: usize) -> usize {
        if let Self::Uniform(order) = self { order.skip(rows as u128) as usize } else { 0 }
    }

    pub(super) fn progress(&self) -> Progress {
        match self {
            Self::Uniform(order) => order.progress(),
            Self::Weighted(weighted) => weighted.order.progress(),
            Self::Grouped(_) => Progress::default(),
        }
    }
}

fn uniform(source: Source<'_>, gatherer: &Gatherer<'_>, sharers: usize, workers: &Workers) -> Outcome<Order> {
    let cut @ Cut { fraction, share, is_scattered, .. } = source.recipe.cut;
    let timed = is_scattered || gatherer.needs_arrivals() || fraction.is_some() || source.start().is_some();
    let tuning = Tuning { timed, sharers, share: share.unwrap_or(Share::ALL), ..Tuning::default() };
    let mut order = source.join.sampler.order(source.seed, tuning, workers)?;
    if is_scattered {
        let times = cut.start().unwrap_or(f64::NEG_INFINITY)..cut.deadline();
        return Ok(order.scattered(times, source.seed).ok_or(Detour::UNSCATTERED)?);
    }
    if let Some(Resumption::Survey(timetables)) = source.resumption().as_deref() {
        timetables.add(order.timetable().filter(|_| !gatherer.has_filter()));
    }
    if let Some((start, mut timetable)) = source.start().zip(order.timetable()) {
        let passed = timetable.arrived_by(start);
        if passed > FARTHEST_MERGE
            && (source.recipe.role == Role::Branch || source.recipe.options.is_sharded())
        {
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

fn by_group(
    source: Source<'_>,
    grouping: &Grouping,
    gatherer: &Gatherer<'_>,
    workers: &Workers,
) -> Outcome<Lineup> {
    let passing = |rows: &Rows| -> Outcome<Vec<usize>> {
        let mut rows = rows.clone();
        let passed = gatherer.filter(&mut rows, workers)?.unwrap_or_else(|| (0..rows.len).collect());
        let Some(sifter) = source.sifter.filter(|_| rows.len > 0) else {
            return Ok(passed);
        };
        let sifted = sifter.passing(gatherer.gather(&sifter.sieve.selection, &rows, workers)?)?;
        Ok(sifted.into_iter().map(|place| passed[place]).collect())
    };
    let lineup = source.join.sampler.by_group(grouping.quota, source.seed, &passing, workers)?;
    Ok(lineup.ok_or_else(|| internal_datafusion_err!("groups need the flat method"))?)
}
