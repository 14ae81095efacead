//! Builds an [`Index`]: packs each row's codes into one integer, sorts, and collapses equal keys.

use std::ops::Range;
use std::sync::Arc;

use super::column::{Column, NULL};
use super::presorted::presorted;
use super::tuples::Index;
use super::wide_keys::sort_by_comparing;
use crate::support::{DIGIT_BITS, SLAB_ITEMS, Slab, Sorter, Word, bits_below, bucket_sizes};
use crate::{Buffer, Result, Workers, vectorised};

/// Rows whose codes are read at a time.
const BLOCK: usize = 1024;
/// A bucket is to have at least about two to the power of this many rows.
const BUCKET_ROW_BITS: u32 = 12;
/// More buckets than a digit has values are slower to fill. Up to this many bits, they pay if they halve the size of an item.
const MOST_BUCKET_BITS: u32 = 13;

/// Sorts `rows` rows by `columns`, keeping their row numbers if `keep_rows`.
pub(crate) fn sort(columns: &[&dyn Column], rows: u32, keep_rows: bool, workers: &Workers) -> Result<Index> {
    if columns.is_empty() {
        let mut starts = workers.buffer(2)?;
        starts[1] = rows;
        let starts = (rows > 1).then(|| Arc::new(starts));
        return Index::new(rows.min(1), Vec::new(), starts, None, workers);
    }
    if let Some(index) = presorted(columns, rows, workers)? {
        return Ok(index);
    }
    let packing = Packing::new(columns, rows, keep_rows);
    let (key, item) = (packing.key_bits, packing.low_bits + packing.row_bits);
    if key < 32 && item < 32 {
        packing.sort::<u32, u32>(workers)
    } else if key < 64 && item < 32 {
        packing.sort::<u64, u32>(workers)
    } else if key < 64 && item < 64 {
        packing.sort::<u64, u64>(workers)
    } else if key < 128 && item < 128 {
        packing.sort::<u128, u128>(workers)
    } else {
        sort_by_comparing(columns, rows, workers)
    }
}

/// How a row becomes a bucket and an item.
///
/// The *key* is the row's codes side by side. Its top bits are the bucket, and the item is its
/// `low_bits` other bits followed by `row_bits` of row number.
struct Packing<'a> {
    columns: &'a [&'a dyn Column],
    widths: Vec<u32>,
    rows: usize,
    keep_rows: bool,
    key_bits: u32,
    low_bits: u32,
    row_bits: u32,
}

/// The range of the index that one task writes, from consecutive buckets.
struct Section<'a> {
    buckets: Range<usize>,
    /// The place of its first row in the list of all runs.
    first: usize,
    columns: Vec<&'a mut [u32]>,
    rows: &'a mut [u32],
}

/// What a task left at the front of its [`Section`].
struct Written {
    places: Range<usize>,
    tuples: usize,
    /// The start of each tuple's run, if any tuple repeats.
    starts: Option<Buffer<u32>>,
}

impl<'a> Packing<'a> {
    fn new(columns: &'a [&'a dyn Column], rows: u32, keep_rows: bool) -> Self {
        let width = |column: &&dyn Column| bits_below(column.domain().into());
        let widths: Vec<u32> = columns.iter().map(width).collect();
        let key_bits: u32 = widths.iter().sum();
        let row_bits = bits_below(rows.into());
        let most_bucket_bits = row_bits.saturating_sub(BUCKET_ROW_BITS);
        let row_bits = if keep_rows { row_bits } else { 0 };
        let bits_for_narrow_items = (key_bits + row_bits + 1).saturating_sub(u32::BITS);
        let bucket_bits = match bits_for_narrow_items {
            bits @ DIGIT_BITS..=MOST_BUCKET_BITS if bits <= most_bucket_bits => bits,
            _ => most_bucket_bits.min(DIGIT_BITS),
        };
        let low_bits = key_bits.saturating_sub(bucket_bits);
        Self { columns, widths, rows: rows as usize, keep_rows, key_bits, low_bits, row_bits }
    }

    /// The number of buckets. Rows with a NULL key go to one more bucket after these.
    fn buckets(&self) -> usize {
        1 << (self.key_bits - self.low_bits)
    }

    fn sort<K: Word, I: Word>(&self, workers: &Workers) -> Result<Index> {
        let slab_items = SLAB_ITEMS * (self.buckets() >> DIGIT_BITS).max(1);
        let slabs =
            workers.map(workers.split(self.rows, slab_items), |rows| self.slab::<K, I>(rows, workers))?;
        let sizes = bucket_sizes(&slabs, self.buckets());
        let places: usize = sizes.iter().sum();
        let allocate = |_| workers.buffer::<u32>(places);
        let mut columns = self.columns.iter().map(allocate).collect::<Result<Vec<_>>>()?;
        let mut rows = workers.buffer(if self.keep_rows { places } else { 0 })?;
        let step = workers.step(places, 1 << 18);
        let sections = sections(&sizes, step, &mut columns, &mut rows);
        let written =
            workers.map(sections, |section| self.write::<K, I>(section, &slabs, &sizes, workers))?;
        drop(slabs);

        let tuples: usize = written.iter().map(|written| written.tuples).sum();
        let mut starts = None;
        if tuples < places {
            workers.map(&mut columns, |column| close_gaps(column, &written, workers))?;
            starts = Some(Arc::new(join_starts(&written, tuples, places, workers)?));
        }
        let columns = columns.into_iter().map(Arc::new).collect();
        let rows = self.keep_rows.then(|| Arc::new(rows));
        Index::new(tuples as u32, columns, starts, rows, workers)
    }

    fn slab<K: Word, I: Word>(&self, rows: Range<usize>, workers: &Workers) -> Result<Slab<I>> {
        let mut items = workers.buffer::<I>(rows.len())?;
        let mut buckets = workers.buffer::<u16>(rows.len())?;
        let blocks = items.chunks_mut(BLOCK).zip(buckets.chunks_mut(BLOCK));
        for (first, (items, buckets)) in rows.step_by(BLOCK).zip(blocks) {
            vectorised(
                #[inline(always)]
                || self.pack::<K, I>(first, items, buckets),
            );
        }
        Slab::new(&items, &buckets, self.buckets() + 1, workers)
    }

    #[inline(always)]
    fn pack<K: Word, I: Word>(&self, first: usize, items: &mut [I], buckets: &mut [u16]) {
        let (mut keys, mut codes, mut worst) = ([K::ZERO; BLOCK], [0; BLOCK], [0; BLOCK]);
        for (column, &width) in self.columns.iter().zip(&self.widths) {
            column.read(first, &mut codes[..items.len()]);
            for ((key, worst), &code) in keys.iter_mut().zip(&mut worst).zip(&codes) {
                *key = (*key << width) | K::from(code);
                *worst = code.max(*worst);
            }
        }
        let (low_bits, row_bits, null) = (self.low_bits, self.row_bits, self.buckets() as u16);
        let (low, row_mask) = (K::mask(low_bits), I::mask(row_bits));
        for ((bucket, &key), &worst) in buckets.iter_mut().zip(&keys).zip(&worst) {
            let top = (key >> low_bits).index() as u16;
            *bucket = if worst == NULL { null } else { top };
        }
        for (lane, (item, &key)) in items.iter_mut().zip(&keys).enumerate() {
            let row = I::from((first + lane) as u32) & row_mask;
            *item = ((key & low).to::<I>() << row_bits) | row;
        }
    }

    fn write<K: Word, I: Word>(
        &self,
        mut section: Section<'_>,
        slabs: &[Slab<I>],
        sizes: &[usize],
        workers: &Workers,
    ) -> Result<Written> {
        let bucket_sizes = &sizes[section.buckets.clone()];
        let (largest, len) = (bucket_sizes.iter().max().map_or(0, |&n| n), bucket_sizes.iter().sum());
        let mut sorter = Sorter::new(largest, workers)?;
        let mut distinct = workers.buffer::<I>(0)?;
        let mut starts: Option<Buffer<u32>> = None;
        let (mut place, mut tuples) = (0, 0);
        for bucket in section.buckets.clone() {
            let mut items = sorter.sort(slabs, bucket, (self.row_bits, self.low_bits), workers)?;
            let repeats = vectorised(
                #[inline(always)]
                || self.unpack_rows(items, section.rows.get_mut(place..).unwrap_or_default()),
            );
            if repeats && starts.is_none() {
                distinct = workers.buffer(largest)?;
                let starts = starts.insert(workers.buffer(len)?);
                count_from(section.first, &mut starts[..tuples]);
            }
            if let Some(starts) = &mut starts {
                let first = section.first + place;
                let kept = self.collapse(items, first, &mut distinct, &mut starts[tuples..]);
                items = &distinct[..kept];
            }
            vectorised(
                #[inline(always)]
                || self.unpack_keys::<K, I>(bucket, items, &mut section.columns, tuples),
            );
            place += sizes[bucket];
            tuples += items.len();
        }
        if let Some(starts) = &mut starts {
            starts.truncate(tuples);
        }
        Ok(Written { places: section.first..section.first + len, tuples, starts })
    }

    /// Writes the items' row numbers, and tells whether any key repeats.
    #[inline(always)]
    fn unpack_rows<I: Word>(&self, items: &[I], rows: &mut [u32]) -> bool {
        let (bits, mask) = (self.row_bits, I::mask(self.row_bits));
        for (row, &item) in rows.iter_mut().zip(items) {
            *row = (item & mask).to();
        }
        let pairs = items.iter().zip(items.get(1..).unwrap_or_default());
        pairs.fold(false, |any, (&a, &b)| any | (a >> bits == b >> bits))
    }

    /// Keeps the first item of each run, with its place. Returns how many there are.
    fn collapse<I: Word>(&self, items: &[I], first: usize, distinct: &mut [I], starts: &mut [u32]) -> usize {
        let (mut kept, mut previous) = (0, I::mask(I::BITS));
        for (place, &item) in (first..).zip(items) {
            distinct[kept] = item;
            starts[kept] = place as u32;
            kept += usize::from(item >> self.row_bits != previous);
            previous = item >> self.row_bits;
        }
        kept
    }

    #[inline(always)]
    fn unpack_keys<K: Word, I: Word>(
        &self,
        bucket: usize,
        items: &[I],
        columns: &mut [&mut [u32]],
        at: usize,
    ) {
        let (top, row_bits) = (K::from(bucket as u32) << self.low_bits, self.row_bits);
        let mut shift = self.key_bits;
        for (column, &width) in columns.iter_mut().zip(&self.widths) {
            shift -= width;
            let mask = u32::mask(width);
            for (code, &item) in column[at..].iter_mut().zip(items) {
                *code = ((top | (item >> row_bits).to()) >> shift).to::<u32>() & mask;
            }
        }
    }
}

/// Deals out the buckets and the output, about `step` rows to a section.
fn sections<'a>(
    sizes: &[usize],
    step: usize,
    columns: &'a mut [Buffer<u32>],
    mut rows: &'a mut [u32],
) -> Vec<Section<'a>> {
    let mut columns: Vec<&mut [u32]> = columns.iter_mut().map(|c| &mut c[..]).collect();
    let mut sections = Vec::new();
    let (mut from, mut first, mut len) = (0, 0, 0);
    for (bucket, size) in sizes.iter().enumerate() {
        len += size;
        if len >= step || bucket + 1 == sizes.len() {
            sections.push(Section {
                buckets: from..bucket + 1,
                first,
                columns: columns
                    .iter_mut()
                    .map(|rest| rest.split_off_mut(..len).unwrap_or_default())
                    .collect(),
                rows: rows.split_off_mut(..len).unwrap_or_default(),
            });
            (from, first, len) = (bucket + 1, first + len, 0);
        }
    }
    sections
}

/// Moves each section's tuples up against those of the section before.
fn close_gaps(column: &mut Buffer<u32>, written: &[Written], workers: &Workers) -> Result<()> {
    let mut len = 0;
    for section in written {
        workers.check()?;
        let first = section.places.start;
        column.copy_within(first..first + section.tuples, len);
        len += section.tuples;
    }
    column.truncate(len);
    Ok(())
}

fn join_starts(written: &[Written], tuples: usize, places: usize, workers: &Workers) -> Result<Buffer<u32>> {
    let mut starts = workers.buffer(tuples + 1)?;
    starts[tuples] = places as u32;
    let mut rest = &mut starts[..];
    let pieces = written.iter().map(|w| (w, rest.split_off_mut(..w.tuples).unwrap_or_default()));
    workers.map(pieces, |(section, piece)| {
        match &section.starts {
            Some(starts) => piece.copy_from_slice(starts),
            None => count_from(section.places.start, piece),
        }
        Ok(())
    })?;
    Ok(starts)
}

fn count_from(first: usize, numbers: &mut [u32]) {
    for (step, number) in numbers.iter_mut().enumerate() {
        *number = (first + step) as u32;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_large_table_gets_more_buckets_if_its_items_then_fit_32_bits() {
        let (mut rng, rows) = (StdRng::seed_from_u64(1), (1 << 23) + 1);
        let [a, b] =
            [22, 21].map(|bits| (0..rows).map(|_| rng.random_range(0..1 << bits)).collect::<Vec<u32>>());
        assert_eq!(Packing::new(&[&a, &b], rows, false).buckets(), 1 << 12);
        let index = sort(&[&a, &b], rows, false, &Workers::unlimited(2)).unwrap();
        let pair = |(&a, &b): (&u32, &u32)| u64::from(a) << 32 | u64::from(b);
        let mut wanted: Vec<u64> = a.iter().zip(&b).map(pair).collect();
        wanted.sort_unstable();
        wanted.dedup();
        assert!(index.column(0).iter().zip(index.column(1)).map(pair).eq(wanted) && index.places() == rows);
    }

    #[test]
    fn every_packing_agrees_with_an_ordered_map() {
        let mut rng = StdRng::seed_from_u64(1);
        let big = 1 << 30;
        let shapes: [&[u32]; 8] = [
            &[],
            &[1],
            &[70_000],
            &[300, 300],
            &[70_000, 70_000],
            &[3, big, big],
            &[9, big, 2, big, big],
            &[2, big, big, big, big, big],
        ];
        for (domains, rows) in shapes.iter().flat_map(|d| [0, 1, 50, 40_000].map(|n| (d, n))) {
            let mut column = |&domain: &u32| -> Vec<u32> {
                let pool: Vec<u32> = (0..200).map(|_| rng.random_range(0..domain)).collect();
                let spread = if domains.len() > 2 { 5 } else { pool.len() };
                let code = |_| match rng.random_range(0..50) {
                    0 => NULL,
                    _ => pool[rng.random_range(0..spread)],
                };
                (0..rows).map(code).collect()
            };
            let codes: Vec<Vec<u32>> = domains.iter().map(&mut column).collect();
            let mut wanted = BTreeMap::<Vec<u32>, Vec<u32>>::new();
            for row in 0..rows {
                let key: Vec<u32> = codes.iter().map(|c| c[row as usize]).collect();
                if !key.contains(&NULL) {
                    wanted.entry(key).or_default().push(row);
                }
            }
            let columns: Vec<&dyn Column> = codes.iter().map(|c| c as &dyn Column).collect();
            for keep_rows in [false, true] {
                let workers = Workers::unlimited(2);
                let index = sort(&columns, rows, keep_rows, &workers).unwrap().searchable(&workers).unwrap();
                assert_eq!(index.len() as usize, wanted.len());
                for (tuple, (key, rows)) in (0..).zip(&wanted) {
                    assert_eq!(index.range(key.len(), |c| key[c]), tuple..tuple + 1);
                    assert_eq!(index.run(tuple).len(), rows.len());
                    if keep_rows {
                        let mut run: Vec<u32> = index.run(tuple).map(|p| index.row(p)).collect();
                        run.sort_unstable();
                        assert_eq!(&run, rows);
                    }
                }
            }
        }
    }
}
