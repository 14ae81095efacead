//! A pilot sample, which finds out whether so few drawn rows pass a predicate that another plan is better.
//!
//! The pilot has a seed of its own, so its verdict tells nothing about the sample. If the job has a seed, the verdict
//! depends on the data alone.

use renum::{Sampler, Tuning, Workers};

use crate::costs::order::{
    DRAW_NS, PILOT_ASSUMED_LIMIT, PILOT_DRAWS_BEFORE_PREJOIN, PILOT_DRAWS_FOR_BANDS, PILOT_DRAWS_FOR_RANGE,
    PILOT_PASSING_ROWS, PILOT_SKIPPED_SLOTS, PLAIN_JOIN_ROW_NS,
};
use crate::costs::time::{PILOT_LEAST_LIMIT, RANGE_SORT_ROW_NS};
use crate::run::gather::Gatherer;
use crate::run::resources::RunResult;
use crate::spec::{Alternative, Filter, JoinProjection, PhysicalJoin, PilotPredicate};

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
        // No other plan does better than bags at telling variables apart.
        if filter.is_only_unequal && self.sampler.has_bags() {
            return Ok(None);
        }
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
                        .map_or(0, |_| draws_within(self.input_rows * RANGE_SORT_ROW_NS / DRAW_NS))
                        .max(PILOT_DRAWS_FOR_RANGE),
                )?,
                Alternative::Band => true,
                Alternative::Prejoin(inputs) => {
                    passes(PILOT_DRAWS_BEFORE_PREJOIN)?
                        || passes(draws_within(
                            slots_of(inputs)?.saturating_mul(PLAIN_JOIN_ROW_NS) / DRAW_NS,
                        ))?
                }
            };
            if !has_passed {
                let is_ranges = matches!(pilot.alternative, Alternative::Ranges);
                let band = if is_ranges { self.narrowest_band(filter)? } else { None };
                return Ok(band.or(Some(number)));
            }
        }
        Ok(None)
    }

    /// The number of the band among the pilot predicates that the fewest rows satisfy, if there are bands.
    fn narrowest_band(&self, filter: &Filter) -> RunResult<Option<usize>> {
        let mut bands = Vec::new();
        for (number, pilot) in filter.pilot_predicates.iter().enumerate() {
            if matches!(pilot.alternative, Alternative::Band) {
                bands.push((
                    self.passing(pilot, &filter.projection, PILOT_DRAWS_FOR_BANDS, usize::MAX)?,
                    number,
                ));
            }
        }
        Ok(bands.into_iter().min().map(|(_, number)| number))
    }

    /// Whether enough of so many `draws` satisfy `pilot`, or the join has fewer rows than that.
    fn passes(&self, pilot: &PilotPredicate, projection: &JoinProjection, draws: u128) -> RunResult<bool> {
        let (passed, has_ended) = self.passing(pilot, projection, draws, PILOT_PASSING_ROWS)?;
        Ok(has_ended || passed >= PILOT_PASSING_ROWS)
    }

    /// How many of so many `draws` satisfy `pilot`, until those are `enough`, and whether the join has ended before that.
    fn passing(
        &self,
        pilot: &PilotPredicate,
        projection: &JoinProjection,
        mut draws: u128,
        enough: usize,
    ) -> RunResult<(usize, bool)> {
        let workers = self.workers;
        let mut order = self.sampler.order(0, Tuning::default(), workers)?;
        let mut passed = 0;
        while draws > 0 && passed < enough {
            let Some(mut pieces) = order.next_rows(u64::try_from(draws).ok(), workers)? else {
                return Ok((passed, true));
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
        Ok((passed, false))
    }
}
