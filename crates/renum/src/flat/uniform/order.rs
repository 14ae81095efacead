//! The uniform order of one layout.
//!
//! Position `p` of the order holds slot `π(p)`, for a keyed permutation `π`. *Probing* reads the slots of consecutive
//! positions and skips the empty ones, which is rejection sampling without replacement. It takes constant memory, and
//! suits samples and joins with few empty slots. A *sweep* computes the join, and finds which positions of a window
//! hold rows, so that only those are read. It suits long reads and joins with many empty slots. Both give the same
//! stream, and the order may switch at any position.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use rand::prelude::*;

use super::scattered::ScatteredOrder;
use super::stats::{OrderStats, with_margin};
use super::sweep_planner::SweepPlanner;
use super::window::{Positions, Window};
use crate::costs::time::{SORTED_PROBES_LEAST_POSITIONS, SORTED_PROBES_MOST_RATE};
use crate::flat::layout::Layout;
use crate::flat::probe::Prober;
use crate::order::{ArrivalClock, Method, Permutation, TASK_ROWS};
use crate::support::Word;
use crate::{Error, Progress, Result, Rows, Share, Timetable, Tuning, Workers, lock};

/// The most positions that one task probes, which keeps a round to a few milliseconds.
pub(super) const TASK_POSITIONS: usize = 1 << 16;
/// Positions that go through the permutation at a time.
const STRIPE: usize = 2048;

/// What gives rows their arrival times.
enum Times {
    Drawn(Box<ArrivalClock>),
    LookedUp(Timetable),
}

pub(crate) struct FlatOrder<W> {
    pub(super) layout: Arc<Layout<W>>,
    permutation: Permutation,
    times: Option<Times>,
    pub(super) planner: SweepPlanner,
    pub(super) stats: OrderStats,
    /// The current window, and its next bucket.
    window: Option<(Window<W>, usize)>,
    slots_tried: u128,
    sweeps: usize,
}

impl<W: Word> FlatOrder<W> {
    pub(crate) fn new(layout: Arc<Layout<W>>, tuning: Tuning, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let permutation = Permutation::new(layout.slots(), &mut rng);
        let (mut share, mut clock_seed) = (tuning.share, seed);
        if share != Share::ALL {
            // The order may be merged with others, so the first of the parts must not get the odd row of each.
            share.part = (share.part + rng.random_range(0..share.parts)) % share.parts;
            clock_seed = rng.random::<u64>().wrapping_add(share.part.into());
        }
        let permutation = permutation.only(share);
        let total = layout.is_exact().then(|| permutation.len());
        Self {
            stats: OrderStats { end: permutation.len(), total, ..OrderStats::default() },
            layout,
            permutation,
            times: tuning.timed.then(|| match total {
                Some(rows) => Times::LookedUp(Timetable::new(rows, clock_seed)),
                None => Times::Drawn(Box::new(ArrivalClock::new(clock_seed))),
            }),
            planner: SweepPlanner::new(tuning.strategy, tuning.sharers),
            window: None,
            slots_tried: 0,
            sweeps: 0,
        }
    }

    /// Probes the next `positions`, or as many of them as make one round.
    pub(super) fn probe(&mut self, positions: u128, workers: &Workers) -> Result<Vec<Rows>> {
        let (rate, threads) = (self.stats.rate(0.0), workers.threads());
        let positions = positions.min((3 * threads * TASK_POSITIONS) as u128).min(self.stats.left()) as usize;
        let longest = ((TASK_ROWS as f64 / rate) as usize).min(TASK_POSITIONS);
        let tasks = positions.div_ceil(longest).next_multiple_of(threads);
        let step = positions.div_ceil(tasks).max(STRIPE);
        let found = workers.map((0..positions).step_by(step), |start| {
            let (first, len) = (W::of(self.stats.position + start as u128), step.min(positions - start));
            let (rows, hits) = if rate < SORTED_PROBES_MOST_RATE && len >= SORTED_PROBES_LEAST_POSITIONS {
                Prober::new(&self.layout).read_sparse(&self.slots_at(first, 0..len), workers)?
            } else {
                self.probe_in_order(first, len, rate)
            };
            Ok((vec![rows], hits.into_iter().map(|place| first + place.into()).collect()))
        })?;
        self.stats.position += positions as u128;
        self.slots_tried += positions as u128;
        Ok(self.stamp(found))
    }

    /// The slots of the positions that are some `steps` after `first`.
    fn slots_at(&self, first: W, steps: Range<usize>) -> Vec<W> {
        let mut slots: Vec<W> = steps.map(|step| first + (step as u32).into()).collect();
        self.permutation.to_slots(&mut slots);
        slots
    }

    /// The rows of `len` positions, of which about the share `rate` hold one. In a timed order, their places come with them.
    fn probe_in_order(&self, first: W, len: usize, rate: f64) -> (Rows, Vec<u32>) {
        let mut rows = self.layout.outputs.rows(with_margin(len as f64 * rate) as usize);
        let (mut prober, mut hits) = (Prober::new(&self.layout), Vec::new());
        prober.hits = self.times.is_some().then(Vec::new);
        for start in (0..len).step_by(STRIPE) {
            prober.read(&self.slots_at(first, start..len.min(start + STRIPE)), false, &mut rows);
            hits.extend(prober.hits.iter().flatten().map(|&place| start as u32 + place));
        }
        (rows, hits)
    }

    /// Gives rows their arrival times. In a timed order, each list of pieces comes with its positions.
    fn stamp(&mut self, found: Vec<(Vec<Rows>, Vec<W>)>) -> Vec<Rows> {
        let (mut stamped, len) = (Vec::new(), self.stats.end);
        for (pieces, positions) in found {
            let mut positions = positions.into_iter();
            for mut rows in pieces {
                let of_rows = positions.by_ref().take(rows.len).map(W::wide);
                match &mut self.times {
                    Some(Times::Drawn(clock)) => {
                        rows.arrivals.extend(of_rows.map(|position| clock.at_position(position, len)));
                    }
                    Some(Times::LookedUp(timetable)) => {
                        rows.arrivals.extend(of_rows.map(|position| timetable.at(position)));
                    }
                    None => {}
                }
                stamped.push(rows);
            }
        }
        stamped
    }

    /// Starts a window at the current position, if that pays and there is room.
    fn sweep(&mut self, wanted: Option<u64>, workers: &Workers) -> Result<()> {
        let Some((span, allowance)) = self.planner.plan(&self.layout, &self.stats, wanted, workers)? else {
            return Ok(());
        };
        let (bytes, rows) = (allowance.memory.bytes(), allowance.rows);
        let allowance = Mutex::new(allowance);
        self.sweeps += 1;
        match Window::sweep(&self.layout, &self.permutation, span, &allowance, workers) {
            Ok(window) => {
                self.stats.total = Some(window.total);
                self.window = Some((window, 0));
            }
            Err(Error::OutOfMemory { .. }) if lock(&allowance).rows == 0 => self.planner.too_many_rows(rows),
            Err(Error::OutOfMemory { .. }) => self.planner.too_little_memory(bytes),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Reads the next buckets of a window, until they have given `rows` rows.
    fn read_window(
        &mut self,
        window: Window<W>,
        first: usize,
        rows: usize,
        workers: &Workers,
    ) -> Result<Vec<Rows>> {
        let (sizes, mut end, mut taken) = (window.sizes(), first, 0);
        while end < sizes.len() && (taken < rows || !(end - first).is_multiple_of(workers.threads())) {
            taken += sizes[end];
            end += 1;
        }
        let found = workers.map((first..end).filter(|&bucket| sizes[bucket] > 0), |bucket| {
            let Positions { mut positions, order } = window.positions(bucket, workers)?;
            let ascending = match &order {
                _ if self.times.is_none() => Vec::new(),
                Some(order) => order.iter().map(|&place| positions[place as usize]).collect(),
                None => positions.to_vec(),
            };
            let mut prober = Prober::new(&self.layout);
            let step = sizes[bucket].div_ceil(sizes[bucket].div_ceil(TASK_ROWS));
            let mut read = |slots: &mut [W]| {
                let mut rows = self.layout.outputs.rows(slots.len());
                self.permutation.to_slots(slots);
                prober.read(slots, true, &mut rows);
                rows
            };
            let Some(order) = order else {
                return Ok((positions.chunks_mut(step).map(read).collect(), ascending));
            };
            let _lease = workers.lease(order.len() * self.layout.outputs.row_bytes())?;
            let rows = read(&mut positions);
            Ok((order.chunks(step).map(|places| rows.take(places)).collect(), ascending))
        });
        let found = match found {
            Err(Error::OutOfMemory { .. }) => {
                self.planner.too_little_memory(sizes.iter().sum::<usize>() * size_of::<u32>());
                return Ok(Vec::new());
            }
            found => found?,
        };
        self.stats.position = window.start_of(end);
        self.slots_tried += taken as u128;
        self.window = (end < sizes.len()).then_some((window, end));
        Ok(self.stamp(found))
    }
}

impl<W: Word> Method for FlatOrder<W> {
    fn round(&mut self, rows: usize, wanted: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        if self.stats.left() == 0 {
            return Ok(None);
        }
        if self.window.is_none() {
            self.sweep(wanted, workers)?;
        }
        let found = match self.window.take() {
            Some((window, bucket)) => self.read_window(window, bucket, rows, workers)?,
            None => self.probe((rows as f64 / self.stats.rate(0.0)) as u128 + 1, workers)?,
        };
        self.stats.rows += found.iter().map(|rows| rows.len as u128).sum::<u128>();
        Ok(Some(found))
    }

    fn read(&mut self, slots: &[u128]) -> Rows {
        self.layout.read(slots)
    }

    fn skip(&mut self, rows: u128) -> u128 {
        let skipped = if self.layout.is_exact() { self.stats.left().min(rows) } else { 0 };
        self.stats.position += skipped;
        self.stats.rows += skipped;
        skipped
    }

    fn timetable(&self) -> Option<Timetable> {
        match &self.times {
            Some(Times::LookedUp(timetable)) => Some(timetable.clone()),
            _ => None,
        }
    }

    fn scattered(self: Box<Self>, times: Range<f64>, seed: u64) -> Option<Box<dyn Method>> {
        let timetable = self.timetable()?;
        Some(Box::new(ScatteredOrder::new(self.layout, self.permutation, timetable, times, seed)))
    }

    fn progress(&self) -> Progress {
        Progress { slots_tried: self.slots_tried, sweeps: self.sweeps, estimated_rows: self.stats.estimate() }
    }
}
