//! The arrival times of an order whose every position holds a row. Any of them can be looked up.
//!
//! The times stand for uniform numbers in ascending order. Given the numbers at both ends of a range of positions,
//! the one in its middle has a beta distribution, and the halves are independent. So the positions are halved until
//! a range is short, and each range draws from a seed of its own.

use std::ops::Range;

use rand::prelude::*;
use rand_distr::Exp1;

use super::arrival_clock::gamma;

/// The most gaps of a range that is drawn whole.
const PAGE: u128 = 1024;

/// When each row of an order arrives.
#[derive(Debug, Clone)]
pub struct Timetable {
    seed: u64,
    rows: u128,
    /// The last range that was drawn whole: its first position, and its times.
    first: u128,
    times: Vec<f64>,
}

/// The gaps before some positions, and the uniform numbers between which they lie. One more gap follows the last row.
struct Interval {
    gaps: Range<u128>,
    numbers: Range<f64>,
}

impl Timetable {
    /// The times of so many `rows`. They are independent of the order with the same `seed`.
    pub(crate) fn new(rows: u128, seed: u64) -> Self {
        Self { seed, rows, first: 0, times: Vec::new() }
    }

    /// When the row at `position` arrives.
    pub(crate) fn at(&mut self, position: u128) -> f64 {
        if !(self.first..self.first + self.times.len() as u128).contains(&position) {
            self.turn_to(|middle, _| position >= middle);
        }
        self.times[(position - self.first) as usize]
    }

    /// The number of rows that arrive by `time`.
    pub fn arrived_by(&mut self, time: f64) -> u128 {
        self.turn_to(|_, number| time_of(number) <= time);
        self.rows.min(self.first + self.times.partition_point(|&arrival| arrival <= time) as u128)
    }

    /// Halves the positions. `is_later` gets the first of the later half, and the number before that.
    fn turn_to(&mut self, is_later: impl Fn(u128, f64) -> bool) {
        let mut interval = Interval { gaps: 0..self.rows + 1, numbers: 0.0..1.0 };
        while interval.gaps.end - interval.gaps.start > PAGE {
            let (Range { start, end }, rng) = (interval.gaps.clone(), &mut self.rng(&interval));
            let middle = start.midpoint(end);
            let (before, after) = (gamma(middle - start, rng), gamma(end - middle, rng));
            let number = interval.number_at(before / (before + after));
            if is_later(middle, number) {
                (interval.gaps.start, interval.numbers.start) = (middle, number);
            } else {
                (interval.gaps.end, interval.numbers.end) = (middle, number);
            }
        }
        let (mut rng, mut total) = (self.rng(&interval), 0.0);
        self.first = interval.gaps.start;
        self.times.clear();
        self.times.extend(interval.gaps.clone().map(|_| {
            total += rng.sample::<f64, _>(Exp1);
            total
        }));
        self.times.iter_mut().for_each(|time| *time = time_of(interval.number_at(*time / total)));
    }

    /// The generator for a range, keyed by its middle, which no other range has.
    fn rng(&self, interval: &Interval) -> StdRng {
        let mut key = *b"                        of times";
        key[..8].copy_from_slice(&self.seed.to_le_bytes());
        key[8..24].copy_from_slice(&interval.gaps.start.midpoint(interval.gaps.end).to_le_bytes());
        StdRng::from_seed(key)
    }
}

impl Interval {
    fn number_at(&self, share: f64) -> f64 {
        (self.numbers.start + share * (self.numbers.end - self.numbers.start)).min(self.numbers.end)
    }
}

/// The exponential time that a uniform `number` stands for.
fn time_of(number: f64) -> f64 {
    -(-number.min(1.0_f64.next_down())).ln_1p()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counting_and_looking_up_agree_at_every_size() {
        for rows in [1, 1023, 1024, 5000, 1 << 40, 1 << 125] {
            let mut timetable = Timetable::new(rows, 1);
            assert_eq!((timetable.arrived_by(0.0), timetable.arrived_by(f64::INFINITY)), (0, rows));
            for position in (0..3000).chain([1 << 30, (1 << 40) - 1]).filter(|&position| position < rows) {
                let time = timetable.at(position);
                assert_eq!(timetable.arrived_by(time), position + 1, "{rows}");
            }
        }
    }

    #[test]
    fn the_count_by_a_time_is_binomial() {
        for (rows, chance) in [(100, 0.5), (3000, 0.3), (1 << 100, 1e-21)] {
            let (mean, time) = (rows as f64 * chance, time_of(chance));
            let score = |seed| (Timetable::new(rows, seed).arrived_by(time) as f64 - mean).powi(2);
            let variance = (0..2000).map(score).sum::<f64>() / 2000.0;
            assert!((variance / (mean * (1.0 - chance)) - 1.0).abs() < 0.15, "{rows}");
        }
    }
}
