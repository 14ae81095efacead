//! Decides when a sweep is cheaper than probing on, and how much of the order it should cover.
//!
//! Both give the same rows in the same order, so a wrong guess here costs time and nothing else.
//! Costs are rough nanoseconds on one core.

use super::layout::{Layout, Part};
use super::window::{Allowance, Span};
use crate::word::Word;
use crate::{Result, Workers};

/// The most memory for a window, since the budget may have no limit of its own.
const WINDOW_BYTES: usize = 256 << 20;
/// The cost of reading a slot, for each step of a skeleton.
const STEP_COST: f64 = 10.0;
/// The cost of finding out whether a slot is empty, which a window has done already.
const CHECK_COST: f64 = 25.0;
/// The cost of turning a row that a sweep finds into a position.
const ROW_COST: f64 = 5.0;
/// The cost of sorting a position of a window.
const SORT_COST: f64 = 5.0;
/// With no limit, the share of a sweep's cost that it must first have been able to save.
const PATIENCE: f64 = 0.5;
/// The share of a sweep's cost that is spent on probing first, to learn how wide a window must be.
const SURVEY: f64 = 0.01;

/// How the order is produced. It never changes the order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Strategy {
    /// Whichever looks cheaper.
    #[default]
    Cheapest,
    /// Read every position's slot.
    Probe,
    /// Sweep whenever the join is cyclic, with windows of at most this many bytes.
    Sweep(usize),
}

/// How far an order has come.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    /// The number of positions in the order.
    pub end: u128,
    /// The next position.
    pub position: u128,
    /// The rows before it.
    pub rows: u128,
    /// The rows of the whole join, once a sweep has counted them.
    pub total: Option<u128>,
}

impl Tally {
    pub(super) fn left(&self) -> u128 {
        if self.total == Some(self.rows) { 0 } else { self.end - self.position }
    }

    /// The rows of the whole join, as far as is known.
    pub(super) fn estimate(&self) -> f64 {
        let scaled = self.rows as f64 * self.end as f64 / self.position.max(1) as f64;
        self.total.map_or(scaled, |total| total as f64)
    }

    /// The share of the remaining positions that hold rows, give or take `sigmas`.
    pub(super) fn rate(&self, sigmas: f64) -> f64 {
        let rate = if let Some(total) = self.total {
            (total - self.rows) as f64 / self.left().max(1) as f64
        } else {
            let rows = self.rows as f64 + 1.0;
            (rows + sigmas * rows.sqrt()) / (self.position as f64 + 1.0)
        };
        rate.clamp(0.0, 1.0)
    }
}

/// `rows`, and as many more as chance could add to a count with that mean.
pub(super) fn with_margin(rows: f64) -> f64 {
    rows + 4.0 * rows.sqrt() + 16.0
}

#[derive(Debug)]
pub(super) struct Switch {
    strategy: Strategy,
    window_bytes: usize,
    walk_cost: Option<f64>,
    /// Rows that the join is known to have, from a sweep that gave up.
    least_rows: f64,
}

impl Switch {
    pub(super) fn new(strategy: Strategy, sharers: usize) -> Self {
        let window_bytes = match strategy {
            Strategy::Cheapest => (WINDOW_BYTES / sharers).max(WINDOW_BYTES / 64),
            Strategy::Probe => 0,
            Strategy::Sweep(bytes) => bytes,
        };
        Self { strategy, window_bytes, walk_cost: None, least_rows: 0.0 }
    }

    /// The sweep to run now, if any, given how many more rows the reader is known to want.
    pub(super) fn plan<W: Word>(
        &mut self,
        layout: &Layout<W>,
        tally: &Tally,
        wanted: Option<u64>,
        workers: &Workers,
    ) -> Result<Option<(Span, Allowance)>> {
        if layout.is_exact() || self.window_bytes == 0 {
            return Ok(None);
        }
        let (left, rate) = (tally.left() as f64, tally.rate(0.0));
        let waste = probe_cost(layout) - rate * (probe_cost(layout) - CHECK_COST + SORT_COST);
        // A reader with no limit may stop at any moment, so only what is already spent counts.
        let at_stake = match wanted {
            Some(rows) => rows as f64 / rate,
            None => tally.position as f64 / PATIENCE,
        };
        let forced = self.strategy != Strategy::Cheapest;
        let pays = |positions: f64, cost: f64| forced || positions.min(at_stake) * waste > cost;
        if !pays(left, layout.least_walk_cost()) {
            return Ok(None);
        }
        let walk_cost = self.walk_cost(layout, workers)?;
        let cost = walk_cost + tally.estimate().max(self.least_rows) * ROW_COST;

        if !forced && tally.position as f64 * probe_cost(layout) < cost * SURVEY {
            return Ok(None);
        }

        let mut positions = wanted.map_or(left, |rows| with_margin(rows as f64) / tally.rate(-3.0));
        while positions >= 1.0 && pays(positions.min(left), cost) {
            let len = (positions as u128).min(tally.left());
            let rows = with_margin(len as f64 * tally.rate(4.0));
            let span = Span::new(tally.position..tally.position + len, rows);
            let bytes = span.bytes::<W>();
            // A quarter more must be free, for the sweep's own buffers and the rows' batches.
            if bytes <= self.window_bytes
                && let Ok(mut memory) = workers.lease(bytes + bytes / 4)
            {
                memory.shrink(bytes);
                let rows = if forced { u128::MAX } else { (4.0 * cost / ROW_COST) as u128 + 1 };
                return Ok(Some((span, Allowance { memory, rows })));
            }
            positions = len as f64 * (self.window_bytes as f64 / bytes as f64).min(0.8);
        }
        Ok(None)
    }

    pub(super) fn walk_cost<W: Word>(&mut self, layout: &Layout<W>, workers: &Workers) -> Result<f64> {
        let cost = self.walk_cost.map_or_else(|| layout.walk_cost(workers), Ok)?;
        Ok(*self.walk_cost.insert(cost))
    }

    /// Notes that a sweep met more than `rows` rows, which rare but heavy tuples can hide.
    pub(super) fn too_many_rows(&mut self, rows: u128) {
        self.least_rows = rows as f64;
    }

    /// Notes that a window of `bytes` did not fit.
    pub(super) fn too_little_memory(&mut self, bytes: usize) {
        self.window_bytes = bytes / 2;
    }
}

/// The cost of reading one slot.
pub(super) fn probe_cost<W: Word>(layout: &Layout<W>) -> f64 {
    STEP_COST * (layout.parts.iter().map(steps_of).sum::<usize>() + 1) as f64 + CHECK_COST
}

/// The cost of reading one slot of a join that has only this part.
pub(super) fn part_probe_cost<W>(part: &Part<W>) -> f64 {
    STEP_COST * (steps_of(part) + 1) as f64 + CHECK_COST
}

fn steps_of<W>(part: &Part<W>) -> usize {
    part.cases[0].skeletons[0].steps.len()
}
