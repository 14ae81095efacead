//! A batch of slots on its way to rows, column by column, and the steps that it goes through.
//!
//! Each slot has a *lane*. Every step is one short loop over all lanes, which the compiler can
//! vectorise and whose cache misses overlap. The lanes of empty slots are squeezed out as they are found.

use std::ops::{Index, IndexMut};

use super::layout::Node;
use super::search::{last_at_most, last_code_at_most};
use crate::simd::vectorised;
use crate::sizes::{BLOCK, Sizes};
use crate::word::Word;

/// The slots in a batch. A block of tuples goes through the same steps.
pub(super) const LANES: usize = BLOCK;

/// Numbered columns. One that is not in use is empty.
pub(super) struct Columns<T>(Vec<Vec<T>>);

impl<T: Copy + Default> Columns<T> {
    pub(super) fn new(count: usize) -> Self {
        Self(vec![Vec::new(); count])
    }

    pub(super) fn clear(&mut self) {
        self.0.iter_mut().for_each(Vec::clear);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Vec<T>> {
        self.0.iter()
    }

    /// Keeps the `lanes`, which ascend, of each column in use.
    pub(super) fn keep(&mut self, lanes: &[u32], spare: &mut Vec<T>) {
        for column in self.0.iter_mut().filter(|column| !column.is_empty()) {
            gather(column, lanes, spare);
            std::mem::swap(column, spare);
        }
    }

    /// Writes the columns that `from` uses and that are not `skipped` to their `lanes`, of `len`.
    pub(super) fn scatter(&mut self, from: &Self, skipped: &[usize], lanes: &[u32], len: usize) {
        for (number, (column, values)) in self.0.iter_mut().zip(&from.0).enumerate() {
            if !values.is_empty() && !skipped.contains(&number) {
                column.resize(len, T::default());
                let column = &mut column[..];
                lanes.iter().zip(values).for_each(|(&lane, &value)| column[lane as usize] = value);
            }
        }
    }
}

impl<T> Index<usize> for Columns<T> {
    type Output = Vec<T>;

    fn index(&self, column: usize) -> &Vec<T> {
        &self.0[column]
    }
}

impl<T> IndexMut<usize> for Columns<T> {
    fn index_mut(&mut self, column: usize) -> &mut Vec<T> {
        &mut self.0[column]
    }
}

/// Replaces the contents of `column`.
#[inline]
pub(super) fn set<T>(column: &mut Vec<T>, values: impl Iterator<Item = T>) {
    column.clear();
    column.extend(values);
}

/// Sets `values` to those of `table` at `places`.
#[inline]
pub(super) fn gather<T: Copy>(table: &[T], places: &[u32], values: &mut Vec<T>) {
    set(values, places.iter().map(|&place| table[place as usize]));
}

/// Sets `lanes` to those for which `wanted` is true.
#[inline]
pub(super) fn select(lanes: &mut Vec<u32>, wanted: impl ExactSizeIterator<Item = bool>) {
    lanes.resize(wanted.len(), 0);
    let (places, mut kept) = (&mut lanes[..], 0);
    for (lane, wanted) in (0..).zip(wanted) {
        places[kept] = lane;
        kept += usize::from(wanted);
    }
    lanes.truncate(kept);
}

/// Takes the least significant digit off each of `rest`. `digits` holds the radices at first.
pub(super) fn split<W: Word>(rest: &mut [W], digits: &mut [W]) {
    /// Adding this to a whole number below it puts that number in the low bits of the float.
    const SHIFT: f64 = (1u64 << 52) as f64;
    vectorised(
        #[inline(always)]
        || {
            let bits = rest.iter().chain(&*digits).fold(W::ZERO, |all, &number| all | number);
            if bits.wide() >> 52 != 0 {
                for (rest, digit) in rest.iter_mut().zip(digits) {
                    (*rest, *digit) = (*rest / *digit, *rest % *digit);
                }
                return;
            }
            // Floats divide several at a time, and below 2^52 no quotient rounds up to a whole number.
            let float = |number: W| f64::from_bits(SHIFT.to_bits() | number.to::<u64>()) - SHIFT;
            let whole = |float: f64| ((float + SHIFT).to_bits() - SHIFT.to_bits()).to::<W>();
            for (rest, digit) in rest.iter_mut().zip(digits) {
                let (number, radix) = (float(*rest), float(*digit));
                let quotient = (number / radix).floor();
                (*rest, *digit) = (whole(quotient), whole(number - quotient * radix));
            }
        },
    );
}

/// A range of tuples for each lane.
#[derive(Default)]
pub(super) struct Cursors {
    pub starts: Vec<u32>,
    pub lens: Vec<u32>,
    targets: Vec<u32>,
}

impl Cursors {
    #[inline]
    pub(super) fn set(&mut self, ranges: impl ExactSizeIterator<Item = std::ops::Range<u32>>) {
        self.starts.resize(ranges.len(), 0);
        self.lens.resize(ranges.len(), 0);
        for ((start, len), range) in self.starts.iter_mut().zip(&mut self.lens).zip(ranges) {
            (*start, *len) = (range.start, range.end - range.start);
        }
    }

    /// Sets each cursor to the tuples of `node` that match the lane's codes. The key is not empty.
    pub(super) fn seek<W>(&mut self, node: &Node<W>, codes: &Columns<u32>) {
        let code = |column: usize| &codes[node.variables[column]];
        let whole = node.key > 1 && node.key == node.variables.len();
        let prefix = node.key - usize::from(whole);
        if prefix == 1 {
            self.set(code(0).iter().copied().map(node.index.by_first()));
        } else {
            self.set((0..code(0).len()).map(|lane| node.index.range(prefix, |column| code(column)[lane])));
        }
        if whole {
            let column = node.index.column(prefix);
            last_code_at_most(column, code(prefix), &mut self.starts, &mut self.lens);
            for ((len, &start), code) in self.lens.iter_mut().zip(&self.starts).zip(code(prefix)) {
                *len &= u32::from(column.get(start as usize) == Some(code));
            }
        }
    }

    /// Sets `within` to the slots under each cursor's tuples.
    pub(super) fn measure<W: Word>(&self, sizes: &Sizes<W>, within: &mut Vec<W>) {
        fn from_sums<S: Word, W: Word>(sums: &[S], cursors: &Cursors, within: &mut Vec<W>) {
            let size =
                |(&start, &len): (&u32, &u32)| (sums[(start + len) as usize] - sums[start as usize]).to();
            set(within, cursors.starts.iter().zip(&cursors.lens).map(size));
        }
        match sizes {
            Sizes::Ones => set(within, self.lens.iter().map(|&len| len.into())),
            Sizes::Narrow(sums) => from_sums(sums, self, within),
            Sizes::Wide(sums) => from_sums(sums, self, within),
        }
    }

    /// Finds the tuple under each cursor that holds the lane's slot, and leaves the offset within
    /// that tuple. Offsets count from the cursor's first slot if `relative`, and otherwise from 0.
    pub(super) fn locate<W: Word>(&mut self, sizes: &Sizes<W>, offsets: &mut [W], relative: bool) {
        let Self { starts, lens, targets } = self;
        match sizes {
            Sizes::Ones => {
                for (start, offset) in starts.iter_mut().zip(offsets) {
                    *start = if relative { *start } else { 0 } + std::mem::take(offset).to::<u32>();
                }
            }
            Sizes::Narrow(sums) => {
                let sums = &sums[..];
                let base = |start: u32| if relative { sums[start as usize] } else { 0 };
                set(
                    targets,
                    offsets.iter().zip(&*starts).map(|(offset, &start)| base(start) + offset.to::<u32>()),
                );
                last_code_at_most(sums, targets, starts, lens);
                for ((offset, &target), &tuple) in offsets.iter_mut().zip(&*targets).zip(&*starts) {
                    *offset = (target - sums[tuple as usize]).into();
                }
            }
            Sizes::Wide(sums) => {
                let sums = &sums[..];
                if relative {
                    offsets
                        .iter_mut()
                        .zip(&*starts)
                        .for_each(|(offset, &start)| *offset = *offset + sums[start as usize]);
                }
                last_at_most(sums, offsets, starts, lens);
                offsets
                    .iter_mut()
                    .zip(&*starts)
                    .for_each(|(offset, &tuple)| *offset = *offset - sums[tuple as usize]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn digits_are_exact_next_to_a_multiple_at_every_size() {
        let mut rng = StdRng::seed_from_u64(1);
        for bits in [8, 32, 51, 52, 53, 62] {
            let radices: Vec<u64> = (0..3000).map(|n| rng.random_range(1..2 << (n % (bits - 1)))).collect();
            let near = |(n, radix): (u64, &u64)| ((1 << bits) - 2) / radix * radix + n % 3 - 1;
            let numbers: Vec<u64> = (0..).zip(&radices).map(near).collect();
            let (mut rest, mut digits) = (numbers.clone(), radices.clone());
            split(&mut rest, &mut digits);
            for (lane, (number, radix)) in numbers.iter().zip(radices).enumerate() {
                assert_eq!((rest[lane], digits[lane]), (number / radix, number % radix));
            }
        }
    }
}
