//! Arrival times, by which the orders of disjoint joins merge into a uniform order of their union.
//!
//! Think of every slot as arriving after an independent exponential time with mean 1. Slots in the order of their
//! arrivals are in uniformly random order, whichever join they belong to. An order has already decided which slot is
//! next, so all that is left to draw is the gap to it, as for the order statistics of exponential variables.
//!
//! One minus the exponential of minus a time is a uniform number, and these numbers ascend along the order.
//!
//! Each draw goes from one row to the next, so the times do not depend on how rows are batched. Where every slot
//! holds a row, a [`Timetable`](crate::Timetable) gives them instead.

use rand::prelude::*;
use rand_distr::{Exp1, Gamma};

/// Draws ascending arrival times for the positions of one order.
pub(crate) struct ArrivalClock<R = StdRng> {
    rng: R,
    now: f64,
    /// The slots that have arrived.
    arrived: u128,
}

impl ArrivalClock {
    /// A clock that is independent of the order with the same `seed`.
    pub(crate) fn new(seed: u64) -> Self {
        let mut key = *b"        is the seed of the clock";
        key[..8].copy_from_slice(&seed.to_le_bytes());
        Self::driven_by(StdRng::from_seed(key))
    }
}

impl<R: Rng> ArrivalClock<R> {
    pub(crate) fn driven_by(rng: R) -> Self {
        Self { rng, now: 0.0, arrived: 0 }
    }

    /// When the slot at `position` of `len` arrives. Positions ascend.
    ///
    /// The kth of L uniform draws is G(k) / (G(k) + G(L - k + 1)), for independent gamma variables G.
    /// On the exponential scale that is the step below, which is precise even for L near 2^126.
    pub(crate) fn at_position(&mut self, position: u128, len: u128) -> f64 {
        let (passed, later) = (position + 1 - self.arrived, len - position);
        self.arrived = position + 1;
        self.now += (gamma(passed, &mut self.rng) / gamma(later, &mut self.rng)).ln_1p();
        self.now
    }

    /// The time after some more `draws` with replacement from `slots` slots.
    pub(crate) fn after_draws(&mut self, draws: usize, slots: f64) -> f64 {
        self.now += gamma(draws as u128, &mut self.rng) / slots;
        self.now
    }
}

/// The sum of `count` exponential variables.
pub(crate) fn gamma(count: u128, rng: &mut impl Rng) -> f64 {
    match count {
        1 => rng.sample(Exp1),
        _ => Gamma::new(count as f64, 1.0).map_or(0.0, |gamma| rng.sample(gamma)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_arrives_at_its_quantile_at_every_size() {
        for len in [1 << 20, 1 << 64, 1 << 125] {
            let mut clock = ArrivalClock::new(1);
            for (position, share) in [(len >> 4, 0.0625f64), (len >> 1, 0.5)] {
                let ratio = clock.at_position(position, len) / -(1.0 - share).ln();
                assert!((ratio - 1.0).abs() < 0.02, "{len}: {ratio}");
            }
            let first = (0..4000).map(|seed| ArrivalClock::new(seed).at_position(0, len) * len as f64);
            assert!((first.sum::<f64>() / 4000.0 - 1.0).abs() < 0.07, "{len}");
        }
    }
}
