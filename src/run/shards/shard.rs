//! One shard's rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::dealer::Piles;
use crate::run::resources::Piece;

/// An independent part of a join.
pub(crate) struct Shard {
    pub number: usize,
    /// Which part of that shard it is, if the shard was split again.
    pub part: usize,
    /// By scan of the shards' recipe. Shards that get the same rows share them.
    pub piles: Vec<Arc<Vec<Piece>>>,
}

impl Shard {
    /// The shards with the given numbers. `cell` tells which of an input's piles a shard gets.
    pub(crate) fn all(
        piles: Piles,
        inputs: usize,
        numbers: impl Iterator<Item = usize>,
        cell: impl Fn(usize, usize) -> usize,
    ) -> Vec<Self> {
        let piles: BTreeMap<_, _> =
            piles.into_iter().map(|(address, pile)| (address, Arc::new(pile))).collect();
        let pile = |input, number| piles.get(&(input, cell(input, number))).cloned().unwrap_or_default();
        numbers
            .map(|number| Self {
                number,
                part: 0,
                piles: (0..inputs).map(|input| pile(input, number)).collect(),
            })
            .collect()
    }

    pub(crate) fn rows(&self) -> Vec<usize> {
        self.piles.iter().map(|pile| pile.iter().map(|piece| piece.rows).sum()).collect()
    }

    /// Whether an input has no rows, so that the shard has no result.
    pub(crate) fn is_empty(&self) -> bool {
        self.piles.iter().any(|pile| pile.is_empty())
    }
}
