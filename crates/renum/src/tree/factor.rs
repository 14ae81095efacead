//! What one relation contributes to a bound, given the range of its tuples that pass a filter.

use std::ops::Range;
use std::sync::Arc;

use super::cover::WHOLE;
use crate::index::Sizes;
use crate::{Buffer, Index, Result, Workers};

#[derive(Debug, Clone)]
pub(super) enum Factor {
    /// The sum of some sizes, to the power `share / WHOLE`.
    Sum { sizes: Sizes<u128>, share: u32 },
    /// The largest weight.
    Heaviest(Arc<Heaviest>),
}

impl Factor {
    /// Whether this is the number of tuples.
    pub(super) fn is_size(&self) -> bool {
        matches!(self, Self::Sum { sizes: Sizes::Ones, share: WHOLE })
    }

    /// At least 1, unless every size in the range is 0. The range is not empty.
    #[inline]
    pub(super) fn of(&self, tuples: Range<u32>) -> f64 {
        let (sizes, share) = match self {
            Self::Heaviest(weights) => return weights.within(tuples).into(),
            Self::Sum { sizes, share } => (sizes, *share),
        };
        let sum = sizes.within(tuples);
        let sum = i64::try_from(sum).map_or_else(|_| wide_float(sum), |sum| sum as f64);
        match share {
            WHOLE => sum,
            _ if share == WHOLE / 2 => sum.sqrt(),
            _ => sum.powf(f64::from(share) / f64::from(WHOLE)),
        }
    }

    /// Σ w^(1/c) to the power c, where c is the share: Friedgut's weighted form of the AGM bound.
    /// Each term is rounded up to a whole number, so that sums over ranges are exact. `None` if
    /// the terms are too large for that.
    pub(super) fn weighted(
        index: &Index,
        heaviest: u32,
        share: u32,
        workers: &Workers,
    ) -> Result<Option<Self>> {
        let exponent = f64::from(WHOLE) / f64::from(share);
        if f64::from(heaviest).log2() * exponent > 90.0 {
            return Ok(None);
        }
        let term = |weight: u32| match weight {
            _ if weight == 1 || WHOLE.is_multiple_of(share) => u128::from(weight).pow(WHOLE / share),
            _ => (f64::from(weight).powf(exponent) * (1.0 + 1e-12)).ceil() as u128,
        };
        let sizes = match share {
            WHOLE => Sizes::of_rows(index),
            _ => Sizes::build(index.len(), &mut [], workers, &|first, sizes, _| {
                for (tuple, size) in (first as u32..).zip(sizes) {
                    *size = term(index.run(tuple).len() as u32);
                }
            })?,
        };
        Ok(Some(Self::Sum { sizes, share }))
    }
}

/// Kept out of line, or the compiler would run this slow conversion on the fast path too.
#[cold]
#[inline(never)]
fn wide_float(sum: u128) -> f64 {
    sum as f64
}

/// The largest weight in any range of an index's tuples, in constant time.
#[derive(Debug)]
pub(super) struct Heaviest {
    index: Arc<Index>,
    /// Level `k` has, for each block, the largest weight in the `2^k` blocks from it on.
    levels: Vec<Buffer<u32>>,
}

impl Heaviest {
    const BLOCK: u32 = 32;

    pub(super) fn new(index: Arc<Index>, workers: &Workers) -> Result<Self> {
        let blocks = (index.len() / Self::BLOCK) as usize;
        let mut all = Self { index, levels: Vec::new() };
        while 1 << all.levels.len() <= blocks {
            let span = 1 << all.levels.len();
            let mut level = workers.buffer(blocks + 1 - span)?;
            workers.fill(&mut level, |first, maxima| {
                for (block, maximum) in (first..).zip(maxima) {
                    *maximum = match all.levels.last() {
                        Some(below) => below[block].max(below[block + span / 2]),
                        None => all.scan(block as u32 * Self::BLOCK..(block as u32 + 1) * Self::BLOCK),
                    };
                }
            })?;
            all.levels.push(level);
        }
        Ok(all)
    }

    fn scan(&self, tuples: Range<u32>) -> u32 {
        let starts = self.index.starts().map_or(&[][..], |s| &s[tuples.start as usize..=tuples.end as usize]);
        starts.windows(2).map(|run| run[1] - run[0]).fold(1, u32::max)
    }

    pub(super) fn within(&self, tuples: Range<u32>) -> u32 {
        let (first, end) = (tuples.start.div_ceil(Self::BLOCK), tuples.end / Self::BLOCK);
        if first >= end {
            return self.scan(tuples);
        }
        let level = (end - first).ilog2();
        let blocks = &self.levels[level as usize];
        let inner = blocks[first as usize].max(blocks[(end - (1 << level)) as usize]);
        inner.max(self.scan(tuples.start..first * Self::BLOCK)).max(self.scan(end * Self::BLOCK..tuples.end))
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_heaviest_weight_is_that_of_a_plain_scan() {
        let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::unlimited(1));
        let codes: Vec<u32> = (0..20_000).map(|_| rng.random_range(0..700)).collect();
        let table = crate::Table::new(20_000, vec![Arc::new(codes)]);
        let index = Arc::new(table.sort(&[0], false, &workers).unwrap());
        let heaviest = Heaviest::new(Arc::clone(&index), &workers).unwrap();
        for _ in 0..3000 {
            let start = rng.random_range(0..index.len());
            let tuples = start..rng.random_range(start..index.len()) + 1;
            let wanted = tuples.clone().map(|tuple| index.run(tuple).len()).max().unwrap();
            assert_eq!(heaviest.within(tuples) as usize, wanted);
        }
    }
}
