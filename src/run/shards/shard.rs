//! One shard's rows, and a second split for a shard that has too many.

use std::collections::BTreeMap;
use std::sync::Arc;

use renum::Workers;

use super::filing::{Filer, Piles};
use super::store::{Piece, Store};
use super::{Grid, router};
use crate::run::Job;
use crate::run::memory::Outcome;
use crate::spec::Recipe;

/// A shard with this many times the rows that its grid meant it to have is split again.
const OVERFULL: f64 = 3.0;
/// It must also have this many, since small shards are uneven by chance.
const OVERFULL_ROWS: usize = 4096;

fn is_overfull(rows: usize, planned: f64) -> bool {
    rows >= OVERFULL_ROWS && rows as f64 > OVERFULL * planned
}

/// An independent part of a join.
pub(super) struct Shard {
    pub number: usize,
    /// Which part of that shard it is, if the shard was split again.
    pub part: usize,
    /// By scan of the shards' recipe. Shards that get the same rows share them.
    pub piles: Vec<Arc<Vec<Piece>>>,
}

impl Shard {
    /// The shards with the given numbers. `cell` tells which of an input's piles a shard gets.
    pub(super) fn all(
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

    pub(super) fn rows(&self) -> Vec<usize> {
        self.piles.iter().map(|pile| pile.iter().map(|piece| piece.rows).sum()).collect()
    }

    fn is_empty(&self) -> bool {
        self.piles.iter().any(|pile| pile.is_empty())
    }
}

impl Job {
    /// Whether a shard is still overfull after [`Self::balance`].
    pub(in crate::run) fn is_lopsided(&self) -> bool {
        let largest = || self.metrics.shards().largest_shard.number() as usize;
        self.recipe.options.is_sharded() && is_overfull(largest(), self.grid().load(&self.input_rows()))
    }

    /// Leaves out the shards that cannot have a result, and splits those that a repeated key has
    /// overfilled. `recipe` is that of a shard.
    pub(super) fn balance(
        &self,
        shards: Vec<Shard>,
        recipe: &Arc<Recipe>,
        store: &Arc<Store>,
        workers: &Workers,
    ) -> Outcome<Vec<Shard>> {
        let (grid, metrics) = (self.grid(), self.metrics.shards());
        let (planned, mut balanced) = (grid.load(&self.input_rows()), Vec::new());
        for shard in shards {
            let rows = shard.rows();
            let total: usize = rows.iter().sum();
            metrics.rows_shuffled.raise_by(total as u128);
            if shard.is_empty() || !is_overfull(total, planned) || grid.shards() == 1 {
                balanced.push(shard);
                continue;
            }
            let grids = (1..=grid.shards().ilog2()).map(|power| Grid::by_rows(recipe, &rows, 1 << power));
            let fine = grids.into_iter().find(|fine| fine.load(&rows) <= 1.5 * planned);
            let fine = fine.unwrap_or_else(|| Grid::by_rows(recipe, &rows, grid.shards()));
            let (filer, mut piles) =
                (Filer { job: self, store, splitter: router(recipe, &fine, 1) }, Piles::new());
            for (input, pile) in shard.piles.iter().enumerate() {
                piles.append(&mut filer.refile(input, pile.iter().collect(), workers)?);
            }
            let parts = Shard::all(piles, rows.len(), 0..fine.shards(), |input, part| fine.cell(input, part));
            balanced.extend(parts.into_iter().map(|own| Shard {
                number: shard.number,
                part: own.number,
                ..own
            }));
        }
        balanced.retain(|shard| !shard.is_empty());
        let largest = balanced.iter().map(|shard| shard.rows().iter().sum::<usize>()).max();
        metrics.largest_shard.raise_to(largest.unwrap_or(0) as u128);
        Ok(balanced)
    }
}
