//! The positions, within a range of the order, whose slots hold rows: what a sweep leaves behind.

use std::ops::Range;
use std::sync::Mutex;

use crate::costs::time::MAX_BITMAP_POSITIONS;
use crate::flat::layout::Layout;
use crate::flat::sweep::Collector;
use crate::order::Permutation;
use crate::support::{DIGIT_BITS, SLAB_ITEMS, Slab, Sorter, Word, bits_below, bucket_sizes, copy_bucket};
use crate::{Buffer, Error, Lease, Result, Workers, lock};

/// The positions that a bucket should hold.
const BUCKET_ROWS: f64 = 8192.0;

/// A range of positions, cut into buckets of equal width.
#[derive(Debug, Clone)]
pub(super) struct Span {
    positions: Range<u128>,
    /// The most rows that the span is expected to hold.
    rows: f64,
    bucket_bits: u32,
}

impl Span {
    pub(super) fn new(positions: Range<u128>, rows: f64) -> Self {
        let buckets = bits_below((rows / BUCKET_ROWS) as u128).min(DIGIT_BITS);
        let bucket_bits =
            bits_below(positions.end - positions.start).saturating_sub(buckets).max(u64::BITS.ilog2());
        Self { positions, rows, bucket_bits }
    }

    fn buckets(&self) -> usize {
        ((self.positions.end - self.positions.start - 1) >> self.bucket_bits) as usize + 1
    }

    /// The words of a bitmap over its positions, if one for each thread is smaller than a list.
    fn bitmap_words(&self, threads: usize) -> Option<usize> {
        let len = self.positions.end - self.positions.start;
        let words = (len <= MAX_BITMAP_POSITIONS).then(|| (len as usize).div_ceil(64))?;
        (words * size_of::<u64>() * threads <= self.bytes::<u32>()).then_some(words)
    }

    /// The memory for its positions, each stored as an offset in its bucket.
    pub(super) fn bytes<W>(&self) -> usize {
        let each = if self.bucket_bits <= 32 { size_of::<u32>() } else { size_of::<W>() };
        (self.rows * each as f64) as usize
    }
}

#[derive(Debug)]
enum Slabs<W> {
    /// A bit for each position.
    Marked(Buffer<u64>),
    Narrow(Vec<Slab<u32>>),
    Wide(Vec<Slab<W>>),
}

#[derive(Debug)]
pub(super) struct Window<W> {
    span: Span,
    slabs: Slabs<W>,
    sizes: Vec<usize>,
    /// The rows of the whole order, inside the window or not.
    pub total: u128,
}

/// The positions of one bucket.
pub(super) struct Positions<W> {
    pub positions: Buffer<W>,
    /// The places of the positions in ascending order, if the positions come as the sweep found them. Their slots then
    /// nearly ascend, and reading them goes through the indexes once instead of at random.
    pub order: Option<Buffer<u32>>,
}

/// What a sweep may use up. Past either, it gives up with [`Error::OutOfMemory`].
pub(super) struct Allowance {
    /// The memory for the positions that are not yet stored.
    pub memory: Lease,
    pub rows: u128,
}

impl<W: Word> Window<W> {
    pub(super) fn sweep(
        layout: &Layout<W>,
        permutation: &Permutation,
        span: Span,
        allowance: &Mutex<Allowance>,
        workers: &Workers,
    ) -> Result<Self> {
        let sweep = Sweep { permutation, span: &span, allowance, workers };
        let (slabs, sizes, total) = if let Some(words) = span.bitmap_words(workers.threads()) {
            sweep.mark(layout, words)?
        } else if span.bucket_bits <= 32 {
            sweep.run(layout, Slabs::Narrow)?
        } else {
            sweep.run(layout, Slabs::Wide)?
        };
        Ok(Self { span, slabs, sizes, total })
    }

    /// The rows in each bucket.
    pub(super) fn sizes(&self) -> &[usize] {
        &self.sizes
    }

    /// The position at which `bucket` starts, or the window's end.
    pub(super) fn start_of(&self, bucket: usize) -> u128 {
        let start = self.span.positions.start + ((bucket as u128) << self.span.bucket_bits);
        start.min(self.span.positions.end)
    }

    /// The positions in `bucket` that hold rows.
    pub(super) fn positions(&self, bucket: usize, workers: &Workers) -> Result<Positions<W>> {
        match &self.slabs {
            Slabs::Marked(bits) => {
                let mut positions = workers.buffer(self.sizes[bucket])?;
                let (mut rest, mut start) = (&mut positions[..], W::of(self.start_of(bucket)));
                let words = bits.chunks(1 << self.span.bucket_bits >> 6).nth(bucket);
                for mut word in words.unwrap_or_default().iter().copied() {
                    for position in rest.split_off_mut(..word.count_ones() as usize).unwrap_or_default() {
                        *position = start + word.trailing_zeros().into();
                        word &= word - 1;
                    }
                    start = start + u64::BITS.into();
                }
                Ok(Positions { positions, order: None })
            }
            Slabs::Narrow(slabs) => self.as_found(slabs, bucket, workers),
            Slabs::Wide(slabs) => self.sorted(slabs, bucket, workers),
        }
    }

    fn as_found(&self, slabs: &[Slab<u32>], bucket: usize, workers: &Workers) -> Result<Positions<W>> {
        let (mut positions, mut order) =
            (workers.buffer(self.sizes[bucket])?, workers.buffer(self.sizes[bucket])?);
        copy_bucket(slabs, bucket, &mut order);
        let start = W::of(self.start_of(bucket));
        for (position, &offset) in positions.iter_mut().zip(&order[..]) {
            *position = start + offset.into();
        }
        let mut sorter = Sorter::new(order.len(), workers)?;
        let items = order.iter().enumerate().map(|(place, &offset)| u64::from(offset) << 32 | place as u64);
        let sorted = sorter.sort_these(items, (32, self.span.bucket_bits), workers)?;
        order.iter_mut().zip(sorted).for_each(|(place, &item)| *place = item as u32);
        Ok(Positions { positions, order: Some(order) })
    }

    fn sorted(&self, slabs: &[Slab<W>], bucket: usize, workers: &Workers) -> Result<Positions<W>> {
        let mut positions = workers.buffer(self.sizes[bucket])?;
        let mut sorter = Sorter::new(positions.len(), workers)?;
        let offsets = sorter.sort(slabs, bucket, (0, self.span.bucket_bits), workers)?;
        let start = W::of(self.start_of(bucket));
        for (position, offset) in positions.iter_mut().zip(offsets) {
            *position = start + *offset;
        }
        Ok(Positions { positions, order: None })
    }
}

#[derive(Clone, Copy)]
struct Sweep<'a> {
    permutation: &'a Permutation,
    span: &'a Span,
    allowance: &'a Mutex<Allowance>,
    workers: &'a Workers,
}

impl<'a> Sweep<'a> {
    /// Turns slots that were found into their positions, if the sweep may go on.
    fn place<W: Word>(self, slots: &mut [W]) -> Result<&mut [W]> {
        self.workers.check()?;
        let mut allowance = lock(self.allowance);
        allowance.rows = allowance.rows.saturating_sub(slots.len() as u128);
        if allowance.rows == 0 {
            return Err(Error::OutOfMemory { bytes: 0 });
        }
        drop(allowance);
        Ok(self.permutation.to_positions(slots))
    }

    fn mark<W: Word>(self, layout: &Layout<W>, words: usize) -> Result<(Slabs<W>, Vec<usize>, u128)> {
        lock(self.allowance).memory.shrink(0);
        let marker = |_| Ok(Marker { sweep: self, bits: self.workers.buffer(words)?, seen: 0 });
        let markers = (0..self.workers.threads()).map(marker).collect::<Result<_>>()?;
        let merge = |mut all: Marker<'a>, other: Marker<'a>| {
            all.bits.iter_mut().zip(&other.bits[..]).for_each(|(word, other)| *word |= other);
            all.seen += other.seen;
            all
        };
        let Marker { bits, seen, .. } =
            layout.sweep(markers, self.workers)?.into_iter().reduce(merge).ok_or(Error::Cancelled)?;
        let ones = |words: &[u64]| words.iter().map(|word| word.count_ones() as usize).sum();
        let sizes = bits.chunks(1 << self.span.bucket_bits >> 6).map(ones).collect();
        Ok((Slabs::Marked(bits), sizes, seen))
    }

    fn run<W: Word, I: Word>(
        self,
        layout: &Layout<W>,
        store: fn(Vec<Slab<I>>) -> Slabs<W>,
    ) -> Result<(Slabs<W>, Vec<usize>, u128)> {
        let threads = self.workers.threads();
        let capacity = (self.span.rows as usize / (16 * threads)).clamp(256, SLAB_ITEMS);
        let filler = |_| {
            Ok(Filler::<I> {
                sweep: self,
                offsets: self.workers.buffer(capacity)?,
                buckets: self.workers.buffer(capacity)?,
                len: 0,
                slabs: Vec::new(),
                seen: 0,
            })
        };
        let fillers = (0..threads).map(filler).collect::<Result<_>>()?;
        let (mut slabs, mut total) = (Vec::new(), 0);
        for mut filler in layout.sweep(fillers, self.workers)? {
            filler.seal()?;
            slabs.append(&mut filler.slabs);
            total += filler.seen;
        }
        let sizes = bucket_sizes(&slabs, self.span.buckets());
        Ok((store(slabs), sizes, total))
    }
}

/// One thread's share of a dense window.
struct Marker<'a> {
    sweep: Sweep<'a>,
    bits: Buffer<u64>,
    seen: u128,
}

impl<W: Word> Collector<W> for Marker<'_> {
    fn collect(&mut self, slots: &mut [W]) -> Result<()> {
        let slots = self.sweep.place(slots)?;
        self.seen += slots.len() as u128;
        let (span, bits) = (&self.sweep.span.positions, &mut self.bits[..]);
        let span = W::of(span.start)..W::of(span.end);
        for &position in slots.iter().filter(|position| span.contains(position)) {
            let offset = (position - span.start).index();
            bits[offset / 64] |= 1 << (offset % 64);
        }
        Ok(())
    }
}

/// One thread's share of a sparse window.
struct Filler<'a, I> {
    sweep: Sweep<'a>,
    offsets: Buffer<I>,
    buckets: Buffer<u16>,
    len: usize,
    slabs: Vec<Slab<I>>,
    seen: u128,
}

impl<I: Word> Filler<'_, I> {
    fn seal(&mut self) -> Result<()> {
        let (offsets, buckets) = (&self.offsets[..self.len], &self.buckets[..self.len]);
        let bytes = size_of_val(offsets);
        {
            // The slab takes its own lease, out of what was set aside for the window.
            let memory = &mut lock(self.sweep.allowance).memory;
            memory.shrink(memory.bytes().checked_sub(bytes).ok_or(Error::OutOfMemory { bytes })?);
        }
        let count = self.sweep.span.buckets();
        self.slabs.push(Slab::new(offsets, buckets, count, self.sweep.workers)?);
        self.len = 0;
        Ok(())
    }
}

impl<W: Word, I: Word> Collector<W> for Filler<'_, I> {
    fn collect(&mut self, slots: &mut [W]) -> Result<()> {
        let slots = self.sweep.place(slots)?;
        self.seen += slots.len() as u128;
        let span = self.sweep.span;
        let (start, end) = (W::of(span.positions.start), W::of(span.positions.end));
        let (bits, mask) = (span.bucket_bits, W::mask(span.bucket_bits));
        let mut positions = &*slots;
        while !positions.is_empty() {
            let (offsets, buckets) = (&mut self.offsets[self.len..], &mut self.buckets[self.len..]);
            let (now, later) = positions.split_at(positions.len().min(offsets.len()));
            let mut kept = 0;
            for &position in now {
                let offset = position.max(start) - start;
                offsets[kept] = (offset & mask).to();
                buckets[kept] = (offset >> bits).index() as u16;
                kept += usize::from((start <= position) & (position < end));
            }
            self.len += kept;
            if self.len > self.offsets.len() / 8 * 7 {
                self.seal()?;
            }
            positions = later;
        }
        Ok(())
    }
}
