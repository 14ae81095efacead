//! Which row a [`Pick`] stands for.
//!
//! A pick names the nth row among those with one key, its *run*. Which row that is depends on the order
//! in which the rows arrived, and a seeded order must not. So with a seed, a run is put in the order of its
//! fingerprints when it is first hit. Rows that tie there are equal, but for a chance of 2^-64 for each pair. Their
//! order then depends on how they arrived, and the sample is still uniform.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use renum::{Index, Pick, Workers, lock};

use super::fingerprints::FingerprintReader;
use super::runs::{RunSorter, TASK_ROWS};
use crate::costs::time::DRAW_AHEAD_INDEX_ROWS_PER_PICK;
use crate::run::encode::{SortedRows, UNSORTED, unsorted_rows};
use crate::run::resources::RunResult;
use crate::support::batch::groups_of;

pub(super) struct RowFinder<'a> {
    pub index: &'a Index,
    /// The fingerprints that order a run. `None` if the order of a run does not matter.
    fingerprints: Option<FingerprintReader<'a>>,
    /// The rows at the places that were known ahead.
    resolved: HashMap<u32, u32>,
    /// The rows at all places, which earlier queries may have begun to sort.
    sorted: Mutex<Option<SortedRows>>,
}

impl<'a> RowFinder<'a> {
    pub(super) fn new(
        index: &'a Index,
        fingerprints: Option<FingerprintReader<'a>>,
        kept: Option<SortedRows>,
    ) -> Self {
        let fingerprints = fingerprints.filter(|_| index.has_repeats());
        Self { index, fingerprints, resolved: HashMap::new(), sorted: Mutex::new(kept) }
    }

    /// Whether the finder gains from knowing so many `picks` ahead.
    pub(super) fn gains_from_resolving(&self, picks: usize) -> bool {
        let is_large = self.index.places() as usize > TASK_ROWS.max(DRAW_AHEAD_INDEX_ROWS_PER_PICK * picks);
        let gains = |fingerprints: &FingerprintReader<'_>| is_large || fingerprints.are_in_files();
        self.fingerprints.as_ref().is_some_and(gains) && lock(&self.sorted).is_none()
    }

    /// Finds the rows of all `picks` at once. Files are then read once, and no memory is needed for other rows.
    pub(super) fn resolve(&mut self, picks: &[Pick], workers: &Workers) -> RunResult<()> {
        let runs = self.runs_of(picks);
        let Some(sorter) = self.sorter(&runs, workers)? else {
            return Ok(());
        };
        let mut places: Vec<u32> = picks.iter().map(|&pick| self.place(pick)).collect();
        places.sort_unstable();
        let (long, short): (Vec<_>, Vec<_>) = runs.into_iter().partition(|run| run.len() > TASK_ROWS);

        let found = workers.map(groups_of(&short, TASK_ROWS, Range::len), |runs| -> RunResult<_> {
            let mut found = Vec::new();
            sorter.sort(runs, |place, row| {
                found.extend(places.binary_search(&place).ok().map(|_| (place, row)));
            })?;
            Ok(found)
        })?;
        self.resolved.extend(found.into_iter().flatten());
        for run in long {
            let [from, to] = [run.start, run.end].map(|bound| places.partition_point(|&place| place < bound));
            let in_run = &places[from..to];
            self.resolved.extend(in_run.iter().copied().zip(sorter.select(&run, in_run)?));
        }
        Ok(())
    }

    pub(super) fn rows(&self, picks: &[Pick], workers: &Workers) -> RunResult<Vec<u32>> {
        if self.fingerprints.is_none() {
            return Ok(picks.iter().map(|&pick| self.index.row(self.place(pick))).collect());
        }
        if let Some(rows) = picks.iter().map(|&pick| self.known(pick)).collect() {
            return Ok(rows);
        }
        let sorted = self.sorted(workers)?;
        let row = |pick: Pick| {
            self.known(pick).unwrap_or_else(|| sorted[self.place(pick) as usize].load(Ordering::Relaxed))
        };
        let open: Vec<Pick> = picks.iter().copied().filter(|&pick| row(pick) == UNSORTED).collect();
        let runs = self.runs_of(&open);
        if let Some(sorter) = self.sorter(&runs, workers)? {
            for runs in groups_of(&runs, TASK_ROWS, Range::len) {
                sorter.sort(runs, |place, row| sorted[place as usize].store(row, Ordering::Relaxed))?;
            }
        }
        Ok(picks.iter().map(|&pick| row(pick)).collect())
    }

    fn place(&self, pick: Pick) -> u32 {
        self.index.run(pick.tuple).start + pick.copy
    }

    /// The row of `pick`, if its run need not be sorted for it.
    fn known(&self, pick: Pick) -> Option<u32> {
        match self.index.run(pick.tuple) {
            run if run.len() == 1 => Some(self.index.row(run.start)),
            run => self.resolved.get(&(run.start + pick.copy)).copied(),
        }
    }

    /// The distinct runs that `picks` lie in.
    fn runs_of(&self, picks: &[Pick]) -> Vec<Range<u32>> {
        let mut tuples: Vec<u32> = picks.iter().map(|pick| pick.tuple).collect();
        tuples.sort_unstable();
        tuples.dedup();
        tuples.into_iter().map(|tuple| self.index.run(tuple)).collect()
    }

    /// A sorter for `runs`. `None` if there is nothing to sort.
    fn sorter<'w>(&self, runs: &[Range<u32>], workers: &'w Workers) -> RunResult<Option<RunSorter<'w>>>
    where
        'a: 'w,
    {
        let Some(fingerprints) = self.fingerprints.as_ref().filter(|_| !runs.is_empty()) else {
            return Ok(None);
        };
        Ok(Some(RunSorter {
            index: self.index,
            fingerprints: fingerprints.covering(runs, self.index, workers)?,
            workers,
        }))
    }

    fn sorted(&self, workers: &Workers) -> RunResult<SortedRows> {
        let mut sorted = lock(&self.sorted);
        if let Some(sorted) = &*sorted {
            return Ok(Arc::clone(sorted));
        }
        Ok(Arc::clone(sorted.insert(unsorted_rows(self.index, workers)?)))
    }
}
