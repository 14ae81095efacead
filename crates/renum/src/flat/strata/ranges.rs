//! Where the strata are among the root tuples and the slots.

use crate::flat::layout::Layout;
use crate::support::Word;
use crate::{Lease, Result, Workers};

/// The most strata that one task draws from.
const TASK_STRATA: usize = 512;

/// Cuts the `starts` of all strata into those of one task each, with the end of its last stratum.
pub(super) fn tasks<'a>(starts: &'a [u32], workers: &Workers) -> impl Iterator<Item = &'a [u32]> + use<'a> {
    let count = starts.len().saturating_sub(1);
    let step = count.div_ceil(8 * workers.threads()).clamp(1, TASK_STRATA);
    (0..count).step_by(step).map(move |first| &starts[first..=count.min(first + step)])
}

impl<W: Word> Layout<W> {
    /// Whether the rows of some strata can be listed without a look at their empty slots.
    pub(super) fn can_sweep_strata(&self) -> bool {
        self.components.len() == 1 && !self.is_exact()
    }

    /// The first root tuple of each stratum, and the end of the last.
    pub(super) fn stratum_starts(&self, workers: &Workers) -> Result<(Vec<u32>, Lease)> {
        let Some(component) = self.components.last().filter(|_| self.slots > W::ZERO) else {
            return Ok((Vec::new(), workers.lease(0)?));
        };
        let index = &component.partitions[0].root().node.index;
        let columns: Vec<&[u32]> = (0..self.strata_columns).map(|column| index.column(column)).collect();
        let is_new =
            |&tuple: &u32| columns.iter().any(|codes| codes[tuple as usize] != codes[tuple as usize - 1]);
        let later = (1..index.len()).filter(is_new);
        let lease = workers.lease(2 * size_of::<u32>() * later.clone().count())?;
        Ok(([0].into_iter().chain(later).chain([index.len()]).collect(), lease))
    }

    /// The slots that come before those of a root `tuple` of the last component.
    pub(super) fn slots_before(&self, tuple: u32) -> u128 {
        let (others, last) = self.components.split_at(self.components.len() - 1);
        let before = last[0].partitions[0].root().node.sizes.before(tuple);
        let listed =
            last[0].listed.as_ref().map(|listed| listed.partition_point(|&slot| slot < before) as u128);
        others
            .iter()
            .fold(listed.unwrap_or(before.wide()), |slots, component| slots * component.radix().wide())
    }
}
