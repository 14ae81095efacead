//! Puts the rows that share a key in the order of their fingerprints.

use std::ops::Range;
use std::sync::Mutex;

use renum::{Buffer, Index, Workers, lock};

use super::fingerprints::Fingerprints;
use crate::run::resources::RunResult;

/// The rows that one task handles. A run with more is long.
pub(super) const TASK_ROWS: usize = 1 << 14;
/// A long run is cut into buckets by at most this many leading bits.
const BUCKET_BITS: u32 = 16;

/// A row's key, and the row.
type Keyed = (u64, u32);

pub(super) struct RunSorter<'a> {
    pub index: &'a Index,
    pub fingerprints: Fingerprints,
    pub workers: &'a Workers,
}

impl RunSorter<'_> {
    /// Calls `found` with each place of `runs`, and the row that belongs there.
    pub(super) fn sort(&self, runs: &[Range<u32>], mut found: impl FnMut(u32, u32)) -> RunResult<()> {
        let mut keyed = self.workers.buffer::<Keyed>(runs.iter().map(Range::len).sum())?;
        for (keyed, place) in keyed.iter_mut().zip(runs.iter().cloned().flatten()) {
            keyed.1 = self.index.row(place);
        }
        self.workers.map(keyed.chunks_mut(TASK_ROWS), |keyed| -> RunResult<()> {
            let keys = self.fingerprints.keys(&keyed.iter().map(|&(_, row)| row).collect::<Vec<_>>())?;
            keyed.iter_mut().zip(keys).for_each(|(keyed, key)| keyed.0 = key);
            Ok(())
        })?;
        let mut rest = &mut keyed[..];
        for run in runs {
            let of_run = rest.split_off_mut(..run.len()).unwrap_or_default();
            self.workers.sort_by(of_run, Ord::cmp)?;
            run.clone().zip(&*of_run).for_each(|(place, &(_, row))| found(place, row));
        }
        Ok(())
    }

    /// The rows that belong at some `places` of a long `run`. Only the buckets that hold them are sorted.
    pub(super) fn select(&self, run: &Range<u32>, places: &[u32]) -> RunResult<Vec<u32>> {
        let bits = (run.len() / 16).max(2).ilog2().min(BUCKET_BITS);
        let bucket_of = |key: u64| (key >> (u64::BITS - bits)) as usize;
        let mut sizes = self.workers.buffer::<u32>(1 << bits)?;
        self.visit(run, &mut sizes, |sizes, (key, _)| sizes[bucket_of(key)] += 1)?;

        let starts = sums_before(sizes.iter().copied());
        let bucket_at = |place: u32| starts.partition_point(|&start| start <= place - run.start) - 1;
        let mut is_wanted = vec![false; sizes.len()];
        for &place in places {
            is_wanted[bucket_at(place)] = true;
        }
        let kept_starts = sums_before(sizes.iter().zip(&is_wanted).map(|(&size, &is)| size * u32::from(is)));

        let len = kept_starts[sizes.len()] as usize;
        let mut kept = (self.workers.buffer::<Keyed>(len)?, 0);
        self.visit(run, &mut kept, |(kept, len): &mut (Buffer<Keyed>, usize), keyed| {
            if is_wanted[bucket_of(keyed.0)] {
                kept[*len] = keyed;
                *len += 1;
            }
        })?;
        self.workers.sort_by(&mut kept.0, Ord::cmp)?;
        let row_at = |&place: &u32| {
            let bucket = bucket_at(place);
            kept.0[(kept_starts[bucket] + (place - run.start - starts[bucket])) as usize].1
        };
        Ok(places.iter().map(row_at).collect())
    }

    /// Shows each row of `run` to `see`, in any order.
    fn visit<T: Send>(
        &self,
        run: &Range<u32>,
        seen: &mut T,
        see: impl Fn(&mut T, Keyed) + Sync,
    ) -> RunResult<()> {
        let seen = Mutex::new(seen);
        self.workers.map(self.workers.split(run.len(), TASK_ROWS), |range| -> RunResult<()> {
            let rows: Vec<u32> = range.map(|copy| self.index.row(run.start + copy as u32)).collect();
            let keys = self.fingerprints.keys(&rows)?;
            let mut seen = lock(&seen);
            keys.into_iter().zip(rows).for_each(|keyed| see(&mut seen, keyed));
            Ok(())
        })?;
        Ok(())
    }
}

/// The sum of the `sizes` before each, and then that of all.
fn sums_before(sizes: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut sums = vec![0];
    sizes.for_each(|size| sums.push(sums[sums.len() - 1] + size));
    sums
}
