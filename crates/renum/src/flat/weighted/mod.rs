//! Draws without replacement, by a weight that is a product with a factor for each atom.
//!
//! Each row arrives after an exponential time whose rate is its weight, which is the same as drawing the rows one by
//! one. The `levels` follow the layout, with sums of weights where that has numbers of slots. A `race` draws from them,
//! at a cost that does not depend on the size of the join. Once it has cost as much as reading the whole join would,
//! `passes` take over. That moment depends on the data and the seed alone.

mod level;
mod levels;
mod masses;
mod passes;
mod race;

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::prelude::*;

use levels::Levels;
use passes::Passes;
use race::Race;

use super::{FlatOrder, Layout, Strategy};
use crate::index::Shared;
use crate::order::{Method, Progress};
use crate::word::Word;
use crate::{Lease, Pick, Result, Rows, Tuning, Workers};

/// The most powers of two by which a product of factors may differ from 1. Sums of up to 2^126 of them are still normal floats.
const WIDEST: f64 = 800.0;
/// The most draws of one round.
const ROUND_DRAWS: usize = 1 << 14;
/// The draws after which a race is first compared with passes. It is compared again whenever they have doubled.
const FIRST_LOOK: u128 = 1 << 12;
/// Roughly the nanoseconds of a draw, and those that a pass takes for each row.
const DRAW_COST: f64 = 600.0;
const ROW_COST: f64 = 200.0;
/// The relative error of the count on which that comparison rests.
const COUNT_ERROR: f64 = 0.3;

/// One atom's factor of a row's weight. It is 1 for an atom that has none.
#[derive(Debug, Clone)]
pub struct Weights {
    /// The atom, which has no other factor.
    pub atom: usize,
    /// The variable that decides the factor. No other atom has it.
    pub variable: usize,
    /// The factor for each of its codes: positive, zero or NaN.
    pub by_code: Vec<f64>,
    /// The factor of a result from which the atom is [absent](Pick::ABSENT).
    pub absent: f64,
}

/// A factor, and the code of each tuple that a pick may refer to.
struct Scale {
    weights: Weights,
    codes: Shared,
}

impl Scale {
    /// `None` if the join is empty.
    fn new<W: Word>(weights: &Weights, layout: &Layout<W>) -> Option<Self> {
        let (_, node, _) = layout.atoms().into_iter().find(|(atom, ..)| *atom == weights.atom)?;
        let column = node.variables.iter().position(|&own| own == weights.variable)?;
        Some(Self { weights: weights.clone(), codes: Arc::clone(node.index.shared_column(column)) })
    }

    /// By how many powers of two it may differ from 1.
    fn width(&self) -> f64 {
        let factors = self.codes.iter().map(|&code| self.weights.by_code[code as usize]);
        let positive = factors.chain([self.weights.absent]).filter(|&factor| factor > 0.0);
        positive.fold(1.0, |widest: f64, factor| widest.max(factor).max(factor.recip())).log2()
    }
}

/// The weight of the row with these `picks`.
fn weight_of(picks: &[Pick], scales: &[Scale]) -> f64 {
    let factor = |Scale { weights, codes }: &Scale| match picks[weights.atom] {
        Pick::ABSENT => weights.absent,
        pick => weights.by_code[codes[pick.tuple as usize] as usize],
    };
    scales.iter().map(factor).product()
}

enum Stage<W> {
    Race(Box<Race<W>>, Lease),
    Passes(Box<Passes>),
}

pub(crate) struct WeightedOrder<W> {
    layout: Arc<Layout<W>>,
    scales: Vec<Scale>,
    stage: Stage<W>,
    /// The seed of the passes.
    seed: u64,
    draws: u128,
    /// The variables and the atoms that a row has values for.
    variables: BTreeSet<usize>,
    atoms: Vec<usize>,
}

impl<W: Word> WeightedOrder<W> {
    /// `None` if the weights have no finite sum, or are too far from 1.
    pub(crate) fn boxed(
        layout: &Arc<Layout<W>>,
        weights: &[Weights],
        seed: u64,
        workers: &Workers,
    ) -> Result<Option<Box<dyn Method>>> {
        let scales: Vec<Scale> = weights.iter().filter_map(|own| Scale::new(own, layout)).collect();
        let levels = Levels::new(layout, weights, workers)?;
        if !levels.mass.is_finite() || scales.iter().map(Scale::width).sum::<f64>() > WIDEST {
            return Ok(None);
        }
        let mut rng = StdRng::seed_from_u64(seed);
        let (mut variables, mut atoms) = (BTreeSet::new(), Vec::new());
        for (atom, node, is_linked) in layout.atoms() {
            variables.extend(node.variables.iter().filter(|_| !is_linked));
            atoms.push(atom);
        }
        let seed = rng.random();
        let stage = Stage::Race(Box::new(Race::new(levels, &layout.outputs, rng)), workers.lease(0)?);
        Ok(Some(Box::new(Self {
            layout: Arc::clone(layout),
            scales,
            stage,
            seed,
            draws: 0,
            variables,
            atoms,
        })))
    }

    /// Whether a pass would cost less than the draws so far have.
    fn is_pass_cheaper(&self, workers: &Workers) -> Result<bool> {
        let left = self.draws as f64 * DRAW_COST - self.layout.walk_cost(workers)?;
        if left < 0.0 {
            return Ok(false);
        }
        let tuning = Tuning { strategy: Strategy::Probe, ..Tuning::default() };
        let rows = FlatOrder::new(Arc::clone(&self.layout), tuning, 0).count(COUNT_ERROR, workers)?.estimate;
        Ok(rows as f64 * ROW_COST < left)
    }
}

impl<W: Word> Method for WeightedOrder<W> {
    fn round(&mut self, wanted: usize, _: Option<u64>, workers: &Workers) -> Result<Option<Vec<Rows>>> {
        let (race, lease) = match &mut self.stage {
            Stage::Passes(passes) => return passes.next_rows(&self.layout, &self.scales, workers),
            Stage::Race(race, _) if race.is_over() => return Ok(None),
            Stage::Race(race, lease) => (race, lease),
        };
        let next_look = (self.draws + 1).next_power_of_two().max(FIRST_LOOK);
        let end = next_look.min(self.draws + ROUND_DRAWS as u128);
        let mut rows = self.layout.outputs.rows(wanted.min(ROUND_DRAWS));
        while rows.len < wanted && self.draws < end && !race.is_over() {
            self.draws += 1;
            if race.draw() {
                self.variables.iter().for_each(|&own| rows.codes[own].push(race.chosen.codes[own]));
                self.atoms.iter().for_each(|&own| rows.picks[own].push(race.chosen.picks[own]));
                rows.arrivals.push(race.now);
                rows.len += 1;
            }
        }
        lease.resize(race.bytes())?;
        if self.draws == next_look
            && self.is_pass_cheaper(workers)?
            && let Stage::Race(race, lease) = &mut self.stage
        {
            lease.shrink(0);
            let passes = Passes::new(self.seed, std::mem::take(&mut race.seen), race.now, workers)?;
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
