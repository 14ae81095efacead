//! Frame-of-reference encoding: the integers of one batch, each as its distance from the least of them.

use std::ops::Range;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::NullBuffer;
use renum::{NULL, vectorised};

use crate::support::integers::{Integer, extremes, values, wide};

#[derive(Debug, PartialEq)]
pub(crate) struct Frame {
    /// The least and the greatest value. `None` if all are NULL.
    pub extremes: Option<(i128, i128)>,
    offsets: Offsets,
    nulls: Option<NullBuffer>,
}

/// The distances from the least value, in the narrowest type that holds them all.
#[derive(Debug, PartialEq)]
enum Offsets {
    /// Each is the number of its row, as for most addresses and many primary keys.
    Consecutive,
    Short(Vec<u16>),
    Medium(Vec<u32>),
    Long(Vec<u64>),
    /// These wrap around.
    Huge(Vec<i128>),
}

/// Evaluates `$stored` with `$offsets` as a slice, or `$consecutive` if there are none.
macro_rules! with_offsets {
    ($frame:expr, $offsets:ident => $stored:expr, else $consecutive:expr) => {
        match &$frame.offsets {
            Offsets::Consecutive => $consecutive,
            Offsets::Short($offsets) => $stored,
            Offsets::Medium($offsets) => $stored,
            Offsets::Long($offsets) => $stored,
            Offsets::Huge($offsets) => $stored,
        }
    };
}

impl Frame {
    /// `array` must be stored as `T`.
    pub(super) fn new<T: Integer>(array: &ArrayRef) -> Self {
        let values = &values::<T>(array)[..];
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0).cloned();
        let extremes = extremes(values, nulls.as_ref());
        let (low, high) = extremes.unwrap_or_default();
        let spread = high.abs_diff(low);
        let offsets = if spread == values.len() as u128 - 1 && nulls.is_none() && ascends(values) {
            Offsets::Consecutive
        } else if u16::try_from(spread).is_ok() {
            Offsets::Short(distances(values, low))
        } else if u32::try_from(spread).is_ok() {
            Offsets::Medium(distances(values, low))
        } else if u64::try_from(spread).is_ok() {
            Offsets::Long(distances(values, low))
        } else {
            Offsets::Huge(distances(values, low))
        };
        Self { extremes, offsets, nulls }
    }

    pub(super) fn bytes(&self) -> usize {
        let nulls = self.nulls.as_ref().map_or(0, |nulls| nulls.buffer().capacity());
        size_of::<Self>() + nulls + with_offsets!(self, offsets => size_of_val(&offsets[..]), else 0)
    }

    pub(super) fn low(&self) -> i128 {
        self.extremes.map_or(0, |(low, _)| low)
    }

    pub(super) fn is_consecutive(&self) -> bool {
        self.offsets == Offsets::Consecutive
    }

    pub(super) fn is_valid(&self, row: usize) -> bool {
        self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))
    }

    /// The value of `row`, which is arbitrary for a NULL.
    #[inline]
    pub(super) fn value(&self, row: usize) -> i128 {
        self.low().wrapping_add(with_offsets!(self, offsets => wide(offsets[row]), else row as i128))
    }

    /// The row that has `value`, in a frame whose values ascend.
    pub(super) fn find(&self, value: i128) -> Option<usize> {
        let (low, _) = self.extremes.filter(|&(low, high)| (low..=high).contains(&value))?;
        let offset = value - low;
        with_offsets!(self, offsets => offsets.binary_search(&Integer::wrap(offset)).ok(), else Some(offset as usize))
    }

    /// Writes how far each of `rows` is above `base`, which must fit a code.
    pub(crate) fn read_codes(&self, rows: Range<usize>, base: i128, codes: &mut [u32]) {
        let shift = self.low().wrapping_sub(base) as u32;
        with_offsets!(
            self,
            offsets => shifted(offsets[rows.clone()].iter().map(|&offset| wide(offset) as u32), shift, codes),
            else shifted(rows.start as u32..rows.end as u32, shift, codes)
        );
        if let Some(nulls) = &self.nulls {
            for (code, valid) in codes.iter_mut().zip(&nulls.inner().slice(rows.start, rows.len())) {
                *code = if valid { *code } else { NULL };
            }
        }
    }
}

fn ascends<T: Integer>(values: &[T]) -> bool {
    vectorised(
        #[inline(always)]
        || values.iter().zip(&values[1..]).fold(true, |all, (earlier, later)| all & (earlier < later)),
    )
}

fn distances<T: Integer, O: Integer>(values: &[T], low: i128) -> Vec<O> {
    vectorised(
        #[inline(always)]
        || values.iter().map(|&value| O::wrap(wide(value).wrapping_sub(low))).collect(),
    )
}

#[inline]
fn shifted(offsets: impl Iterator<Item = u32>, shift: u32, codes: &mut [u32]) {
    vectorised(
        #[inline(always)]
        || codes.iter_mut().zip(offsets).for_each(|(code, offset)| *code = offset.wrapping_add(shift)),
    );
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::Decimal128Array;

    use super::*;

    #[test]
    fn every_width_gives_its_values_back() {
        let spreads = [0, 2, 65_535, 65_536, 1 << 32, 1 << 64, i128::MAX];
        for (spread, low) in spreads.into_iter().flat_map(|spread| [(spread, -1), (spread, -spread)]) {
            let cases = [
                vec![Some(low), Some(low + 1), Some(low + spread)],
                vec![Some(spread), None, Some(low)],
                vec![None, None],
            ];
            for values in cases {
                let frame = Frame::new::<i128>(&(Arc::new(Decimal128Array::from(values.clone())) as _));
                let back = (0..values.len()).map(|row| frame.is_valid(row).then(|| frame.value(row)));
                assert_eq!(back.collect::<Vec<_>>(), values);
            }
        }
    }
}
