//! The order of a single table, for a caller that cannot hold its rows.

use rand::prelude::*;

use crate::clock::Clock;
use crate::permutation::Permutation;

/// Where the `flat` method puts each row of a join of one atom that has no variables, and when it arrives.
pub struct Shuffle {
    rows: u64,
    permutation: Permutation,
    clock: Clock,
}

impl Shuffle {
    /// The order that `seed` gives so many `rows`.
    pub fn new(rows: u64, seed: u64) -> Self {
        let permutation = Permutation::new(rows.into(), &mut StdRng::seed_from_u64(seed));
        Self { rows, permutation, clock: Clock::new(seed) }
    }

    /// Replaces the number of each row by its position. Some positions may hold no row.
    pub fn to_positions(&self, rows: &mut [u64]) {
        self.permutation.to_positions(rows);
    }

    /// The least position that the first `count` rows are all below.
    pub fn end_of_first(&self, count: u64) -> u64 {
        const STRIPE: u64 = 4096;
        let len = self.permutation.len() as u64;
        if count >= self.rows {
            return len;
        }
        let mut left = count;
        for start in (0..len).step_by(STRIPE as usize) {
            let mut slots: Vec<u64> = (start..len.min(start + STRIPE)).collect();
            self.permutation.to_slots(&mut slots);
            for (position, slot) in (start..).zip(slots) {
                if left == 0 {
                    return position;
                }
                left -= u64::from(slot < self.rows);
            }
        }
        len
    }

    /// When the row at `position` arrives. Ask for each row in turn, from the first.
    pub fn arrival(&mut self, position: u64) -> f64 {
        self.clock.at_position(position.into(), self.permutation.len())
    }
}
