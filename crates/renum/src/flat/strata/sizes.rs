//! The number of rows in each stratum. That is its number of slots if every slot holds a row that counts, and otherwise
//! takes a look at all of its rows.

use super::design::Judge;
use super::ranges::tasks;
use crate::flat::layout::Layout;
use crate::flat::probe::Prober;
use crate::flat::sweep::Collector;
use crate::order::TASK_ROWS;
use crate::support::Word;
use crate::{Error, Result, Rows, Workers};

impl<W: Word> Layout<W> {
    /// One row of each stratum that has any, and the sizes of those strata. With no `judge`, all rows count.
    pub(crate) fn count_strata<E: From<Error> + Send>(
        &self,
        judge: Option<&Judge<'_, E>>,
        workers: &Workers,
    ) -> Result<(Rows, Vec<u128>), E> {
        let (starts, _lease) = self.stratum_starts(workers)?;
        let counted = workers.map(tasks(&starts, workers), |starts| self.tally(starts, judge, workers))?;
        let (examples, sizes): (Vec<u128>, _) =
            counted.into_iter().flatten().filter(|&(_, size)| size > 0).unzip();
        Ok((self.read(&examples), sizes))
    }

    /// For each stratum between some `starts`: the slot of a row that counts, and the number of such rows.
    fn tally<E: From<Error> + Send>(
        &self,
        starts: &[u32],
        judge: Option<&Judge<'_, E>>,
        workers: &Workers,
    ) -> Result<Vec<(u128, u128)>, E> {
        let firsts: Vec<u128> = starts.iter().map(|&tuple| self.slots_before(tuple)).collect();
        if self.is_exact() && judge.is_none() {
            return Ok(firsts.windows(2).map(|pair| (pair[0], pair[1] - pair[0])).collect());
        }
        let (mut prober, last) = (Prober::new(self), starts.len() - 1);
        prober.hits = Some(Vec::new());
        let mut tally =
            Tally { layout: self, prober, judge, firsts: &firsts, strata: vec![(0, 0); last], error: None };
        let counted = if self.can_sweep_strata() {
            self.sweep_blocks(starts[0]..starts[last], &mut tally, workers).map(drop)
        } else {
            (firsts[0]..firsts[last]).step_by(TASK_ROWS).try_for_each(|first| {
                workers.check()?;
                (&mut tally)
                    .collect(&mut (first..firsts[last]).take(TASK_ROWS).map(W::of).collect::<Vec<_>>())
            })
        };
        tally.error.map_or(counted.map_err(E::from), Err).map(|()| tally.strata)
    }
}

/// Counts the rows in the slots that it is given.
struct Tally<'a, W, E> {
    layout: &'a Layout<W>,
    prober: Prober<'a, W>,
    judge: Option<&'a Judge<'a, E>>,
    /// The first slot of each stratum.
    firsts: &'a [u128],
    strata: Vec<(u128, u128)>,
    /// What the judge failed with. A collector can only say that it was cancelled.
    error: Option<E>,
}

impl<W: Word, E: Send> Collector<W> for &mut Tally<'_, W, E> {
    fn collect(&mut self, slots: &mut [W]) -> Result<()> {
        let mut rows = self.layout.outputs.rows(slots.len());
        self.prober.read(slots, false, &mut rows);
        let places = match self.judge.map(|judge| judge(&rows)) {
            None => (0..rows.len).collect(),
            Some(Ok(verdicts)) => verdicts.places,
            Some(Err(error)) => {
                self.error = Some(error);
                return Err(Error::Cancelled);
            }
        };
        let hits = self.prober.hits.as_deref().unwrap_or_default();
        for slot in places.into_iter().map(|place| slots[hits[place] as usize].wide()) {
            let (example, size) = &mut self.strata[self.firsts.partition_point(|&first| first <= slot) - 1];
            (*example, *size) = (slot, *size + 1);
        }
        Ok(())
    }
}
