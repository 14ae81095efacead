//! The order of a single table, for a caller that cannot hold its rows.

use rand::prelude::*;

use super::permutation::Permutation;
use super::timetable::Timetable;

/// Where the `flat` method puts each row of a join of one atom that has no variables, and when it arrives.
pub struct Shuffle {
    permutation: Permutation,
    timetable: Timetable,
}

impl Shuffle {
    /// The order that `seed` gives so many `rows`.
    pub fn new(rows: u64, seed: u64) -> Self {
        let permutation = Permutation::new(rows.into(), &mut StdRng::seed_from_u64(seed));
        Self { permutation, timetable: Timetable::new(rows.into(), seed) }
    }

    /// Replaces the number of each row by its position.
    pub fn to_positions(&self, rows: &mut [u64]) {
        self.permutation.to_positions(rows);
    }

    /// When the row at `position` arrives.
    pub fn arrival(&mut self, position: u64) -> f64 {
        self.timetable.at(position.into())
    }
}
