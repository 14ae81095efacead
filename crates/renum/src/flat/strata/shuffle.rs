//! A permutation for each of very many strata, most of which are small and give only a few rows.
//!
//! A table for each would cost more than its rows, and a Feistel network is biased on a small domain. So a small
//! stratum keeps only a seed, and repeats the start of its Fisher-Yates shuffle in a buffer that all strata share.

use std::ops::Range;

use rand::prelude::*;

use crate::order::{Permutation, SHUFFLED};

/// Room for Fisher-Yates shuffles. It holds the numbers from 0, which are in order between uses.
#[derive(Default)]
pub(super) struct ShuffleBuffer {
    items: Vec<u32>,
    swaps: Vec<u32>,
}

impl ShuffleBuffer {
    /// Shows `look` the first `count` items of the shuffle of `len` items that `rng` stands for.
    fn with_prefix<T>(
        &mut self,
        len: u32,
        count: u32,
        mut rng: SmallRng,
        look: impl FnOnce(&[u32]) -> T,
    ) -> T {
        self.items.extend(self.items.len() as u32..len);
        self.swaps.clear();
        self.swaps.extend((0..count).map(|place| rng.random_range(place..len)));
        let swaps = self.swaps.iter().enumerate();
        swaps.clone().for_each(|(place, &other)| self.items.swap(place, other as usize));
        let seen = look(&self.items[..count as usize]);
        swaps.rev().for_each(|(place, &other)| self.items.swap(place, other as usize));
        seen
    }
}

/// Which offset in a stratum's slots each of its positions holds.
pub(super) enum StratumOrder {
    Small { len: u32, rng: SmallRng },
    Large(Box<Permutation>),
}

impl StratumOrder {
    pub(super) fn new(len: u128, rng: &mut SmallRng) -> Self {
        if len > SHUFFLED {
            Self::Large(Box::new(Permutation::new(len, rng)))
        } else {
            Self::Small { len: len as u32, rng: SmallRng::from_rng(rng) }
        }
    }

    /// Passes on each of `positions` with its offset.
    pub(super) fn offsets(
        &self,
        positions: Range<u128>,
        buffer: &mut ShuffleBuffer,
        mut take: impl FnMut(u128, u128),
    ) {
        match self {
            Self::Small { len, rng } => {
                buffer.with_prefix(*len, positions.end as u32, rng.clone(), |items| {
                    positions.for_each(|position| take(position, items[position as usize].into()));
                });
            }
            Self::Large(permutation) => {
                let mut offsets: Vec<u128> = positions.clone().collect();
                permutation.to_slots(&mut offsets);
                positions.zip(offsets).for_each(|(position, offset)| take(position, offset));
            }
        }
    }

    /// The position of each of `offsets`.
    pub(super) fn positions(&self, offsets: &[u128], buffer: &mut ShuffleBuffer) -> Vec<u128> {
        match self {
            Self::Small { len, rng } => buffer.with_prefix(*len, *len, rng.clone(), |items| {
                let mut positions = vec![0u32; items.len()];
                items.iter().zip(0..).for_each(|(&item, position)| positions[item as usize] = position);
                offsets.iter().map(|&offset| positions[offset as usize].into()).collect()
            }),
            Self::Large(permutation) => permutation.to_positions(&mut offsets.to_vec()).to_vec(),
        }
    }
}
