//! Finds out whether so few drawn rows pass a condition that its inputs had better be joined first.
//!
//! The trial has a seed of its own, so it tells nothing about the sample. If the job has a seed, the verdict depends
//! on the data alone.

use renum::{Sampler, Tuning, Workers};

use crate::run::gather::Gatherer;
use crate::run::resources::Outcome;
use crate::spec::{FilterPart, Recipe, Selection};

/// A join with no more slots is drawn from, whatever its filter.
const FEW_SLOTS: u128 = 1 << 16;
/// A condition passes its trial with this many rows.
const ENOUGH_ROWS: usize = 8;
/// The draws that it gets in any case.
const LEAST_DRAWS: u128 = 512;
/// The size of sample that is assumed where the limit is unknown or must not matter.
const USUAL_ROWS: usize = 1024;
/// The least size that is assumed, so that the trial stays cheaper than the join that it may save.
const LEAST_ROWS: usize = 64;
/// About how many rows a plain join looks at in the time of one draw.
const DRAW_COST: usize = 4;

pub(crate) struct Trial<'a> {
    pub recipe: &'a Recipe,
    pub sampler: &'a Sampler,
    pub gatherer: &'a Gatherer<'a>,
    pub fetch: Option<usize>,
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
        let rows = limit.unwrap_or(USUAL_ROWS).max(LEAST_ROWS) as u128;
        for (number, part) in filter.parts.iter().enumerate() {
            if self.passes(part, &filter.selection, LEAST_DRAWS)? {
                continue;
            }
            let affordable = slots_of(&part.inputs)? / DRAW_COST as u128;
            let draws = affordable / rows * ENOUGH_ROWS as u128;
            if draws <= LEAST_DRAWS || !self.passes(part, &filter.selection, draws)? {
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
