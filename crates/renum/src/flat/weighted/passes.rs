//! Efraimidis-Spirakis sampling, by passes over the whole join, each of which keeps the earliest rows that fit in
//! memory.
//!
//! A uniform order gives each row an exponential time with mean 1. Divided by the row's weight, that is how long it
//! still has to wait. Every pass draws the same order, so the memory has no effect on the result.

use std::sync::Arc;

use super::rejection::Seen;
use super::weights::{TupleWeights, weight_of};
use crate::flat::layout::Layout;
use crate::flat::uniform::FlatOrder;
use crate::order::{Method, TASK_ROWS};
use crate::support::Word;
use crate::{Lease, Lineup, Pick, Result, Rows, Tuning, Workers};

/// The most memory for the first pass, since the budget may have no limit of its own. Each later one may take twice as
/// much.
const PASS_BYTES: usize = 512 << 20;

pub(super) struct Passes {
    seed: u64,
    /// The rows that came before the first pass, and the time at which that pass starts.
    seen: Seen,
    start: f64,
    /// The time up to which the passes have come.
    reached: f64,
    lineup: Option<Lineup>,
    pub count: usize,
    _lease: Lease,
}

impl Passes {
    pub(super) fn new(seed: u64, seen: Seen, start: f64, workers: &Workers) -> Result<Self> {
        let lease = workers.lease(seen.bytes() / 2)?;
        Ok(Self { seed, seen, start, reached: -1.0, lineup: None, count: 0, _lease: lease })
    }

    /// The next rows, in pieces that may be empty, or `None` after the last.
    pub(super) fn next_rows<W: Word>(
        &mut self,
        layout: &Arc<Layout<W>>,
        terms: &[Vec<TupleWeights>],
        workers: &Workers,
    ) -> Result<Option<Vec<Rows>>> {
        if let Some(pieces) =
            self.lineup.as_mut().map(|lineup| lineup.next_rows(workers)).transpose()?.flatten()
        {
            return Ok(Some(pieces));
        }
        self.lineup = None;
        if self.reached >= f64::MAX {
            return Ok(None);
        }
        self.lineup = Some(self.pass(layout, terms, workers)?);
        Ok(Some(Vec::new()))
    }

    fn pass<W: Word>(
        &mut self,
        layout: &Arc<Layout<W>>,
        terms: &[Vec<TupleWeights>],
        workers: &Workers,
    ) -> Result<Lineup> {
        let most_bytes = PASS_BYTES.saturating_mul(1 << self.count.min(16));
        self.count += 1;
        let mut order =
            FlatOrder::new(Arc::clone(layout), Tuning { timed: true, ..Tuning::default() }, self.seed);
        let (mut earliest, mut lease, mut deadline) = (Rows::default(), workers.lease(0)?, f64::MAX);
        while let Some(pieces) = order.round(TASK_ROWS * workers.threads(), Some(u64::MAX), workers)? {
            for rows in workers.map(pieces, |rows| Ok::<_, crate::Error>(self.due(rows, terms, deadline)))? {
                earliest.append(rows);
            }
            // Sorting them takes as much again, and so does a vector that grows.
            let bytes = 4 * earliest.bytes();
            if (bytes > most_bytes || lease.resize(bytes).is_err()) && earliest.len > TASK_ROWS {
                lease.shrink(0);
                let half = earliest.len / 2;
                let mut lineup = Lineup::by_arrival(earliest, workers)?;
                deadline = lineup.arrival(half);
                lineup.later_than(deadline);
                earliest = lineup.into_rows();
            }
        }
        drop(lease);
        self.reached = deadline;
        Lineup::by_arrival(earliest, workers)
    }

    /// Those of `rows` that belong to a pass with this `deadline`, with their times. A weight of zero never arrives.
    fn due(&self, mut rows: Rows, terms: &[Vec<TupleWeights>], deadline: f64) -> Rows {
        let (mut places, mut picks) = (Vec::new(), Vec::new());
        for (row, time) in rows.arrivals.iter_mut().enumerate() {
            picks.clear();
            picks.extend(rows.picks.iter().map(|picks| picks.get(row).copied().unwrap_or(Pick::ABSENT)));
            *time = self.start + *time / weight_of(&picks, terms);
            if *time > self.reached && *time <= deadline && !self.seen.contains(&picks) {
                places.push(row);
            }
        }
        rows.keep(&places);
        rows
    }
}
