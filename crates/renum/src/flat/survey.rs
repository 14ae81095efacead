//! What a walk over a join would cost and find, by Knuth's estimate of a search tree from random descents.
//!
//! The descents have a seed of their own, so an estimate depends on the data alone. Costs are rough nanoseconds.

use std::ops::Range;

use rand::prelude::*;

use super::layout::{Layout, Part};
use super::walk::{Digit, Finds, VISIT_COST, Walker};
use crate::word::Word;
use crate::{Result, Workers};

/// The descents into each case.
const DESCENTS: usize = 256;

#[derive(Debug, Clone, Copy)]
pub(super) struct Survey {
    /// That of a walk which does not list what it finds.
    pub cost: f64,
    pub rows: f64,
}

impl<W: Word> Layout<W> {
    /// What a walk over the join costs at the very least.
    pub(super) fn least_walk_cost(&self) -> f64 {
        let cases = self.parts.iter().filter(|part| part.has_empty_slots()).flat_map(|part| &part.cases);
        cases.map(|case| f64::from(case.root().node.index.len())).sum::<f64>() * VISIT_COST as f64
    }

    pub(super) fn walk_cost(&self, workers: &Workers) -> Result<f64> {
        let cyclic = self.parts.iter().filter(|part| part.has_empty_slots());
        cyclic.map(|part| Ok(part.survey(self.outputs.variables, workers)?.cost)).sum()
    }
}

impl<W: Word> Part<W> {
    /// Half of the descents start at a uniform root tuple and half at a uniform slot, so that neither hubs nor
    /// leaves are missed.
    pub(super) fn survey(&self, variables: usize, workers: &Workers) -> Result<Survey> {
        let mut descent = Descent {
            rng: StdRng::seed_from_u64(0),
            all: Scaled::default(),
            new: Scaled::default(),
            rows: 0.0,
        };
        let mut walker = Walker::new(self, variables, workers)?;
        for (number, case) in self.cases.iter().enumerate().filter(|(_, case)| case.slots > W::ZERO) {
            let root = &case.root().node;
            for turn in 0..DESCENTS {
                let tuple = if turn % 2 == 0 {
                    descent.rng.random_range(0..root.index.len())
                } else {
                    let slot = W::of(descent.rng.random_range(0..case.slots.wide()));
                    root.sizes.holder(case.guide.around()(slot), slot)
                };
                let by_slot = root.sizes.of(tuple).float() / case.slots.float();
                let chance = f64::midpoint(by_slot, 1.0 / f64::from(root.index.len()));
                descent.all.weight = 1.0 / (chance * DESCENTS as f64);
                descent.new.weight = descent.all.weight;
                walker.walk(number, tuple, &mut descent)?;
            }
        }
        let Descent { all, new, rows, .. } = descent;
        Ok(Survey { cost: if rows > 0.0 { all.cost } else { new.cost }, rows })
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
    /// Without the visits that a walk saves if it finds only dead ends, and remembers them.
    new: Scaled,
    rows: f64,
}

impl<W: Word> Finds<W> for Descent {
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
        self.new.cost += self.new.weight * VISIT_COST as f64;
        self.new.weight = self.new.weight.min(dead_ends as f64 / DESCENTS as f64);
    }
}
