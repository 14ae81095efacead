//! A row's weight, as a sum of products with a factor for each atom.

use std::sync::Arc;

use crate::Pick;
use crate::flat::layout::Layout;
use crate::index::Shared;
use crate::support::Word;

/// One atom's factor of a row's weight. It is 1 for an atom that has none.
#[derive(Debug, Clone)]
pub struct Weights {
    /// The atom, which has no other factor in the same product.
    pub atom: usize,
    /// The variable that decides the factor. No other atom has it.
    pub variable: usize,
    /// The factor for each of its codes: positive, zero or NaN.
    pub by_code: Vec<f64>,
    /// The factor of a result from which the atom is [absent](Pick::ABSENT).
    pub absent: f64,
}

/// A factor, and the code of each tuple that a pick may refer to.
pub(super) struct TupleWeights {
    weights: Weights,
    codes: Shared,
}

impl TupleWeights {
    /// `None` if the join is empty.
    pub(super) fn new<W: Word>(weights: &Weights, layout: &Layout<W>) -> Option<Self> {
        let (_, node, _) = layout.atoms().into_iter().find(|(atom, ..)| *atom == weights.atom)?;
        let column = node.variables.iter().position(|&variable| variable == weights.variable)?;
        Some(Self { weights: weights.clone(), codes: Arc::clone(node.index.shared_column(column)) })
    }

    /// By how many powers of two the factor may differ from 1.
    pub(super) fn width(&self) -> f64 {
        let factors = self.codes.iter().map(|&code| self.weights.by_code[code as usize]);
        let positive = factors.chain([self.weights.absent]).filter(|&factor| factor > 0.0);
        positive.fold(1.0, |widest: f64, factor| widest.max(factor).max(factor.recip())).log2()
    }
}

/// The weight of the row with these `picks`: the sum of some `terms`, each a product of factors.
pub(super) fn weight_of(picks: &[Pick], terms: &[Vec<TupleWeights>]) -> f64 {
    let factor = |TupleWeights { weights, codes }: &TupleWeights| match picks[weights.atom] {
        Pick::ABSENT => weights.absent,
        pick => weights.by_code[codes[pick.tuple as usize] as usize],
    };
    terms.iter().map(|factors| factors.iter().map(factor).product::<f64>()).sum()
}
