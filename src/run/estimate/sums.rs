//! What the rounds have told about one group.
//!
//! Each aggregate but a quantile is a function of three sums: of 1, of its values and of their squares. It is evaluated with the
//! error of each replicate added to those, and so needs no derivative.

use super::moments::{Moments, REPLICATES, Regression};
use crate::spec::Statistic;
use crate::support::fingerprint::mix;

/// A drawn row is its time, its weight, and its value for each aggregate. A value that is NULL has these bits, which are a NaN
/// that no arithmetic gives.
pub(super) const NULL: u64 = 0x7ff8_0000_4e55_4c4c;

#[derive(Debug, Default)]
pub(super) struct GroupSums {
    /// The rows of all rounds.
    pub drawn: f64,
    /// Whether one round had all rows of the group.
    pub is_whole: bool,
    /// The estimates below are sums over the rounds, each times its rows.
    size: f64,
    aggregates: Vec<AggregateSums>,
}

#[derive(Debug, Default)]
struct AggregateSums {
    /// The drawn rows that had a value.
    values: f64,
    /// The first value. A variance is taken of the distances from it, so that large values lose no digits.
    origin: Option<f64>,
    raw: Moments,
    /// The same, once the controls have corrected them.
    controlled: Option<Moments>,
    /// For a quantile, each value with its weight and the variance of that. They are sorted after each round.
    points: Vec<[f64; 3]>,
}

impl GroupSums {
    /// Adds a round's `rows`. `deadline` is the time of the row after them, if there is one.
    pub(super) fn add<'r>(
        &mut self,
        rows: impl ExactSizeIterator<Item = &'r [f64]>,
        deadline: Option<f64>,
        statistics: &[Statistic],
    ) {
        if deadline.is_none() {
            *self = Self { is_whole: true, ..Self::default() };
        }
        let share = if self.is_whole { 1.0 } else { rows.len() as f64 };
        self.drawn += share;
        self.aggregates.resize_with(statistics.len(), AggregateSums::default);
        for sums in self.aggregates.iter_mut().filter(|_| !self.is_whole) {
            sums.raw.replicates.resize(REPLICATES, [0.0; 3]);
        }
        // Most samples have one weight for all rows.
        let (mut last_rate, mut weight, mut spread) = (f64::NAN, share, 0.0);
        for row in rows {
            if let Some(deadline) = deadline.filter(|_| row[1].to_bits() != last_rate.to_bits()) {
                let chance = -(-row[1] * deadline).exp_m1();
                (last_rate, weight, spread) =
                    (row[1], share / chance, share / chance * (1.0 - chance).sqrt());
            }
            let dice = mix(row[0].to_bits());
            let (replicate, signed) =
                (dice as usize % REPLICATES, f64::from_bits(spread.to_bits() ^ (dice & 1 << 63)));
            self.size += weight;
            for ((sums, statistic), &value) in self.aggregates.iter_mut().zip(statistics).zip(&row[2..]) {
                if value.to_bits() != NULL {
                    sums.add(*statistic, value, weight, replicate, signed);
                }
            }
        }
        self.aggregates.iter_mut().for_each(|sums| sums.points.sort_by(|a, b| a[0].total_cmp(&b[0])));
    }

    /// Corrects the sums by the last aggregates, which are controls whose true `totals` are known.
    pub(super) fn control(&mut self, totals: &[f64]) {
        if self.is_whole {
            return;
        }
        let first = self.aggregates.len() - totals.len();
        let (aggregates, controls) = self.aggregates.split_at_mut(first);
        let controls = controls.iter().zip(totals).map(|(control, total)| (&control.raw, total * self.drawn));
        let regression = Regression::on(controls);
        for sums in aggregates {
            sums.controlled = Some(regression.corrected(&sums.raw));
        }
    }

    /// The estimated rows of the group.
    pub(super) fn size(&self) -> f64 {
        self.size / self.drawn
    }

    /// The drawn rows that had a value for the aggregate at `place`.
    pub(super) fn values(&self, place: usize) -> f64 {
        self.aggregates[place].values
    }

    /// Whether a drawn value was NaN or infinite, as the true sum then is.
    pub(super) fn is_irregular(&self, place: usize) -> bool {
        !self.aggregates[place].raw.sums[1].is_finite()
    }

    pub(super) fn bytes(&self) -> usize {
        let triples: usize = self
            .aggregates
            .iter()
            .map(|sums| 2 * sums.raw.replicates.capacity() + sums.points.capacity())
            .sum();
        size_of::<Self>() + size_of_val(&self.aggregates[..]) + triples * size_of::<[f64; 3]>()
    }

    /// The estimate of the aggregate at `place`.
    pub(super) fn value(&self, place: usize, statistic: Statistic) -> Option<f64> {
        match statistic {
            Statistic::Quantile(share) => self.quantile(place, share, 0.0).map(|[value, ..]| value),
            _ => self.estimate(place, statistic, None),
        }
    }

    /// The estimate of the aggregate at `place`, with the error of one `replicate` added if there is one.
    pub(super) fn estimate(
        &self,
        place: usize,
        statistic: Statistic,
        replicate: Option<usize>,
    ) -> Option<f64> {
        let sums = &self.aggregates[place];
        let moments = sums.controlled.as_ref().unwrap_or(&sums.raw);
        let errors = replicate.map_or([0.0; 3], |replicate| moments.replicates[replicate]);
        let [count, sum, squares] = [0, 1, 2]
            .map(|power| (moments.sums[power] + errors[power] * (REPLICATES as f64).sqrt()) / self.drawn);
        match statistic {
            Statistic::Count => Some(count),
            _ if sums.values == 0.0 => None,
            Statistic::Sum => Some(sum),
            Statistic::Variance { of_sample, takes_root } => {
                let freedom = count - f64::from(u8::from(of_sample));
                let variance = (squares - sum * sum / count) / freedom;
                let variance = if variance < 0.0 { 0.0 } else { variance };
                (freedom > 0.0).then(|| if takes_root { variance.sqrt() } else { variance })
            }
            _ => Some(sum / count),
        }
    }

    /// The quantile at `share` of the aggregate at `place`, and the ends of its interval, which is so many `deviations` wide each way.
    /// That is the interval of the share of rows below it, as Woodruff has it. An end past all drawn values is not known.
    pub(super) fn quantile(&self, place: usize, share: f64, deviations: f64) -> Option<[f64; 3]> {
        let AggregateSums { points, raw: Moments { sums: [total, ..], .. }, .. } = &self.aggregates[place];
        if self.is_whole {
            let rank = share * points.len().checked_sub(1)? as f64;
            let (below, above) = (points[rank.floor() as usize][0], points[rank.ceil() as usize][0]);
            return Some(
                [if rank.fract() == 0.0 { below } else { below + (above - below) * rank.fract() }; 3],
            );
        }
        let place_of = |share: f64| {
            let mut sums =
                points.iter().scan(0.0, |sum, point| Some(*sum + point[1]).inspect(|&next| *sum = next));
            sums.position(|sum| sum >= share * total).filter(|_| share > 0.0 && share < 1.0)
        };
        let middle =
            place_of(share).or(points.len().checked_sub(1).map(|last| last * usize::from(share > 0.0)))?;
        let variance = |points: &[[f64; 3]]| points.iter().map(|point| point[2]).sum::<f64>();
        let (below, above) = points.split_at(middle);
        let margin = deviations
            * (variance(below) * (1.0 - share).powi(2) + variance(above) * share.powi(2)).sqrt()
            / total;
        let end = |share| place_of(share).map_or(f64::NAN, |place| points[place][0]);
        Some([points[middle][0], end(share - margin), end(share + margin)])
    }
}

impl AggregateSums {
    fn add(&mut self, statistic: Statistic, value: f64, weight: f64, replicate: usize, signed: f64) {
        self.values += 1.0;
        let powers = match statistic {
            Statistic::Quantile(_) => {
                self.points.push([value, weight, signed * signed]);
                [1.0, 0.0, 0.0]
            }
            Statistic::Variance { .. } => {
                let distance = value - *self.origin.get_or_insert(value);
                [1.0, distance, distance * distance]
            }
            _ => [1.0, value, 0.0],
        };
        self.raw.sums.iter_mut().zip(powers).for_each(|(sum, power)| *sum += weight * power);
        if let Some(errors) = self.raw.replicates.get_mut(replicate) {
            errors.iter_mut().zip(powers).for_each(|(sum, power)| *sum += signed * power);
        }
    }
}
