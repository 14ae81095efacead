//! A layout with its weights: all that weighted draws share, whatever their seed.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::decision_tree::DecisionTree;
use super::level::Chosen;
use super::weights::{TupleWeights, Weights};
use crate::flat::layout::Layout;
use crate::support::Word;
use crate::{Result, Rows, Workers};

/// The most powers of two by which a product of factors may differ from 1. Sums of up to 2^126 of them are still normal
/// floats.
const WIDEST: f64 = 800.0;

pub(crate) struct WeightedJoin<W> {
    pub(super) levels: Arc<DecisionTree<W>>,
    pub(super) terms: Vec<Vec<TupleWeights>>,
    /// The variables and the atoms that a row has values for.
    variables: BTreeSet<usize>,
    atoms: Vec<usize>,
}

impl<W: Word> WeightedJoin<W> {
    /// Returns `None` if the weights have no finite sum, or are too far from 1.
    pub(crate) fn new(
        layout: &Layout<W>,
        weights: &[Vec<Weights>],
        workers: &Workers,
    ) -> Result<Option<Self>> {
        let of_tuples = |factors: &Vec<Weights>| -> Vec<TupleWeights> {
            factors.iter().filter_map(|factor| TupleWeights::new(factor, layout)).collect()
        };
        let terms: Vec<_> = weights.iter().map(of_tuples).collect();
        let levels = Arc::new(DecisionTree::new(layout, weights, workers)?);
        let is_too_wide =
            |factors: &Vec<TupleWeights>| factors.iter().map(TupleWeights::width).sum::<f64>() > WIDEST;
        if !levels.mass.is_finite() || terms.iter().any(is_too_wide) {
            return Ok(None);
        }
        let (mut variables, mut atoms) = (BTreeSet::new(), Vec::new());
        for (atom, node, is_linked) in layout.atoms() {
            variables.extend(node.variables.iter().filter(|_| !is_linked));
            atoms.push(atom);
        }
        Ok(Some(Self { levels, terms, variables, atoms }))
    }

    /// Appends the row that has been `chosen`, which arrives at `time`.
    pub(super) fn push(&self, chosen: &Chosen, time: f64, rows: &mut Rows) {
        self.variables.iter().for_each(|&variable| rows.codes[variable].push(chosen.codes[variable]));
        self.atoms.iter().for_each(|&atom| rows.picks[atom].push(chosen.picks[atom]));
        rows.arrivals.push(time);
        rows.len += 1;
    }
}
