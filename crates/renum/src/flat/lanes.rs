//! Searches for a batch of slots at once.
//!
//! One binary search waits for each load before it can issue the next. Here a batch goes through
//! each stage together, so the cache misses of its *lanes* overlap and no branch depends on data.

use std::hint::select_unpredictable;
use std::ops::{Index, IndexMut, Range};

use super::layout::Node;
use crate::sizes::Sizes;
use crate::word::Word;

/// The slots in a batch.
pub(super) const LANES: usize = 512;
/// Searches that advance in step. They all take as long as the longest.
const GROUP: usize = 32;

/// A place in the batch.
pub(super) type Lane = u16;

/// A value for each lane.
#[derive(Clone)]
pub(super) struct Lanes<T>(Box<[T; LANES]>);

impl<T: Copy + Default> Default for Lanes<T> {
    fn default() -> Self {
        Self(Box::new([T::default(); LANES]))
    }
}

impl<T> Index<Lane> for Lanes<T> {
    type Output = T;

    #[inline]
    fn index(&self, lane: Lane) -> &T {
        &self.0[usize::from(lane) % LANES]
    }
}

impl<T> IndexMut<Lane> for Lanes<T> {
    #[inline]
    fn index_mut(&mut self, lane: Lane) -> &mut T {
        &mut self.0[usize::from(lane) % LANES]
    }
}

/// Keeps the lanes for which `keep` holds. It gets each lane's rank in `live`, and the lane.
#[inline]
pub(super) fn retain(live: &mut Vec<Lane>, mut keep: impl FnMut(usize, Lane) -> bool) {
    let mut kept = 0;
    for rank in 0..live.len() {
        let lane = live[rank];
        live[kept] = lane;
        kept += usize::from(keep(rank, lane));
    }
    live.truncate(kept);
}

/// A range of tuples for each live lane, stored by the lane's rank among the live.
pub(super) struct Cursors<W> {
    starts: [u32; LANES],
    lens: [u32; LANES],
    codes: [u32; LANES],
    targets: [W; LANES],
}

impl<W: Word> Cursors<W> {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self { starts: [0; LANES], lens: [0; LANES], codes: [0; LANES], targets: [W::ZERO; LANES] })
    }

    #[inline]
    pub(super) fn range(&self, rank: usize) -> Range<u32> {
        let start = self.starts[rank % LANES];
        start..start + self.lens[rank % LANES]
    }

    #[inline]
    pub(super) fn set(&mut self, live: &[Lane], range: impl Fn(Lane) -> Range<u32>) {
        for ((start, len), &lane) in self.starts.iter_mut().zip(&mut self.lens).zip(live) {
            let range = range(lane);
            (*start, *len) = (range.start, range.end - range.start);
        }
    }

    /// Sets each cursor to the tuples of `node` that match the lane's codes.
    pub(super) fn seek(&mut self, node: &Node<W>, codes: &[Lanes<u32>], live: &[Lane]) {
        let code = |column: usize| &codes[node.variables[column]];
        let whole = node.key > 1 && node.key == node.variables.len();
        let prefix = node.key - usize::from(whole);
        if prefix == 1 {
            let (range, first) = (node.index.by_first(), code(0));
            self.set(live, |lane| range(first[lane]));
        } else {
            self.set(live, |lane| node.index.range(prefix, |column| code(column)[lane]));
        }
        if whole {
            let (column, last) = (node.index.column(prefix), code(prefix));
            for (code, &lane) in self.codes.iter_mut().zip(live) {
                *code = last[lane];
            }
            let (starts, lens) = (&mut self.starts[..live.len()], &mut self.lens[..live.len()]);
            last_at_most(column, &self.codes, starts, lens);
            for ((len, &start), code) in lens.iter_mut().zip(&*starts).zip(&self.codes) {
                *len &= u32::from(column.get(start as usize) == Some(code));
            }
        }
    }

    /// Turns offsets among the slots under each cursor's tuples into offsets among all slots.
    pub(super) fn rebase(&self, sizes: &Sizes<W>, offsets: &mut Lanes<W>, live: &[Lane]) {
        for (&start, &lane) in self.starts.iter().zip(live) {
            offsets[lane] = offsets[lane] + sizes.before(start);
        }
    }

    /// Finds the tuple under each cursor that holds the lane's slot, and leaves the offset in it.
    pub(super) fn locate(
        &mut self,
        sizes: &Sizes<W>,
        slots: &mut Lanes<W>,
        tuples: &mut Lanes<u32>,
        live: &[Lane],
    ) {
        let (starts, lens) = (&mut self.starts[..live.len()], &mut self.lens[..live.len()]);
        let found = (starts, lens, slots, tuples);
        match sizes {
            Sizes::Rows(sums) => locate(sums, &mut self.codes, found, live),
            Sizes::Sums(sums) => locate(sums, &mut self.targets, found, live),
            Sizes::Ones => {
                for &lane in live {
                    found.3[lane] = std::mem::take(&mut found.2[lane]).to();
                }
            }
        }
    }
}

#[inline]
fn locate<S: Word, W: Word>(
    sums: &[S],
    targets: &mut [S],
    (starts, lens, slots, tuples): (&mut [u32], &mut [u32], &mut Lanes<W>, &mut Lanes<u32>),
    live: &[Lane],
) {
    for (target, &lane) in targets.iter_mut().zip(live) {
        *target = slots[lane].to();
    }
    last_at_most(sums, targets, starts, lens);
    for ((&tuple, &target), &lane) in starts.iter().zip(&*targets).zip(live) {
        tuples[lane] = tuple;
        slots[lane] = (target - sums[tuple as usize]).to();
    }
}

/// Moves each start to the last place in its range where `sorted` is at most the target, if there
/// is one. Each length ends as 1, or stays 0.
#[inline]
fn last_at_most<T: Word>(sorted: &[T], targets: &[T], starts: &mut [u32], lens: &mut [u32]) {
    let Some(last) = sorted.len().checked_sub(1) else {
        return;
    };
    let groups = starts.chunks_mut(GROUP).zip(lens.chunks_mut(GROUP));
    for ((starts, lens), targets) in groups.zip(targets.chunks(GROUP)) {
        let mut longest = lens.iter().copied().fold(0, u32::max);
        while longest > 1 {
            for ((start, len), &target) in starts.iter_mut().zip(&mut *lens).zip(targets) {
                let half = *len / 2;
                let middle = *start + half;
                let reached = sorted[last.min(middle as usize)] <= target;
                *start = select_unpredictable(reached, middle, *start);
                *len -= half;
            }
            longest -= longest / 2;
        }
    }
}
