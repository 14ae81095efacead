//! The paper's `REnum` loop: pick a slot that is not banned, access it, emit what it holds,
//! and ban it along with the trivial intervals that the access found.
//!
//! The loop can take its picks in bursts. A burst is drawn with replacement from the slots that are
//! not banned, accessed in slot order on all threads, and emitted in the order of its first draws.
//! That is still exactly uniform, since every row that is not yet out is equally likely in each
//! draw. Bursts of one are the paper's loop.

use std::ops::Range;
use std::sync::Arc;

use rand::prelude::*;

use super::access::Accessor;
use super::ban_pick::BanPick;
use super::cache::Cache;
use super::rra_tree::{RraTree, Scratch};
use crate::costs::order::TREE_ACCESSES_PER_BURST_PICK;
use crate::costs::time::MIN_ACCESSES_PER_THREAD;
use crate::order::{ArrivalClock, Method, TASK_ROWS};
use crate::support::Word;
use crate::{Intervals, Progress, Result, Rows, Tuning, Workers};

/// What a burst holds for each access, besides its row: the pick, the ban and the place in the order.
const ACCESS_BYTES: usize = 160;

pub(crate) struct TreeOrder<W> {
    tree: Arc<RraTree>,
    tuning: Tuning,
    /// A cache for each thread. Each sees about the same range of slots in every burst.
    caches: Vec<Cache>,
    slots: BanPick<W>,
    rng: StdRng,
    clock: Option<ArrivalClock>,
    accesses: u128,
    rows: u128,
    /// The share of the last burst that found a row.
    rate: f64,
}

/// What one thread's share of a burst found.
struct Found {
    rows: Rows,
    /// For each row, the number of its draw.
    draws: Vec<usize>,
    spent: Vec<Range<u128>>,
}

impl<W: Word> TreeOrder<W> {
    pub(crate) fn new(tree: Arc<RraTree>, tuning: Tuning, seed: u64, workers: &Workers) -> Result<Self> {
        let (rng, clock) = (StdRng::seed_from_u64(seed), tuning.timed.then(|| ArrivalClock::new(seed)));
        let cache = |_| Cache::new(&tree, tuning.cache_bytes / workers.threads() / tuning.sharers, workers);
        let caches = (0..workers.threads()).map(cache).collect::<Result<_>>()?;
        let slots = BanPick::new(W::of(tree.slots()), workers)?;
        Ok(Self { tree, tuning, caches, slots, rng, clock, accesses: 0, rows: 0, rate: 0.0 })
    }

    /// Accesses slots that ascend, each given with the number of its draw.
    fn access(&mut self, picked: &[(W, usize)], workers: &Workers) -> Result<Vec<Found>> {
        let (tree, intervals) = (&*self.tree, self.tuning.intervals);
        let shares = picked.chunks(picked.len().div_ceil(self.caches.len()).max(MIN_ACCESSES_PER_THREAD));
        workers.map(shares.zip(&mut self.caches), |(picked, cache)| {
            let mut accessor = Accessor { tree, cache, scratch: Scratch::default(), intervals };
            let mut found =
                Found { rows: tree.outputs.rows(picked.len()), draws: Vec::new(), spent: Vec::new() };
            for &(slot, draw) in picked {
                workers.check()?;
                accessor.access(slot.wide(), &mut found.rows, &mut found.spent);
                found.draws.resize(found.rows.len, draw);
            }
            Ok(found)
        })
    }

    /// The caches only save time, so their memory goes to any `step` that needs it.
    fn with_room<T>(&mut self, step: impl Fn(&mut BanPick<W>) -> Result<T>) -> Result<T> {
        loop {
            let done = step(&mut self.slots);
            if done.is_ok() || !self.caches.iter_mut().any(Cache::give_up) {
                return done;
            }
        }
    }
}

impl<W: Word> Method for TreeOrder<W> {
    fn round(&mut self, _: usize, _: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        if self.slots.unbanned() == W::ZERO {
            return Ok(None);
        }
        let burst = (self.accesses.min(self.slots.unbanned().wide()) / TREE_ACCESSES_PER_BURST_PICK)
            .min(self.tuning.burst as u128);
        let bytes = burst as usize * (ACCESS_BYTES + 2 * self.tree.outputs.row_bytes());
        let _lease = self.with_room(|_| workers.lease(bytes))?;
        let (draws, unbanned) = (burst.max(1) as usize, self.slots.unbanned().float());
        let picked = self.slots.pick(draws, &mut self.rng);
        let found = self.access(&picked, workers)?;
        found
            .iter()
            .flat_map(|found| &found.spent)
            .try_for_each(|slots| self.with_room(|left| left.ban(&(W::of(slots.start)..W::of(slots.end)))))?;

        let places = found
            .iter()
            .flat_map(|found| found.draws.iter().enumerate().map(move |(row, &draw)| (draw, found, row)));
        let mut places: Vec<_> = places.collect();
        places.sort_unstable_by_key(|&(draw, ..)| draw);
        self.accesses += picked.len() as u128;
        self.rows += places.len() as u128;
        self.rate = places.len() as f64 / picked.len() as f64;
        let mut timed = 0;
        let piece = |places: &[(usize, &Found, usize)]| {
            let mut rows = self.tree.outputs.rows(places.len());
            for &(draw, found, row) in places {
                rows.push_from(&found.rows, row);
                let since = draw + 1 - std::mem::replace(&mut timed, draw + 1);
                rows.arrivals.extend(self.clock.as_mut().map(|clock| clock.after_draws(since, unbanned)));
            }
            rows
        };
        let pieces = places.chunks(TASK_ROWS).map(piece).collect();
        if let Some(clock) = &mut self.clock {
            clock.after_draws(draws - timed, unbanned);
        }
        Ok(Some(pieces))
    }

    fn read(&mut self, slots: &[u128]) -> Rows {
        let (tree, cache, intervals) = (&*self.tree, &mut self.caches[0], Intervals::Points);
        let mut accessor = Accessor { tree, cache, scratch: Scratch::default(), intervals };
        let (mut rows, mut spent) = (tree.outputs.rows(0), Vec::new());
        for &slot in slots {
            accessor.access(slot, &mut rows, &mut spent);
        }
        rows
    }

    fn progress(&self) -> Progress {
        let estimated_rows = self.rows as f64 + self.rate * self.slots.unbanned().float();
        Progress { slots_tried: self.accesses, sweeps: 0, estimated_rows }
    }
}
