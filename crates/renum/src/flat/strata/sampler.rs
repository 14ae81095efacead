//! Draws a stratified sample in the way that its design needs.

use rand::prelude::*;

use super::design::{Judge, StrataDesign};
use super::race::Race;
use super::ranges::tasks;
use super::uniform::UniformStrata;
use crate::flat::layout::Layout;
use crate::flat::weighted::{WeightedJoin, WeightedStrata};
use crate::support::Word;
use crate::{Error, Lineup, Result, Rows, Workers};

impl<W: Word> Layout<W> {
    /// Returns `None` if the weights have no finite sum, or are too far from 1.
    pub(crate) fn sample_strata<E: From<Error> + Send>(
        &self,
        design: StrataDesign<'_>,
        seed: u64,
        judge: &Judge<'_, E>,
        workers: &Workers,
    ) -> Result<Option<Lineup>, E> {
        let mut rng = StdRng::seed_from_u64(seed);
        let ((starts, _lease), key) = (self.stratum_starts(workers)?, rng.random());
        let samples = if design.weights.is_empty() {
            let strata = UniformStrata::new(self, design.quota.timed || design.is_unique, key, workers)?;
            if design.is_unique {
                Race { strata: &strata, design, judge, workers }.run(&starts)?
            } else {
                workers.map(tasks(&starts, workers), |starts| strata.first_rows(starts, design, judge))?
            }
        } else {
            let Some(join) = WeightedJoin::new(self, design.weights, workers)? else {
                return Ok(None);
            };
            Race { strata: &WeightedStrata { layout: self, join, key }, design, judge, workers }
                .run(&starts)?
        };
        let (mut all, mut lease) = (Rows::default(), workers.lease(0)?);
        for (rows, _lease) in samples {
            all.append(rows);
            lease.resize(all.bytes())?;
        }
        drop(lease);
        let lineup = if design.quota.timed {
            Lineup::by_arrival(all, workers)
        } else {
            Lineup::shuffled(all, &mut rng, workers)
        };
        Ok(Some(lineup?))
    }
}
