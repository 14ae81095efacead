//! The number of slots under each tuple of an index, kept as prefix sums.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::tuples::{Index, Shared};
use crate::costs::time::MAX_CACHED_GUIDE_TUPLES;
use crate::support::{Word, address_of, bits_below};
use crate::{Buffer, Error, Result, Workers, lock};

/// Tuples whose sizes are worked out at a time.
pub(crate) const BLOCK: usize = 1024;
/// One size in so many shows how wide the sums must be.
const TUPLES_PER_SAMPLED_SIZE: usize = 1 << 14;

#[derive(Debug, Clone)]
pub(crate) enum Sizes<W> {
    /// One slot for each tuple.
    Ones,
    /// Sums that fit 32 bits, such as an index's own run starts.
    Narrow(Shared),
    Wide(Arc<Buffer<W>>),
}

/// Writes a block of sizes, given its first tuple and the same range of the notes.
type Compute<'a, W> = dyn Fn(usize, &mut [W], &mut [u8]) + Sync + 'a;

impl<W: Word> Sizes<W> {
    /// One slot for each row.
    pub(crate) fn of_rows(index: &Index) -> Self {
        index.starts().cloned().map_or(Self::Ones, Self::Narrow)
    }

    /// Sums what `compute` writes. `notes` is empty, or has an entry for each tuple.
    pub(crate) fn build(
        len: u32,
        notes: &mut [u8],
        workers: &Workers,
        compute: &Compute<'_, W>,
    ) -> Result<Self> {
        // Narrow sums take half the cache.
        if !looks_wide(len, notes, compute) {
            match sums(len, W::from(u32::MAX), notes, workers, compute) {
                Err(Error::TooManySlots) => {}
                narrow => return Ok(narrow?.map_or(Self::Ones, Self::Narrow)),
            }
        }
        Ok(sums(len, W::SLOT_LIMIT, notes, workers, compute)?.map_or(Self::Ones, Self::Wide))
    }

    pub(crate) fn are_ones(&self) -> bool {
        matches!(self, Self::Ones)
    }

    /// An identity that holds while these sizes are alive.
    pub(crate) fn address(&self) -> usize {
        match self {
            Self::Ones => 0,
            Self::Narrow(sums) => address_of(sums),
            Self::Wide(sums) => address_of(sums),
        }
    }

    /// The slots under all earlier tuples.
    #[inline]
    pub(crate) fn before(&self, tuple: u32) -> W {
        match self {
            Self::Ones => tuple.into(),
            Self::Narrow(sums) => sums[tuple as usize].into(),
            Self::Wide(sums) => sums[tuple as usize],
        }
    }

    #[inline]
    pub(crate) fn within(&self, tuples: Range<u32>) -> W {
        self.before(tuples.end) - self.before(tuples.start)
    }

    #[inline]
    pub(crate) fn of(&self, tuple: u32) -> W {
        self.within(tuple..tuple + 1)
    }

    /// The one of `tuples` that holds `slot`.
    pub(crate) fn holder(&self, mut tuples: Range<u32>, slot: W) -> u32 {
        while tuples.len() > 1 {
            let middle = tuples.start.midpoint(tuples.end);
            if self.before(middle) <= slot {
                tuples.start = middle;
            } else {
                tuples.end = middle;
            }
        }
        tuples.start
    }

    /// Writes the sizes of the tuples from `first` on.
    #[inline]
    pub(crate) fn read(&self, first: usize, sizes: &mut [W]) {
        fn differences<S: Word, W: Word>(sums: &[S], sizes: &mut [W]) {
            for (size, (&from, &to)) in sizes.iter_mut().zip(sums.iter().zip(&sums[1..])) {
                *size = (to - from).to();
            }
        }
        match self {
            Self::Ones => sizes.fill(W::ONE),
            Self::Narrow(sums) => differences(&sums[first..], sizes),
            Self::Wide(sums) => differences(&sums[first..], sizes),
        }
    }
}

/// Whether a sample of the sizes suggests that their sum is well past 32 bits.
fn looks_wide<W: Word>(len: u32, notes: &mut [u8], compute: &Compute<'_, W>) -> bool {
    let size_of = |tuple: usize| {
        let mut size = [W::ZERO];
        compute(tuple, &mut size, notes.get_mut(tuple..=tuple).unwrap_or_default());
        size[0].float()
    };
    let sampled: f64 =
        (0..len as usize).skip(TUPLES_PER_SAMPLED_SIZE).step_by(TUPLES_PER_SAMPLED_SIZE).map(size_of).sum();
    sampled * TUPLES_PER_SAMPLED_SIZE as f64 > 1.25 * f64::from(u32::MAX)
}

/// The prefix sums, or `None` if every size is 1. Fails if they reach `limit`.
fn sums<S: Word, W: Word>(
    len: u32,
    limit: W,
    notes: &mut [u8],
    workers: &Workers,
    compute: &Compute<'_, W>,
) -> Result<Option<Arc<Buffer<S>>>> {
    let mut sums = workers.buffer::<S>(len as usize + 1)?;
    let (step, all) = (workers.step(len as usize, 1 << 16), Mutex::new(W::ZERO));
    let mut notes = notes.chunks_mut(step);
    let pieces = sums[1..].chunks_mut(step).map(|piece| (piece, notes.next()));
    let totals = workers.map(pieces.enumerate(), |(number, (piece, notes))| {
        let mut notes = notes.unwrap_or_default().chunks_mut(BLOCK);
        let (mut total, mut ones, mut sizes) = (W::ZERO, 0, [W::ZERO; BLOCK]);
        for first in (0..piece.len()).step_by(BLOCK) {
            let sizes = &mut sizes[..BLOCK.min(piece.len() - first)];
            compute(number * step + first, sizes, notes.next().unwrap_or_default());
            // Leading ones are written later, if at all, so that a foreign key touches no memory.
            if ones == first && sizes.iter().fold(true, |all, &size| all & (size == W::ONE)) {
                ones += sizes.len();
                total = W::from(ones as u32);
                continue;
            }
            for (sum, &size) in piece[first..].iter_mut().zip(&*sizes) {
                total = total.plus(size);
                *sum = total.to();
            }
        }
        let mut all = lock(&all);
        *all = all.plus(total);
        if *all < limit { Ok((total.to::<S>(), ones)) } else { Err(Error::TooManySlots) }
    })?;
    if totals.iter().map(|&(_, ones)| ones).sum::<usize>() == len as usize {
        return Ok(None);
    }
    let bases = totals.iter().scan(S::ZERO, |base, &(total, _)| Some(std::mem::replace(base, *base + total)));
    workers.map(sums[1..].chunks_mut(step).zip(bases).zip(&totals), |((piece, base), &(_, ones))| {
        let (ones, others) = piece.split_at_mut(ones);
        for (count, sum) in (1..).zip(ones) {
            *sum = base + S::from(count);
        }
        for sum in others {
            *sum = *sum + base;
        }
        Ok::<_, Error>(())
    })?;
    Ok(Some(Arc::new(sums)))
}

/// A guide table, which shortens the search for a slot among a whole index's tuples to a cache line or two.
#[derive(Debug)]
pub(crate) struct GuideTable {
    shift: u32,
    /// The tuple that holds slot `entry << shift`, or the last tuple.
    tuples: Buffer<u32>,
}

impl GuideTable {
    pub(crate) fn new<W: Word>(sizes: &Sizes<W>, len: u32, workers: &Workers) -> Result<Self> {
        let total = sizes.before(len).wide();
        let entries = match len {
            _ if sizes.are_ones() => 1,
            // While everything fits in cache, search steps cost more than the entries do.
            _ if len <= MAX_CACHED_GUIDE_TUPLES => len / 2,
            _ => len / 8,
        };
        let shift = bits_below(total).saturating_sub(entries.max(1).ilog2());
        let mut tuples = workers.buffer::<u32>((total >> shift) as usize + 2)?;
        let last = len.saturating_sub(1);
        workers.fill(&mut tuples, |first, tuples| {
            let mut tuple = 0u32;
            for (entry, place) in (first..).zip(tuples) {
                let slot = W::of((entry as u128) << shift);
                let reaches = |tuple: u32| tuple <= last && sizes.before(tuple) <= slot;
                let mut stride = 1u32;
                while reaches(tuple.saturating_add(stride)) {
                    tuple += stride;
                    stride = stride.saturating_mul(2);
                }
                while stride > 1 {
                    stride /= 2;
                    tuple += stride * u32::from(reaches(tuple.saturating_add(stride)));
                }
                *place = tuple;
            }
        })?;
        Ok(Self { shift, tuples })
    }

    /// A function from a slot to tuples among which is the one that holds it.
    #[inline]
    pub(crate) fn around<W: Word>(&self) -> impl Fn(W) -> Range<u32> + '_ {
        let (tuples, shift) = (&self.tuples[..], self.shift);
        move |slot| {
            let entry = (slot >> shift).index();
            tuples[entry]..tuples[entry + 1] + 1
        }
    }
}
