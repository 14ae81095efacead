//! The order by weight: rejection sampling at first, and then passes over the join.
//!
//! A draw of the rejection sampler has a cost that does not depend on the size of the join. Once the draws have cost as
//! much as reading the whole join would, the passes take over. That moment depends on the data and the seed alone.

use std::sync::Arc;

use rand::prelude::*;

use super::join::WeightedJoin;
use super::passes::Passes;
use super::rejection::RejectionSampler;
use super::weights::Weights;
use crate::costs::order::{MIN_WEIGHTED_DRAWS, WEIGHTED_COUNT_ERROR, WEIGHTED_DRAW_NS, WEIGHTED_PASS_ROW_NS};
use crate::flat::layout::Layout;
use crate::flat::uniform::FlatOrder;
use crate::order::Method;
use crate::support::Word;
use crate::{Lease, Progress, Result, Rows, Strategy, Tuning, Workers};

/// The most draws of one round.
const ROUND_DRAWS: usize = 1 << 14;

enum Stage<W> {
    Rejection(Box<RejectionSampler<W>>, Lease),
    Passes(Box<Passes>),
}

pub(crate) struct WeightedOrder<W> {
    layout: Arc<Layout<W>>,
    join: WeightedJoin<W>,
    stage: Stage<W>,
    /// The seed of the passes.
    seed: u64,
    draws: u128,
}

impl<W: Word> WeightedOrder<W> {
    /// Returns `None` if the weights have no finite sum, or are too far from 1.
    pub(crate) fn boxed(
        layout: &Arc<Layout<W>>,
        weights: &[Vec<Weights>],
        seed: u64,
        workers: &Workers,
    ) -> Result<Option<Box<dyn Method>>> {
        let Some(join) = WeightedJoin::new(layout, weights, workers)? else {
            return Ok(None);
        };
        let mut rng = StdRng::seed_from_u64(seed);
        let seed = rng.random();
        let sampler = RejectionSampler::new(&join.levels, &layout.outputs, rng);
        let stage = Stage::Rejection(Box::new(sampler), workers.lease(0)?);
        Ok(Some(Box::new(Self { layout: Arc::clone(layout), join, stage, seed, draws: 0 })))
    }

    /// Whether a pass would cost less than the draws so far have.
    fn is_pass_cheaper(&self, workers: &Workers) -> Result<bool> {
        let left = self.draws as f64 * WEIGHTED_DRAW_NS - self.layout.walk_cost(workers)?;
        if left < 0.0 {
            return Ok(false);
        }
        let tuning = Tuning { strategy: Strategy::Probe, ..Tuning::default() };
        let rows = FlatOrder::new(Arc::clone(&self.layout), tuning, 0)
            .count(WEIGHTED_COUNT_ERROR, workers)?
            .estimate;
        Ok(rows as f64 * WEIGHTED_PASS_ROW_NS < left)
    }
}

impl<W: Word> Method for WeightedOrder<W> {
    fn round(&mut self, wanted: usize, _: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        let (sampler, lease) = match &mut self.stage {
            Stage::Passes(passes) => return passes.next_rows(&self.layout, &self.join.terms, workers),
            Stage::Rejection(sampler, _) if sampler.is_over() => return Ok(None),
            Stage::Rejection(sampler, lease) => (sampler, lease),
        };
        let next_look = (self.draws + 1).next_power_of_two().max(MIN_WEIGHTED_DRAWS);
        let end = next_look.min(self.draws + ROUND_DRAWS as u128);
        let mut rows = self.layout.outputs.rows(wanted.min(ROUND_DRAWS));
        while rows.len < wanted && self.draws < end && !sampler.is_over() {
            self.draws += 1;
            if sampler.draw() {
                self.join.push(&sampler.chosen, sampler.now, &mut rows);
            }
        }
        lease.resize(sampler.bytes())?;
        if self.draws == next_look
            && self.is_pass_cheaper(workers)?
            && let Stage::Rejection(sampler, lease) = &mut self.stage
        {
            lease.shrink(0);
            let passes = Passes::new(self.seed, std::mem::take(&mut sampler.seen), sampler.now, workers)?;
            self.stage = Stage::Passes(Box::new(passes));
        }
        Ok(Some(vec![rows]))
    }

    fn read(&mut self, slots: &[u128]) -> Rows {
        self.layout.read(slots)
    }

    fn progress(&self) -> Progress {
        let sweeps = if let Stage::Passes(passes) = &self.stage { passes.count } else { 0 };
        Progress { slots_tried: self.draws, sweeps, ..Progress::default() }
    }
}
