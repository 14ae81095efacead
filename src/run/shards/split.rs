//! Makes shards of the piles, and splits a shard again if it has too many rows.

use std::borrow::Borrow;
use std::sync::Arc;

use renum::Workers;

use super::dealer::{Dealer, Dealing, Piles};
use super::grid::Grid;
use super::route::Router;
use super::shard::Shard;
use crate::run::read::ScanSizes;
use crate::run::resources::{Outcome, Piece, ShardMetrics};
use crate::spec::Recipe;

/// A shard with this many times the rows that its grid meant it to have is split again.
const OVERFULL: f64 = 3.0;
/// It must also have this many, since small shards are uneven by chance.
const OVERFULL_ROWS: usize = 4096;

pub(crate) fn is_overfull(rows: usize, planned: f64) -> bool {
    rows >= OVERFULL_ROWS && rows as f64 > OVERFULL * planned
}

pub(crate) struct Splitter<'a> {
    pub recipe: &'a Arc<Recipe>,
    pub sizes: &'a ScanSizes,
    pub dealer: &'a Dealer,
    pub metrics: &'a ShardMetrics,
    pub workers: &'a Workers,
}

impl Splitter<'_> {
    /// The shards that can have a result, from `piles` that were made by `dealing`.
    pub(crate) fn shards(&self, piles: Piles, dealing: &Dealing) -> Outcome<Vec<Shard>> {
        let rows = self.sizes.input_rows(self.recipe);
        let router = Router::new(self.recipe, &rows);
        let shards = match dealing {
            Dealing::ByCell(_) => shards_of(piles, &router),
            Dealing::OnePile => {
                self.route(piles.into_iter().map(|((scan, _), pile)| (scan, pile)), &router)?
            }
            #[cfg(feature = "cluster")]
            Dealing::ByMark { .. } => {
                let numbers: std::collections::BTreeSet<usize> =
                    piles.keys().map(|&(_, shard)| shard).collect();
                Shard::all(piles, self.recipe.scans.len(), numbers.into_iter(), |_, shard| shard)
            }
        };
        self.balance(shards, &router.grid, router.grid.load(&rows))
    }

    /// The shards of the router's grid, from the stored rows of each scan.
    fn route<P: Borrow<Piece> + Send>(
        &self,
        scans: impl Iterator<Item = (usize, Vec<P>)>,
        router: &Router,
    ) -> Outcome<Vec<Shard>> {
        let dealing = Dealing::ByCell(router.clone());
        let mut piles = Piles::new();
        for (scan, pieces) in scans {
            piles.append(&mut self.dealer.deal_again(scan, pieces, &dealing, self.workers)?);
        }
        Ok(shards_of(piles, router))
    }

    /// Splits the shards that a repeated key has given far more than the `planned` rows.
    fn balance(&self, shards: Vec<Shard>, grid: &Grid, planned: f64) -> Outcome<Vec<Shard>> {
        let mut balanced = Vec::new();
        for shard in shards {
            let rows: usize = shard.rows().iter().sum();
            self.metrics.rows_shuffled.raise_by(rows as u128);
            if !shard.is_empty() && is_overfull(rows, planned) && grid.shards() > 1 {
                balanced.extend(self.split_by_rows(&shard, grid.shards(), planned)?);
            } else {
                balanced.push(shard);
            }
        }
        balanced.retain(|shard| !shard.is_empty());
        let largest = balanced.iter().map(|shard| shard.rows().iter().sum::<usize>()).max();
        self.metrics.largest_shard.raise_to(largest.unwrap_or(0) as u128);
        Ok(balanced)
    }

    /// The fewest parts of `shard` that have about the `planned` rows each, or else the `most` parts.
    fn split_by_rows(&self, shard: &Shard, most: usize, planned: f64) -> Outcome<Vec<Shard>> {
        let recipe = Arc::new(self.recipe.by_shard());
        let rows = shard.rows();
        let mut grids = (1..=most.ilog2()).map(|power| Grid::by_rows(&recipe, &rows, 1 << power));
        let grid = grids.find(|grid| grid.load(&rows) <= 1.5 * planned);
        let grid = grid.unwrap_or_else(|| Grid::by_rows(&recipe, &rows, most));
        let scans = shard.piles.iter().map(|pile| pile.iter().collect::<Vec<_>>()).enumerate();
        let parts = self.route(scans, &Router { recipe, grid, salt: 1 })?;
        Ok(parts.into_iter().map(|part| Shard { number: shard.number, part: part.number, ..part }).collect())
    }
}

/// The shards of the router's grid, from the piles of its cells.
fn shards_of(piles: Piles, Router { recipe, grid, .. }: &Router) -> Vec<Shard> {
    Shard::all(piles, recipe.inputs.len(), 0..grid.shards(), |input, shard| grid.cell(input, shard))
}
