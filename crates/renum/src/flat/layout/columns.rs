//! The columns of a batch of slots, and the vectorised steps over them.
//!
//! Each slot has a *lane*. Every step is one short loop over all lanes, which the compiler can
//! vectorise and whose cache misses overlap. The lanes of empty slots are squeezed out as they are found.

use std::ops::{Index, IndexMut};

use crate::support::Word;
use crate::vectorised;

/// Numbered columns. One that is not in use is empty.
pub(crate) struct Columns<T>(Vec<Vec<T>>);

impl<T: Copy + Default> Columns<T> {
    pub(crate) fn new(count: usize) -> Self {
        Self(vec![Vec::new(); count])
    }

    pub(crate) fn clear(&mut self) {
        self.0.iter_mut().for_each(Vec::clear);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Vec<T>> {
        self.0.iter()
    }

    /// Keeps the `lanes`, which ascend, of each column in use.
    pub(crate) fn keep(&mut self, lanes: &[u32], spare: &mut Vec<T>) {
        for column in self.0.iter_mut().filter(|column| !column.is_empty()) {
            gather(column, lanes, spare);
            std::mem::swap(column, spare);
        }
    }

    /// Writes the columns that `from` uses and that are not `skipped` to their `lanes`, of `len`.
    pub(crate) fn scatter(&mut self, from: &Self, skipped: &[usize], lanes: &[u32], len: usize) {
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
pub(crate) fn set<T>(column: &mut Vec<T>, values: impl Iterator<Item = T>) {
    column.clear();
    column.extend(values);
}

/// Sets `values` to those of `table` at `places`.
#[inline]
pub(crate) fn gather<T: Copy>(table: &[T], places: &[u32], values: &mut Vec<T>) {
    set(values, places.iter().map(|&place| table[place as usize]));
}

/// Sets `lanes` to those for which `wanted` is true.
#[inline]
pub(crate) fn select(lanes: &mut Vec<u32>, wanted: impl ExactSizeIterator<Item = bool>) {
    lanes.resize(wanted.len(), 0);
    let (places, mut kept) = (&mut lanes[..], 0);
    for (lane, wanted) in (0..).zip(wanted) {
        places[kept] = lane;
        kept += usize::from(wanted);
    }
    lanes.truncate(kept);
}

/// Takes the least significant digit off each of `rest`. `digits` holds the radices at first.
pub(crate) fn split<W: Word>(rest: &mut [W], digits: &mut [W]) {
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
