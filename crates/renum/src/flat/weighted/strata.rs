//! Weighted sampling within strata. Each stratum has a rejection sampler of its own, which enters the decision tree at
//! the stratum's root tuples.

use std::ops::Range;

use rand::prelude::*;

use super::join::WeightedJoin;
use super::rejection::RejectionSampler;
use crate::flat::arrivals::{Arrivals, Draws};
use crate::flat::layout::Layout;
use crate::support::Word;
use crate::{Result, Rows};

/// The most draws of one round for each row that is wanted, so that a stratum with few rows does not hold a round up.
const DRAWS_PER_ROW: usize = 16;

pub(crate) struct WeightedStrata<'a, W> {
    pub layout: &'a Layout<W>,
    pub join: WeightedJoin<W>,
    /// This key and a stratum's first tuple make that stratum's seed.
    pub key: u64,
}

pub(crate) struct WeightedStratum<W>(RejectionSampler<W>);

impl<W: Word> Arrivals for WeightedStrata<'_, W> {
    type Stratum = WeightedStratum<W>;

    fn open(&self, tuples: Range<u32>) -> Self::Stratum {
        let rng = StdRng::seed_from_u64(self.key ^ u64::from(tuples.start));
        WeightedStratum(RejectionSampler::within(&self.join.levels, tuples, &self.layout.outputs, rng))
    }

    fn draw(&self, draws: Draws<'_, Self::Stratum>) -> Result<(Rows, Vec<usize>)> {
        let (mut rows, mut owners) = (self.layout.outputs.rows(0), Vec::new());
        for (number, WeightedStratum(sampler), wanted) in draws {
            let enough = rows.len + wanted;
            for _ in 0..DRAWS_PER_ROW * wanted {
                if rows.len == enough || sampler.is_over() {
                    break;
                }
                if sampler.draw() {
                    self.join.push(&sampler.chosen, sampler.now, &mut rows);
                }
            }
            owners.resize(rows.len, number);
        }
        Ok((rows, owners))
    }

    fn frontier(stratum: &Self::Stratum) -> f64 {
        stratum.0.next_time()
    }

    fn bytes(stratum: &Self::Stratum) -> usize {
        size_of::<Self::Stratum>() + stratum.0.bytes()
    }
}
