//! The `tree` method: the algorithm of Chen, Guo, Yang and Miao, *Towards Efficient Random-Order
//! Enumeration for Join Queries*, extended to repeated rows.
//!
//! This module is its `REnum` loop: pick a slot that is not banned, access it, emit what it holds,
//! and ban it along with the trivial intervals that the access found.

mod access;
mod ban_pick;
mod bounds;
mod cache;
mod cover;
mod factor;
mod multi_head;
mod rra_tree;
mod skeleton;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use rand::rngs::StdRng;

use access::Accessor;
pub use access::Intervals;
use ban_pick::BanPick;
pub use bounds::Bounds;
use cache::Cache;
pub(crate) use rra_tree::RraTree;
use rra_tree::Scratch;

use crate::join::set_of;
use crate::order::{Method, Progress, TASK_ROWS};
use crate::word::Word;
use crate::{Index, Join, Result, Rows, Workers};

/// The most accesses in a round, which keeps it to some tens of milliseconds.
const ROUND_ACCESSES: usize = 8192;

pub(crate) struct TreeOrder<W> {
    tree: Arc<RraTree>,
    intervals: Intervals,
    cache: Cache,
    slots: BanPick<W>,
    rng: StdRng,
    accesses: u128,
    rows: u128,
    /// The share of recent accesses that found a row.
    rate: f64,
}

impl<W: Word> TreeOrder<W> {
    pub(crate) fn new(
        tree: Arc<RraTree>,
        intervals: Intervals,
        cache_bytes: usize,
        rng: StdRng,
        workers: &Workers,
    ) -> Result<Self> {
        let (cache, slots) =
            (Cache::new(&tree, cache_bytes, workers)?, BanPick::new(W::of(tree.slots()), workers)?);
        Ok(Self { tree, intervals, cache, slots, rng, accesses: 0, rows: 0, rate: 0.0 })
    }
}

impl<W: Word> Method for TreeOrder<W> {
    fn round(&mut self, rows: usize, wanted: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        if self.slots.unbanned() == W::ZERO {
            return Ok(None);
        }
        let most = wanted.unwrap_or(u64::MAX).min(rows.min(TASK_ROWS) as u64).max(1) as usize;
        let (mut rows, mut spent, mut accesses) = (self.tree.outputs.rows(most), Vec::new(), 0);
        let (tree, intervals) = (&*self.tree, self.intervals);
        let mut accessor = Accessor { tree, cache: &mut self.cache, scratch: Scratch::default(), intervals };
        while rows.len < most && accesses < ROUND_ACCESSES && self.slots.unbanned() > W::ZERO {
            workers.check()?;
            accesses += 1;
            accessor.access(self.slots.pick(&mut self.rng).wide(), &mut rows, &mut spent);
            for slots in spent.drain(..) {
                let slots = W::of(slots.start)..W::of(slots.end);
                // The cache only saves time, so its memory goes to the bans if they need it.
                let banned = self.slots.ban(&slots);
                if banned.is_err() && accessor.cache.give_up() { self.slots.ban(&slots) } else { banned }?;
            }
        }
        self.accesses += accesses as u128;
        self.rows += rows.len as u128;
        self.rate = rows.len as f64 / accesses as f64;
        Ok(Some(vec![rows]))
    }

    fn read(&mut self, slots: &[u128]) -> Rows {
        let (tree, intervals) = (&*self.tree, Intervals::Points);
        let mut accessor = Accessor { tree, cache: &mut self.cache, scratch: Scratch::default(), intervals };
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

/// A figure that the tree's AGM bound is not below, from the sizes of the atoms' `indexes` alone:
/// the bound for sets, times each atom's mean weight.
pub(crate) fn least_agm_bound(join: &Join, indexes: &[&Arc<Index>]) -> f64 {
    let size =
        |(atom, index): (&crate::Atom, &&Arc<Index>)| (set_of(&atom.variables), f64::from(index.len()));
    let sizes: Vec<_> = join.atoms().iter().zip(indexes).map(size).collect();
    let weights: f64 =
        indexes.iter().map(|index| f64::from(index.places()) / f64::from(index.len())).product();
    cover::agm_bound(&sizes, &cover::optimal_cover(&sizes, None)) * weights
}
