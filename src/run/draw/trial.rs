//! Finds out whether so few drawn rows pass a condition that another plan is better.
//!
//! The trial has a seed of its own, so it tells nothing about the sample. If the job has a seed, the verdict depends
//! on the data alone.

use renum::{Sampler, Tuning, Workers};

use crate::run::gather::Gatherer;
use crate::run::resources::Outcome;
use crate::spec::{FilterPart, Recipe, Remedy, Selection};

/// A join with no more slots is drawn from, whatever its filter.
const FEW_SLOTS: u128 = 1 << 16;
/// A condition passes its trial with this many rows.
const ENOUGH_ROWS: usize = 8;
/// The draws that it gets before its inputs are considered for a join of their own.
const LEAST_DRAWS: u128 = 512;
/// The size of sample that is assumed where the limit is unknown or must not matter.
const USUAL_ROWS: usize = 1024;
/// The least size that is assumed, so that the trial stays cheaper than the join that it may save.
const LEAST_ROWS: usize = 64;
/// About how many rows a plain join looks at in the time of one draw.
const DRAW_COST: u128 = 4;
/// About how many draws it costs to sort one input row by a range.
const RANGE_COST: u128 = 1;
/// The draws that a range gets where the limit is unknown or must not matter. So it may waste 5 draws in 6.
const RANGE_DRAWS: u128 = 48;

pub(crate) struct Trial<'a> {
    pub recipe: &'a Recipe,
    pub sampler: &'a Sampler,
    pub gatherer: &'a Gatherer<'a>,
    pub fetch: Option<usize>,
    /// The rows of all inputs.
    pub input_rows: u128,
    pub workers: &'a Workers,
}

impl Trial<'_> {
    /// The first part of the filter that fails. `slots_of` gives the slots of a join of only some inputs.
    pub(crate) fn failing_part(
        &self,
        slots_of: impl Fn(&[usize]) -> Outcome<u128>,
    ) -> Outcome<Option<usize>> {
        let Some(filter) = self.recipe.filter.as_ref().filter(|_| self.sampler.bound() > FEW_SLOTS) else {
            return Ok(None);
        };
        let limit = self.fetch.filter(|_| self.recipe.options.seed.is_none());
        let draws_within =
            |cost: u128| cost / limit.unwrap_or(USUAL_ROWS).max(LEAST_ROWS) as u128 * ENOUGH_ROWS as u128;
        for (number, part) in filter.parts.iter().enumerate() {
            let passes = |draws: u128| self.passes(part, &filter.selection, draws);
            let has_passed = match &part.remedy {
                Remedy::Ranges => {
                    passes(limit.map_or(0, |_| draws_within(self.input_rows * RANGE_COST)).max(RANGE_DRAWS))?
                }
                Remedy::Prejoin(inputs) => {
                    passes(LEAST_DRAWS)? || passes(draws_within(slots_of(inputs)? / DRAW_COST))?
                }
            };
            if !has_passed {
                return Ok(Some(number));
            }
        }
        Ok(None)
    }

    /// Whether enough of so many `draws` satisfy `part`, or the join has fewer rows than that.
    fn passes(&self, part: &FilterPart, selection: &Selection, mut draws: u128) -> Outcome<bool> {
        let workers = self.workers;
        let mut order = self.sampler.order(0, Tuning::default(), workers)?;
        let mut passed = 0;
        while draws > 0 && passed < ENOUGH_ROWS {
            let Some(mut pieces) = order.next_rows(u64::try_from(draws).ok(), workers)? else {
                return Ok(true);
            };
            pieces.retain_mut(|rows| {
                rows.truncate(usize::try_from(draws).unwrap_or(usize::MAX));
                draws -= rows.len as u128;
                rows.len > 0
            });
            let passing = workers
                .map(&pieces, |rows| self.gatherer.passing(&*part.predicate, selection, rows, workers));
            passed += passing?.concat().len();
        }
        Ok(passed >= ENOUGH_ROWS)
    }
}
