//! The value and the interval of each column of one or more groups.
//!
//! A column is any expression over the aggregates, so it is evaluated on *scenarios*: the estimates, each replicate of the sums,
//! and each end of each quantile. The replicates give a standard error. What the quantiles add to that is added in full.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, UInt32Array};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::moments::REPLICATES;
use super::sums::GroupSums;
use crate::spec::{EstimatedColumn, Estimator, Statistic};
use crate::support::arrays::{cast_exactly, take};
use crate::support::batch::batch_of;

const CONFIDENCE: f64 = 0.95;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Interval {
    pub value: Option<f64>,
    /// The distances from the value to both ends. They are infinite where the sample says nothing.
    pub below: f64,
    pub above: f64,
    /// The share of the value that rows which no round has seen could hold. It falls as fast as the rows rise, where the rest
    /// of an error falls as their root.
    pub unseen: f64,
}

impl Interval {
    /// The larger distance to an end, over the size of the value.
    pub(super) fn error(&self) -> f64 {
        self.error_beside(self.value.map_or(0.0, f64::abs))
    }

    /// The least that this error could turn out to be, if the value is as large as it may be.
    pub(super) fn least_error(&self) -> f64 {
        self.error_beside(self.value.map_or(0.0, f64::abs) + self.below.max(self.above))
    }

    fn error_beside(&self, size: f64) -> f64 {
        let width = self.below.max(self.above);
        if width.is_infinite() {
            width
        } else if width == 0.0 {
            0.0
        } else {
            width / size
        }
    }
}

pub(super) struct Intervals<'a> {
    estimator: &'a Estimator,
    /// The standard errors from a value to each end.
    deviations: f64,
    /// How many rows that each hold the most that one can may well have been missed, in units of a mean row.
    missed: f64,
}

impl<'a> Intervals<'a> {
    /// `reach` is how many times the mean one row may hold.
    pub(super) fn new(estimator: &'a Estimator, reach: f64) -> Result<Self> {
        let outside = (1.0 - estimator.options.confidence.unwrap_or(CONFIDENCE)) / 2.0;
        let law = StudentsT::new(0.0, 1.0, REPLICATES as f64)
            .map_err(|error| internal_datafusion_err!("{error}"))?;
        Ok(Self { estimator, deviations: -law.inverse_cdf(outside), missed: -outside.ln() * reach })
    }

    /// For each of some `groups`, the interval of each column that reads an estimate. `known` has the keys and the exact
    /// aggregates of all groups.
    pub(super) fn of(
        &self,
        groups: &[(usize, &GroupSums)],
        known: &[ArrayRef],
    ) -> Result<Vec<Vec<Interval>>> {
        let Estimator { sampled, grouped, columns, .. } = self.estimator;
        let is_quantile = |place: &usize| matches!(sampled[*place].1, Statistic::Quantile(_));
        let quantiles: Vec<usize> = (0..sampled.len()).filter(is_quantile).collect();
        let scenarios =
            |sums: &GroupSums| if sums.is_whole { 1 } else { 1 + REPLICATES + 2 * quantiles.len() };
        let owners =
            groups.iter().flat_map(|&(group, sums)| std::iter::repeat_n(group as u32, scenarios(sums)));
        let owners = UInt32Array::from_iter_values(owners);

        let mut arrays = Vec::new();
        for (place, known) in known.iter().enumerate() {
            arrays.push(match sampled.iter().position(|sampled| sampled.0 == place) {
                Some(aggregate) => {
                    let values =
                        groups.iter().flat_map(|(_, sums)| self.scenarios(sums, aggregate, &quantiles));
                    Arc::new(values.collect::<Float64Array>())
                }
                None => take(known, &owners)?,
            });
        }
        let (batch, mut intervals) =
            (batch_of(grouped, arrays, owners.len())?, vec![Vec::new(); groups.len()]);
        for column in columns.iter().filter(|column| is_estimated(self.estimator, column)) {
            let values = cast_exactly(
                &column.value.evaluate(&batch)?.into_array(batch.num_rows())?,
                &DataType::Float64,
            )?;
            let mut values = values.as_primitive::<Float64Type>().iter();
            for (intervals, (_, sums)) in intervals.iter_mut().zip(groups) {
                intervals.push(self.interval(
                    column,
                    sums,
                    &values.by_ref().take(scenarios(sums)).collect::<Vec<_>>(),
                ));
            }
        }
        Ok(intervals)
    }

    /// The values of one `aggregate` in all scenarios of a group.
    fn scenarios(&self, sums: &GroupSums, aggregate: usize, quantiles: &[usize]) -> Vec<Option<f64>> {
        let statistic = self.estimator.sampled[aggregate].1;
        let quantile = match statistic {
            Statistic::Quantile(share) => Some(sums.quantile(aggregate, share, self.deviations)),
            _ => None,
        };
        let value = |end: usize, replicate| match quantile {
            Some(quantile) => quantile.map(|values| values[end]),
            None => sums.estimate(aggregate, statistic, replicate),
        };
        let mut values = vec![value(0, None)];
        if !sums.is_whole {
            values.extend((0..REPLICATES).map(|replicate| value(0, Some(replicate))));
            let ends = quantiles.iter().flat_map(|&moved| if moved == aggregate { [1, 2] } else { [0, 0] });
            values.extend(ends.map(|end| value(end, None)));
        }
        values
    }

    fn interval(&self, column: &EstimatedColumn, sums: &GroupSums, scenarios: &[Option<f64>]) -> Interval {
        let sampled = self.estimator.sampled.iter().enumerate();
        let read: Vec<(usize, Statistic)> = sampled
            .filter(|(_, (place, _))| column.aggregates.contains(place))
            .map(|(number, sampled)| (number, sampled.1))
            .collect();
        let value = scenarios[0];
        if sums.is_whole || read.iter().any(|&(number, _)| sums.is_irregular(number)) {
            return Interval { value, ..Interval::default() };
        }
        let of_sums = read.iter().filter(|(_, statistic)| !matches!(statistic, Statistic::Quantile(_)));
        let unseen = of_sums.map(|&(number, _)| self.missed / sums.values(number)).fold(0.0, f64::max);
        let moves: Vec<f64> = scenarios[1..]
            .iter()
            .map(|moved| moved.zip(value).map_or(f64::NAN, |(moved, value)| moved - value))
            .collect();
        if !(unseen.is_finite() && moves.iter().all(|distance| distance.is_finite())) {
            return Interval { value, below: f64::INFINITY, above: f64::INFINITY, unseen };
        }
        let (replicates, ends) = moves.split_at(REPLICATES);
        let deviation =
            (replicates.iter().map(|distance| distance * distance).sum::<f64>() / REPLICATES as f64).sqrt();
        let margin = (self.deviations * deviation).max(unseen * value.map_or(0.0, f64::abs));
        // A value that some replicates leave as it is moves in steps, as `floor` does. Its interval takes each step that any took.
        let has_steps = replicates.contains(&0.0);
        let widened = |sign: f64| {
            let steps = replicates.iter().filter(|_| has_steps).map(|distance| sign * distance);
            steps.fold(margin, f64::max)
                + ends.chunks(2).map(|ends| (sign * ends[0]).max(sign * ends[1]).max(0.0)).sum::<f64>()
        };
        Interval { value, below: widened(-1.0), above: widened(1.0), unseen }
    }
}

/// Whether `column` reads an aggregate that is sampled.
pub(super) fn is_estimated(estimator: &Estimator, column: &EstimatedColumn) -> bool {
    estimator.sampled.iter().any(|(place, _)| column.aggregates.contains(place))
}
