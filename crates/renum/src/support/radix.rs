//! A two-stage radix sort, shared by index building and the sweep.
//!
//! Each thread groups a cache-sized [`Slab`] of items by their top bits, the *bucket*. Later, one
//! thread collects a bucket from all slabs and sorts it in cache. No stage writes to memory that
//! another thread uses, and every item crosses main memory once each way.

use super::error::Result;
use super::memory::Buffer;
use super::simd::{prefetch, prefetch_front};
use super::word::Word;
use super::workers::Workers;
use crate::costs::time::{MAX_RADIX_PASSES, MIN_RADIX_SORT_ITEMS};

/// The most bits that one pass sorts on: its counters and write streams still fit in cache.
pub(crate) const DIGIT_BITS: u32 = 11;
/// The most items that a slab should hold.
pub(crate) const SLAB_ITEMS: usize = 1 << 17;

/// Items grouped by bucket.
#[derive(Debug)]
pub(crate) struct Slab<I> {
    items: Buffer<I>,
    /// Bucket `b` is `ends[b]..ends[b + 1]`.
    ends: Buffer<u32>,
}

impl<I: Word> Slab<I> {
    /// Groups `items[i]` under `buckets[i]`, which is below `count`.
    pub(crate) fn new(items: &[I], buckets: &[u16], count: usize, workers: &Workers) -> Result<Self> {
        let mut ends = workers.buffer::<u32>(count + 2)?;
        let mut grouped = workers.buffer(items.len())?;
        let counts = &mut ends[2..];
        for &bucket in buckets {
            counts[usize::from(bucket)] += 1;
        }
        let mut total = 0;
        for count in counts {
            total += *count;
            *count = total;
        }
        let (next, target) = (&mut ends[1..], &mut grouped[..]);
        for (&item, &bucket) in items.iter().zip(buckets) {
            let next = &mut next[usize::from(bucket)];
            target[*next as usize] = item;
            *next += 1;
        }
        Ok(Self { items: grouped, ends })
    }

    fn bucket(&self, bucket: usize) -> &[I] {
        &self.items[self.ends[bucket] as usize..self.ends[bucket + 1] as usize]
    }
}

/// The number of items in each of the first `count` buckets.
pub(crate) fn bucket_sizes<I: Word>(slabs: &[Slab<I>], count: usize) -> Vec<usize> {
    let mut sizes = vec![0; count];
    for slab in slabs {
        for (size, ends) in sizes.iter_mut().zip(slab.ends.windows(2)) {
            *size += (ends[1] - ends[0]) as usize;
        }
    }
    sizes
}

/// Copies a bucket's items to the front of `items`, slab by slab, and returns their number.
pub(crate) fn copy_bucket<I: Word>(slabs: &[Slab<I>], bucket: usize, items: &mut [I]) -> usize {
    let mut len = 0;
    for (number, slab) in slabs.iter().enumerate() {
        // The pieces are short and far apart, so the processor cannot guess the next.
        slabs.get(number + 8).inspect(|later| prefetch(&later.ends[bucket]));
        slabs.get(number + 3).inspect(|later| prefetch_front(later.bucket(bucket)));
        let piece = slab.bucket(bucket);
        items[len..len + piece.len()].copy_from_slice(piece);
        len += piece.len();
    }
    len
}

/// Room to sort one bucket at a time.
pub(crate) struct Sorter<I> {
    items: Buffer<I>,
    spare: Buffer<I>,
}

impl<I: Word> Sorter<I> {
    pub(crate) fn new(largest_bucket: usize, workers: &Workers) -> Result<Self> {
        Ok(Self { items: workers.buffer(largest_bucket)?, spare: workers.buffer(largest_bucket)? })
    }

    /// The items of `bucket`, in the order of the `bits` bits above their lowest `skip`.
    pub(crate) fn sort(
        &mut self,
        slabs: &[Slab<I>],
        bucket: usize,
        (skip, bits): (u32, u32),
        workers: &Workers,
    ) -> Result<&[I]> {
        let len = copy_bucket(slabs, bucket, &mut self.items);
        self.sort_front(len, (skip, bits), workers)
    }

    /// Sorts `items` as [`Self::sort`] does.
    pub(crate) fn sort_these(
        &mut self,
        items: impl ExactSizeIterator<Item = I>,
        bits: (u32, u32),
        workers: &Workers,
    ) -> Result<&[I]> {
        let len = items.len();
        self.items.iter_mut().zip(items).for_each(|(place, item)| *place = item);
        self.sort_front(len, bits, workers)
    }

    fn sort_front(&mut self, len: usize, (skip, bits): (u32, u32), workers: &Workers) -> Result<&[I]> {
        if bits == 0 || self.items[..len].is_sorted_by_key(|&item| item >> skip) {
            return Ok(&self.items[..len]);
        }
        let passes = bits.div_ceil(len.ilog2().min(DIGIT_BITS));
        if len < MIN_RADIX_SORT_ITEMS || (passes > MAX_RADIX_PASSES && len < SLAB_ITEMS) {
            self.items[..len].sort_unstable();
            return Ok(&self.items[..len]);
        }
        let width = bits.div_ceil(passes);
        for shift in (skip..skip + bits).step_by(width as usize) {
            let (from, to) = (&self.items[..len], &mut self.spare[..len]);
            sort_on_digit(from, to, shift, width, workers)?;
            std::mem::swap(&mut self.items, &mut self.spare);
        }
        Ok(&self.items[..len])
    }
}

/// One stable counting pass.
pub(crate) fn sort_on_digit<I: Word>(
    from: &[I],
    to: &mut [I],
    shift: u32,
    width: u32,
    workers: &Workers,
) -> Result<()> {
    let mut next = [0u32; 1 << DIGIT_BITS];
    let mask = ((1 << width) - 1) & (next.len() - 1);
    let digit = |item: I| (item >> shift).index() & mask;
    for &item in from {
        next[digit(item)] += 1;
    }
    let mut total = 0;
    for count in &mut next[..=mask] {
        total += std::mem::replace(count, total);
    }
    for piece in from.chunks(1 << 20) {
        workers.check()?;
        for &item in piece {
            let next = &mut next[digit(item)];
            to[*next as usize] = item;
            *next += 1;
        }
    }
    Ok(())
}
