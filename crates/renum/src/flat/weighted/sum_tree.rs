//! Sums of weights over ranges of tuples.
//!
//! The difference of two prefix sums would round a light tuple away behind a heavy one. This is a tree of sums, so
//! that the sum of a range has no term from outside it.

use std::ops::Range;

use crate::{Buffer, Result, Workers};

/// The *mass* of each tuple: the sum of the weights of all that can be chosen under it.
pub(super) struct SumTree {
    /// The tuples are the second half. Each place before them has the sum of the two from twice its number.
    sums: Buffer<f64>,
}

impl SumTree {
    /// `compute` writes the masses from a first tuple on.
    pub(super) fn new(
        len: u32,
        workers: &Workers,
        compute: impl Fn(usize, &mut [f64]) + Sync,
    ) -> Result<Self> {
        let len = len as usize;
        let mut sums = workers.buffer::<f64>(2 * len)?;
        workers.fill(&mut sums[len..], compute)?;
        for place in (1..len).rev() {
            sums[place] = sums[2 * place] + sums[2 * place + 1];
        }
        Ok(Self { sums })
    }

    fn len(&self) -> usize {
        self.sums.len() / 2
    }

    pub(super) fn of(&self, tuple: u32) -> f64 {
        self.sums[self.len() + tuple as usize]
    }

    pub(super) fn within(&self, tuples: Range<u32>) -> f64 {
        let mut total = 0.0;
        self.cover(tuples, |place| total += self.sums[place]);
        total
    }

    /// The one of `tuples` at `offset` in their mass. It is never one without mass, however that was rounded.
    pub(super) fn holder(&self, tuples: Range<u32>, mut offset: f64) -> u32 {
        let (mut holder, mut is_found) = (0, false);
        self.cover(tuples, |place| {
            if !is_found && self.sums[place] > 0.0 {
                (holder, is_found) = (place, offset < self.sums[place]);
                offset -= if is_found { 0.0 } else { self.sums[place] };
            }
        });
        while holder < self.len() {
            holder *= 2;
            if offset >= self.sums[holder] && self.sums[holder + 1] > 0.0 {
                offset -= self.sums[holder];
                holder += 1;
            }
        }
        (holder - self.len()) as u32
    }

    /// Visits the few places whose sums are, between them, that of `tuples`.
    #[inline]
    fn cover(&self, tuples: Range<u32>, mut visit: impl FnMut(usize)) {
        let (mut start, mut end) = (self.len() + tuples.start as usize, self.len() + tuples.end as usize);
        while start < end {
            if start % 2 == 1 {
                visit(start);
            }
            if end % 2 == 1 {
                visit(end - 1);
            }
            (start, end) = (start.div_ceil(2), end / 2);
        }
    }
}
