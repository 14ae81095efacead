//! What a walk over a join would cost and find, by Knuth's estimate of a search tree from random descents.
//!
//! The descents have a seed of their own, so an estimate depends on the data alone. Costs are rough nanoseconds.

use std::ops::Range;

use rand::prelude::*;

use super::generic_join::{Digit, WalkSink, Walker};
use crate::costs::order::{TUPLE_VISIT_NS, WALK_PILOT_DESCENTS};
use crate::flat::layout::{Component, Layout};
use crate::support::Word;
use crate::{Result, Workers};

#[derive(Debug, Clone, Copy)]
pub(crate) struct WalkEstimate {
    /// The nanoseconds of a walk that does not list what it finds.
    pub cost: f64,
    pub rows: f64,
}

impl<W: Word> Layout<W> {
    /// What a walk over the join costs at the very least.
    pub(crate) fn least_walk_cost(&self) -> f64 {
        let partitions = self
            .components
            .iter()
            .filter(|component| component.has_empty_slots())
            .flat_map(|component| &component.partitions);
        partitions.map(|partition| f64::from(partition.root().node.index.len())).sum::<f64>()
            * TUPLE_VISIT_NS as f64
    }

    pub(crate) fn walk_cost(&self, workers: &Workers) -> Result<f64> {
        let cyclic = self.components.iter().filter(|component| component.has_empty_slots());
        cyclic.map(|component| Ok(component.estimate_walk(self.outputs.variables, workers)?.cost)).sum()
    }
}

impl<W: Word> Component<W> {
    /// Estimates a walk over the component. Half of the descents start at a uniform root tuple and half at a uniform
    /// slot, so that neither hubs nor leaves are missed.
    pub(crate) fn estimate_walk(&self, variables: usize, workers: &Workers) -> Result<WalkEstimate> {
        let mut descent = Descent {
            rng: StdRng::seed_from_u64(0),
            all: Scaled::default(),
            new: Scaled::default(),
            rows: 0.0,
        };
        let mut walker = Walker::new(self, variables, workers)?;
        for (number, partition) in
            self.partitions.iter().enumerate().filter(|(_, partition)| partition.slots > W::ZERO)
        {
            let root = &partition.root().node;
            for turn in 0..WALK_PILOT_DESCENTS {
                let tuple = if turn % 2 == 0 {
                    descent.rng.random_range(0..root.index.len())
                } else {
                    let slot = W::of(descent.rng.random_range(0..partition.slots.wide()));
                    root.sizes.holder(partition.guide.around()(slot), slot)
                };
                let by_slot = root.sizes.of(tuple).float() / partition.slots.float();
                let chance = f64::midpoint(by_slot, 1.0 / f64::from(root.index.len()));
                descent.all.weight = 1.0 / (chance * WALK_PILOT_DESCENTS as f64);
                descent.new.weight = descent.all.weight;
                walker.walk(number, tuple, &mut descent)?;
            }
        }
        let Descent { all, new, rows, .. } = descent;
        Ok(WalkEstimate { cost: if rows > 0.0 { all.cost } else { new.cost }, rows })
    }
}

/// The visits that one visit stands for, and the cost of all so far.
#[derive(Default)]
struct Scaled {
    weight: f64,
    cost: f64,
}

/// Follows one random candidate at each step, and lets it stand for all of them.
struct Descent {
    rng: StdRng,
    all: Scaled,
    /// The cost without the visits that a walk saves if it finds only dead ends, and remembers them.
    new: Scaled,
    rows: f64,
}

impl<W: Word> WalkSink<W> for Descent {
    const FOLLOWS_ALL: bool = false;

    fn spaced(&mut self, _: W, _: W, places: impl ExactSizeIterator<Item = u32>) -> Result<()> {
        self.rows += self.all.weight * places.len() as f64;
        Ok(())
    }

    fn block(&mut self, _: W, digits: &[Digit<W>]) -> Result<()> {
        self.rows += self.all.weight * digits.iter().map(|digit| digit.count.float()).product::<f64>();
        Ok(())
    }

    fn follow(&mut self, work: usize, candidates: usize) -> Range<usize> {
        for scaled in [&mut self.all, &mut self.new] {
            scaled.cost += scaled.weight * work as f64;
            scaled.weight *= candidates.max(1) as f64;
        }
        if candidates == 0 {
            return 0..0;
        }
        let chosen = self.rng.random_range(0..candidates);
        chosen..chosen + 1
    }

    fn could_remember(&mut self, dead_ends: usize) {
        self.new.cost += self.new.weight * TUPLE_VISIT_NS as f64;
        self.new.weight = self.new.weight.min(dead_ends as f64 / WALK_PILOT_DESCENTS as f64);
    }
}
