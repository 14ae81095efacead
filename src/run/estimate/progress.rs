//! What the rounds of an estimate have found so far.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array, RecordBatch, UInt32Array};
use arrow::datatypes::Float64Type;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use renum::{Lease, Workers};

use super::groups::{Groups, RoundRows, table_changed};
use super::intervals::{Interval, Intervals, is_estimated};
use super::schedule::Need;
use super::sums::GroupSums;
use super::table::Findings;
use crate::costs::order::{EVEN_ROUND_WASTE, FIRST_ROUND_ROWS};
use crate::run::resources::RunResult;
use crate::spec::{Estimator, Statistic};
use crate::support::arrays::{cast_exactly, take};
use crate::support::batch::unnamed_batch;

/// The groups whose intervals are evaluated at a time.
const GROUPS_AT_A_TIME: usize = 64;
/// The bits of a control's true sum that are dropped. They vary from run to run, and must not reach a seeded answer.
const VARYING_BITS: u32 = 22;

pub(super) struct Progress<'a> {
    estimator: &'a Estimator,
    pub groups: Groups<'a>,
    /// What is drawn of each row: the sampled aggregates, and then the controls.
    statistics: Vec<Statistic>,
    sums: Vec<GroupSums>,
    intervals: Vec<Vec<Interval>>,
    /// For each control, its true sum in each group. There are none until they have been computed.
    totals: Vec<Vec<f64>>,
    /// The groups whose intervals are out of date.
    changed: Vec<usize>,
    memory: Lease,
    workers: &'a Workers,
}

/// A round that is being drawn.
pub(super) struct Round {
    /// The most rows of a group.
    pub most: u64,
    /// The keys of its groups and the rows to ask of each, unless it asks as many of all.
    pub quotas: Option<RecordBatch>,
    rows: Vec<RoundRows>,
    is_first: bool,
    /// At least the bytes of its rows.
    bytes: usize,
    memory: Lease,
}

impl<'a> Progress<'a> {
    pub(super) fn new(estimator: &'a Estimator, controls: usize, workers: &'a Workers) -> RunResult<Self> {
        let sampled = estimator.sampled.iter().map(|sampled| sampled.1);
        let statistics = sampled.chain(std::iter::repeat_n(Statistic::Sum, controls)).collect();
        let (groups, memory, (sums, intervals, totals, changed)) =
            (Groups::new(estimator), workers.lease(0)?, Default::default());
        Ok(Self { estimator, groups, statistics, sums, intervals, totals, changed, memory, workers })
    }

    /// The round that gives some groups their `wanted` rows, or the first, which finds all groups.
    pub(super) fn open_round(&mut self, wanted: Option<&[(usize, u64)]>) -> RunResult<Round> {
        let most =
            wanted.and_then(|wanted| wanted.iter().map(|&(_, rows)| rows).max()).unwrap_or(FIRST_ROUND_ROWS);
        let (mut rows, mut quotas) = (Vec::new(), None);
        rows.resize_with(self.groups.len(), || {
            RoundRows::with_quota(if wanted.is_none() { most } else { 0 })
        });
        if let Some(wanted) = wanted {
            // Quotas cost a table and its lookups.
            let needed: f64 = wanted.iter().map(|&(_, rows)| rows as f64).sum();
            let is_even = most as f64 * rows.len() as f64 <= EVEN_ROUND_WASTE * needed;
            for &(group, quota) in wanted {
                rows[group].quota = if is_even { most } else { quota } as usize;
            }
            quotas = (!is_even).then(|| self.quotas(wanted)).transpose()?;
        }
        Ok(Round { most, quotas, rows, is_first: wanted.is_none(), bytes: 0, memory: self.workers.lease(0)? })
    }

    fn quotas(&mut self, wanted: &[(usize, u64)]) -> Result<RecordBatch> {
        let groups = UInt32Array::from_iter_values(wanted.iter().map(|&(group, _)| group as u32));
        let keys = (0..self.estimator.keys).map(|place| Ok(take(&self.groups.column(place)?, &groups)?));
        let mut columns = keys.collect::<Result<Vec<_>>>()?;
        columns.push(Arc::new(Float64Array::from_iter_values(
            wanted.iter().map(|&(_, rows)| (rows + 1) as f64),
        )));
        Ok(unnamed_batch(columns, wanted.len())?)
    }

    pub(super) fn add(&mut self, round: &mut Round, batch: &RecordBatch) -> RunResult<()> {
        let numbers = self.groups.numbers(batch)?;
        if !round.is_first && self.groups.len() > round.rows.len() {
            return Err(table_changed().into());
        }
        round.rows.resize_with(self.groups.len(), || RoundRows::with_quota(round.most));
        RoundRows::deal(batch, self.estimator.keys, &numbers, &mut round.rows);
        round.bytes += batch.num_rows() * (batch.num_columns() - self.estimator.keys) * size_of::<f64>();
        if round.bytes > round.memory.bytes() {
            round.bytes = round.rows.iter().map(RoundRows::bytes).sum();
            round.memory.resize(round.bytes + round.bytes / 4)?;
        }
        Ok(())
    }

    pub(super) fn close(&mut self, round: Round) -> RunResult<()> {
        self.sums.resize_with(self.groups.len(), GroupSums::default);
        self.changed = (0..round.rows.len()).filter(|&group| round.rows[group].quota > 0).collect();
        let drawn = round.rows.into_iter().zip(&mut self.sums).filter(|(rows, _)| rows.quota > 0);
        self.workers.map(drawn, |(rows, sums)| -> RunResult<()> {
            rows.add_to(sums, &self.statistics);
            Ok(())
        })?;
        Ok(self.memory.resize(self.groups.bytes() + self.sums.iter().map(GroupSums::bytes).sum::<usize>())?)
    }

    /// Takes the true sums of the controls, from a `part` that has a row for every group.
    pub(super) fn control_by(&mut self, part: &[RecordBatch]) -> Result<()> {
        let rounded = |total: Option<f64>| {
            let bits = total.unwrap_or(0.0).to_bits().wrapping_add(1 << (VARYING_BITS - 1));
            f64::from_bits(bits >> VARYING_BITS << VARYING_BITS)
        };
        let columns = self.groups.by_group(part)?;
        self.totals = columns
            .iter()
            .map(|totals| totals.as_primitive::<Float64Type>().iter().map(rounded).collect())
            .collect();
        self.changed = (0..self.sums.len()).collect();
        Ok(())
    }

    /// Brings the intervals up to date, and returns what the groups still need. `reach` is how many times the mean one row
    /// may hold.
    pub(super) fn needs(&mut self, reach: f64) -> RunResult<Vec<Need>> {
        if self.groups.len() > self.sums.len() {
            return Err(table_changed().into());
        }
        let mut known = Vec::new();
        for (place, field) in self.estimator.grouped.fields().iter().enumerate() {
            known.push(cast_exactly(&self.groups.column(place)?, field.data_type())?);
        }
        for &group in self.changed.iter().filter(|_| !self.totals.is_empty()) {
            self.sums[group].control(&self.totals.iter().map(|totals| totals[group]).collect::<Vec<_>>());
        }
        // The controls account for most of what large values that were missed would add.
        let intervals =
            Intervals::new(self.estimator, if self.totals.is_empty() { reach } else { reach.sqrt() })?;
        let changed: Vec<(usize, &GroupSums)> =
            self.changed.iter().map(|&group| (group, &self.sums[group])).collect();
        let found = self.workers.map(changed.chunks(GROUPS_AT_A_TIME), |groups| -> RunResult<_> {
            Ok(intervals.of(groups, &known)?)
        })?;
        self.intervals.resize(self.sums.len(), Vec::new());
        for (group, found) in self.changed.drain(..).zip(found.into_iter().flatten()) {
            self.intervals[group] = found;
        }
        let groups = self.sums.iter().zip(&self.intervals).enumerate();
        Ok(groups
            .filter_map(|(group, (sums, intervals))| Need::of(group, sums, intervals, self.estimator.error))
            .collect())
    }

    /// The estimated rows of the join.
    pub(super) fn size(&self) -> f64 {
        self.sums.iter().map(GroupSums::size).sum()
    }

    /// The largest relative error of an interval.
    pub(super) fn widest(&self) -> f64 {
        self.intervals.iter().flatten().map(Interval::error).fold(0.0, f64::max)
    }

    /// The column and the group of the widest interval of a `need`, for a message.
    pub(super) fn described(&mut self, need: &Need) -> Result<String> {
        let mut estimated =
            self.estimator.columns.iter().filter(|column| is_estimated(self.estimator, column));
        let name = estimated.nth(need.widest.0).map_or("", |column| &column.name);
        let key =
            |place| Ok(ScalarValue::try_from_array(&self.groups.column(place)?, need.group)?.to_string());
        let keys = (0..self.estimator.keys).map(key).collect::<Result<Vec<_>>>()?;
        Ok(if keys.is_empty() {
            name.to_owned()
        } else {
            format!("{name} in the group ({})", keys.join(", "))
        })
    }

    pub(super) fn findings(&mut self) -> Result<Findings<'_>> {
        let mut grouped = Vec::new();
        for place in 0..self.estimator.grouped.fields().len() {
            grouped.push(match self.estimator.sampled.iter().position(|sampled| sampled.0 == place) {
                Some(number) => {
                    let values = self.sums.iter().map(|sums| sums.value(number, self.statistics[number]));
                    Arc::new(values.collect::<Float64Array>()) as ArrayRef
                }
                None => self.groups.column(place)?,
            });
        }
        let is_exact =
            |(sums, intervals): (&GroupSums, &Vec<Interval>)| Some(sums.is_whole || intervals.is_empty());
        let are_exact: BooleanArray = self.sums.iter().zip(&self.intervals).map(is_exact).collect();
        Ok(Findings { grouped, intervals: Some(&self.intervals), are_exact })
    }
}
