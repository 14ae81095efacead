//! A pilot sample, which finds out whether so few drawn rows pass a predicate that another plan is better.
//!
//! The pilot has a seed of its own, so its verdict tells nothing about the sample. If the job has a seed, the verdict
//! depends on the data alone.

use renum::{Sampler, Tuning, Workers};

use crate::costs::order::{
    PILOT_ASSUMED_LIMIT, PILOT_DRAWS_BEFORE_PREJOIN, PILOT_DRAWS_FOR_RANGE, PILOT_PASSING_ROWS,
    PILOT_SKIPPED_SLOTS, PLAIN_JOIN_ROWS_PER_DRAW,
};
use crate::costs::time::{PILOT_LEAST_LIMIT, RANGE_SORT_ROWS_PER_DRAW};
use crate::run::gather::Gatherer;
use crate::run::resources::RunResult;
use crate::spec::{Alternative, JoinProjection, PhysicalJoin, PilotPredicate};

pub(crate) struct PilotSample<'a> {
    pub join: &'a PhysicalJoin,
    pub sampler: &'a Sampler,
    pub gatherer: &'a Gatherer<'a>,
    pub fetch: Option<usize>,
    /// The rows of all inputs.
    pub input_rows: u128,
    pub workers: &'a Workers,
}

impl PilotSample<'_> {
    /// The number of the filter's first pilot predicate that fails. `slots_of` gives the slots of a join of only some
    /// inputs.
    pub(crate) fn failing_predicate(
        &self,
        slots_of: impl Fn(&[usize]) -> RunResult<u128>,
    ) -> RunResult<Option<usize>> {
        let Some(filter) = self.join.filter.as_ref().filter(|_| self.sampler.bound() > PILOT_SKIPPED_SLOTS)
        else {
            return Ok(None);
        };
        let limit = self.fetch.filter(|_| self.join.options.seed.is_none());
        let draws_within = |cost: u128| {
            cost / limit.unwrap_or(PILOT_ASSUMED_LIMIT).max(PILOT_LEAST_LIMIT) as u128
                * PILOT_PASSING_ROWS as u128
        };
        for (number, pilot) in filter.pilot_predicates.iter().enumerate() {
            let passes = |draws: u128| self.passes(pilot, &filter.projection, draws);
            let has_passed = match &pilot.alternative {
                Alternative::Ranges => passes(
                    limit
                        .map_or(0, |_| draws_within(self.input_rows / RANGE_SORT_ROWS_PER_DRAW))
                        .max(PILOT_DRAWS_FOR_RANGE),
                )?,
                Alternative::Prejoin(inputs) => {
                    passes(PILOT_DRAWS_BEFORE_PREJOIN)?
                        || passes(draws_within(slots_of(inputs)? / PLAIN_JOIN_ROWS_PER_DRAW))?
                }
            };
            if !has_passed {
                return Ok(Some(number));
            }
        }
        Ok(None)
    }

    /// Whether enough of so many `draws` satisfy `pilot`, or the join has fewer rows than that.
    fn passes(
        &self,
        pilot: &PilotPredicate,
        projection: &JoinProjection,
        mut draws: u128,
    ) -> RunResult<bool> {
        let workers = self.workers;
        let mut order = self.sampler.order(0, Tuning::default(), workers)?;
        let mut passed = 0;
        while draws > 0 && passed < PILOT_PASSING_ROWS {
            let Some(mut pieces) = order.next_rows(u64::try_from(draws).ok(), workers)? else {
                return Ok(true);
            };
            pieces.retain_mut(|rows| {
                rows.truncate(usize::try_from(draws).unwrap_or(usize::MAX));
                draws -= rows.len as u128;
                rows.len > 0
            });
            let passing = workers
                .map(&pieces, |rows| self.gatherer.passing(&*pilot.predicate, projection, rows, workers));
            passed += passing?.concat().len();
        }
        Ok(passed >= PILOT_PASSING_ROWS)
    }
}
