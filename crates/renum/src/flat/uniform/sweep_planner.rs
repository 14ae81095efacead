//! Decides when a sweep is cheaper than probing on, and how much of the order it should cover.
//!
//! Both give the same rows in the same order, so a wrong guess here costs time and nothing else.
//!
//! An order starts by probing. With a limit, it sweeps once the probes that are still needed would cost more. Without
//! one, the reader may stop at any moment, so it sweeps only once a sweep would have saved a share of its own cost.

use super::stats::{OrderStats, with_margin};
use super::window::{Allowance, Span};
use crate::costs::time::{
    PROBE_BEFORE_SWEEP_SHARE, PROBE_CHECK_NS, SWEEP_ROW_NS, UNLIMITED_READ_SWEEP_SHARE, WINDOW_SORT_NS,
    probe_ns,
};
use crate::flat::layout::Layout;
use crate::support::Word;
use crate::{Result, Strategy, Workers};

/// The most memory for a window, since the budget may have no limit of its own.
const WINDOW_BYTES: usize = 256 << 20;

/// What one order has learnt about the cost and the memory of a sweep.
#[derive(Debug)]
pub(super) struct SweepPlanner {
    strategy: Strategy,
    window_bytes: usize,
    walk_cost: Option<f64>,
    /// Rows that the join is known to have, from a sweep that gave up.
    least_rows: f64,
}

impl SweepPlanner {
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
        stats: &OrderStats,
        wanted: Option<u64>,
        workers: &Workers,
    ) -> Result<Option<(Span, Allowance)>> {
        if layout.is_exact() || self.window_bytes == 0 {
            return Ok(None);
        }
        let (left, rate) = (stats.left() as f64, stats.rate(0.0));
        let probe_cost = probe_ns(layout.probe_steps());
        let waste = probe_cost - rate * (probe_cost - PROBE_CHECK_NS + WINDOW_SORT_NS);
        // A reader with no limit may stop at any moment, so only what is already spent counts.
        let at_stake = match wanted {
            Some(rows) => rows as f64 / rate,
            None => stats.position as f64 / UNLIMITED_READ_SWEEP_SHARE,
        };
        let forced = self.strategy != Strategy::Cheapest;
        let pays = |positions: f64, cost: f64| forced || positions.min(at_stake) * waste > cost;
        if !pays(left, layout.least_walk_cost()) {
            return Ok(None);
        }
        let walk_cost = self.walk_cost(layout, workers)?;
        let cost = walk_cost + stats.estimate().max(self.least_rows) * SWEEP_ROW_NS;

        if !forced && stats.position as f64 * probe_cost < cost * PROBE_BEFORE_SWEEP_SHARE {
            return Ok(None);
        }

        let mut positions = wanted.map_or(left, |rows| with_margin(rows as f64) / stats.rate(-3.0));
        while positions >= 1.0 && pays(positions.min(left), cost) {
            let len = (positions as u128).min(stats.left());
            let rows = with_margin(len as f64 * stats.rate(4.0));
            let span = Span::new(stats.position..stats.position + len, rows);
            let bytes = span.bytes::<W>();
            // A quarter more must be free, for the sweep's own buffers and the rows' batches.
            if bytes <= self.window_bytes
                && let Ok(mut memory) = workers.lease(bytes + bytes / 4)
            {
                memory.shrink(bytes);
                let rows = if forced { u128::MAX } else { (4.0 * cost / SWEEP_ROW_NS) as u128 + 1 };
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
