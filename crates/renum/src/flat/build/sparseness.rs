//! Judges whether a layout is so sparse that bags would pay. Like all that decides a layout, it depends on the data alone.

use rand::prelude::*;

use crate::costs::order::{
    BAGGED_SLOTS_PER_ROW, DENSITY_PILOT_SLOTS, FEW_SLOTS, TYPICAL_SAMPLE_ROWS, versioned_probe_ns,
};
use crate::flat::layout::Layout;
use crate::support::Word;
use crate::{Join, Result, Workers};

impl<W: Word> Layout<W> {
    /// Whether few slots hold a row of `join`, and a typical sample would take more than `price` nanoseconds, both by probing and by a
    /// sweep.
    pub(crate) fn is_worth_bags(&self, join: &Join, price: f64, workers: &Workers) -> Result<bool> {
        let has_unequal = !join.unequal_pairs().is_empty();
        if self.slots() <= FEW_SLOTS || (self.is_exact() && !has_unequal) {
            return Ok(false);
        }
        let slots_per_row = DENSITY_PILOT_SLOTS as f64 / self.pilot_rows(join) as f64;
        let probes = self.slots.float().min(TYPICAL_SAMPLE_ROWS * slots_per_row);
        let is_slow =
            slots_per_row > BAGGED_SLOTS_PER_ROW && probes * versioned_probe_ns(self.probe_steps()) > price;
        // A walk finds the rows in which unequal variables are equal too, however many those are.
        Ok(is_slow && (has_unequal || self.walk_cost(workers)? > price))
    }

    /// How many of a pilot sample of slots hold a row in which the unequal variables of `join` differ.
    fn pilot_rows(&self, join: &Join) -> usize {
        let mut rng = StdRng::seed_from_u64(0);
        let slots: Vec<u128> = (0..DENSITY_PILOT_SLOTS).map(|_| rng.random_range(0..self.slots())).collect();
        let rows = self.read(&slots);
        let is_row = |&row: &usize| {
            join.unequal_pairs().iter().all(|&[a, b]| rows.codes[a][row] != rows.codes[b][row])
        };
        (0..rows.len).filter(is_row).count()
    }
}
