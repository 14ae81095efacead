//! One random order of a join's rows, drawn round by round.

use std::ops::Range;

use rand::prelude::*;

use super::timetable::Timetable;
use super::tuning::Share;
use crate::{Lease, Result, Rows, Workers};

/// The rows that one task of a round should produce.
pub(crate) const TASK_ROWS: usize = 8192;
/// The rows of the first round. Each round after it aims at four times as many.
const FIRST_ROWS: usize = 256;
/// The most memory that a round's rows should take for each thread. Threads idle between rounds.
const ROUND_BYTES: usize = 2 << 20;

/// What an order has done so far.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Progress {
    /// The slots that were read, empty or not.
    pub slots_tried: u128,
    /// The passes over the whole join.
    pub sweeps: usize,
    /// The size of the join, as far as the slots so far tell.
    pub estimated_rows: f64,
}

/// A way to produce an order.
pub(crate) trait Method: Send {
    /// Works for a short while, towards `rows` more rows. `None` means that all are out.
    fn round(&mut self, rows: usize, wanted: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>>;
    /// The rows in `slots`, each of which is below the bound.
    fn read(&mut self, slots: &[u128]) -> Rows;
    fn progress(&self) -> Progress;
    /// Passes over as many of the next `rows` as it can without finding them, and says how many.
    fn skip(&mut self, _rows: u128) -> u128 {
        0
    }
    fn timetable(&self) -> Option<Timetable> {
        None
    }
    fn scattered(self: Box<Self>, _times: Range<f64>, _seed: u64) -> Option<Box<dyn Method>> {
        None
    }
}

/// The rows of a join in random order.
pub struct Order {
    method: Box<dyn Method>,
    /// What gives each row to a part, if the method does not keep to its share.
    random_share: Option<(Share, StdRng)>,
    pace: usize,
    row_bytes: usize,
    sharers: usize,
    /// For the rows of the last round, which the reader holds until it asks for more.
    lease: Option<Lease>,
}

impl Order {
    pub(crate) fn new(method: Box<dyn Method>, row_bytes: usize, sharers: usize) -> Self {
        Self { method, random_share: None, pace: FIRST_ROWS, row_bytes, sharers, lease: None }
    }

    /// This order with only the rows that a random draw for each row gives to `share`.
    pub(crate) fn randomly_split(self, share: Share, seed: u64) -> Self {
        Self { random_share: (share != Share::ALL).then(|| (share, StdRng::seed_from_u64(!seed))), ..self }
    }

    /// Passes over up to so many `rows` at once, and says how many. That is none unless every slot holds a row.
    pub fn skip(&mut self, rows: u128) -> u128 {
        self.method.skip(rows)
    }

    /// The times of all rows of the order, if it is timed and every slot holds a row.
    pub fn timetable(&self) -> Option<Timetable> {
        self.method.timetable()
    }

    /// The rows that arrive within `times`, with those times, in a uniform order that is independent of them. Returns
    /// `None` if the order has no timetable.
    pub fn scattered(self, times: Range<f64>, seed: u64) -> Option<Self> {
        Some(Self { method: self.method.scattered(times, seed)?, ..self })
    }

    /// The rows in some slots below the bound, whatever the order has drawn. With uniformly random
    /// slots, this samples with replacement.
    pub fn read_slots(&mut self, slots: &[u128]) -> Rows {
        self.method.read(slots)
    }

    /// The next rows, in pieces that may be empty, or `None` after the last.
    ///
    /// `wanted` is how many more rows the reader is expected to take, if that is known. It guides
    /// the effort, and has no effect on which rows come or in what order.
    pub fn next_rows(&mut self, wanted: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        workers.check()?;
        let enough = wanted.map_or(u64::MAX, |rows| rows.saturating_add(rows / 16 + 8));
        let mut rows = enough.min(self.pace as u64) as usize;
        // A round may overshoot, and its vectors have room to spare.
        let bytes = |rows: usize| 2 * rows * self.row_bytes;
        let lease = self.lease.insert(workers.lease(0)?);
        while rows > FIRST_ROWS && lease.resize(2 * bytes(rows)).is_err() {
            rows /= 2;
        }
        lease.resize(bytes(rows))?;
        let most = ROUND_BYTES / self.row_bytes.max(16) * workers.threads() / self.sharers;
        self.pace = (4 * self.pace).min(most.max(FIRST_ROWS));
        let mut pieces = self.method.round(rows, wanted, workers)?;
        if let Some((share, rng)) = &mut self.random_share {
            for rows in pieces.iter_mut().flatten() {
                let in_share = (0..rows.len).filter(|_| rng.random_range(0..share.parts) == share.part);
                rows.keep(&in_share.collect::<Vec<_>>());
            }
        }
        Ok(pieces)
    }

    /// What has been done so far.
    pub fn progress(&self) -> Progress {
        self.method.progress()
    }
}
