//! Splits a join into shards that are sampled apart, and merges their rows by arrival time.
//!
//! ```text
//!  inputs --route--> piles, in memory or spilled --> for each shard: index, draw --merge--> rows
//! ```
//!
//! Which shards there are depends on the inputs' rows and the number asked for, and on nothing else.
//! Memory only decides whether they are open at once or take turns.

mod filing;
mod grid;
mod merge;
mod route;
mod sample;
mod store;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use renum::{Workers, lock};

use super::Job;
use super::memory::Outcome;
use super::read::Size;
use crate::plan::Recipe;
use filing::{Filer, Piles, Splitter};
pub(crate) use grid::Grid;
pub(crate) use route::{route, split};
use sample::Sampling;
use store::{Piece, Store};

/// A shard with this many times the rows that its grid meant it to have is split again.
const OVERFULL: f64 = 3.0;
/// It must also have this many, since small shards are uneven by chance.
const OVERFULL_ROWS: usize = 4096;

fn is_overfull(rows: usize, planned: f64) -> bool {
    rows >= OVERFULL_ROWS && rows as f64 > OVERFULL * planned
}

/// An independent part of a join.
struct Shard {
    number: usize,
    /// Which part of that shard it is, if the shard was split again.
    part: usize,
    /// By scan of the shards' recipe. Shards that get the same rows share them.
    piles: Vec<Arc<Vec<Piece>>>,
}

impl Shard {
    /// The shards with the given numbers. `cell` tells which of an input's piles a shard gets.
    fn all(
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

    fn rows(&self) -> Vec<usize> {
        self.piles.iter().map(|pile| pile.iter().map(|piece| piece.rows).sum()).collect()
    }

    fn is_empty(&self) -> bool {
        self.piles.iter().any(|pile| pile.is_empty())
    }
}

/// Keeps all rows of a scan on one pile.
fn keeper() -> Splitter {
    Arc::new(|scan, batch| {
        let copies = split(batch, 1, std::iter::repeat_n(Some(0), batch.num_rows()))?;
        Ok(copies.into_iter().map(|(_, rows)| ((scan, 0), rows)).collect())
    })
}

/// Sends a scan's rows to their cells, once for each input that reads it.
fn router(recipe: &Arc<Recipe>, grid: &Grid, salt: u32) -> Splitter {
    let (recipe, grid) = (Arc::clone(recipe), grid.clone());
    Arc::new(move |scan, batch| {
        let mut parts = Vec::new();
        for input in (0..recipe.inputs.len()).filter(|&input| recipe.inputs[input].scan == scan) {
            let cells = route(&recipe, &grid, salt, input, batch)?;
            parts.extend(cells.into_iter().map(|(cell, rows)| ((input, cell), rows)));
        }
        Ok(parts)
    })
}

impl Job {
    pub(super) fn stream_shards(self, scans: Vec<Arc<dyn ExecutionPlan>>) -> SendableRecordBatchStream {
        let (schema, store) = (Arc::clone(&self.recipe.output.schema), Arc::new(Store::new(&self)));
        let (job, own_store) = (self.clone(), Arc::clone(&store));
        let read = async move {
            let sources = job.open(&scans)?;
            // The grid needs the inputs' sizes. If statistics do not tell, the rows wait until it is known.
            let is_known = lock(&job.sizes).iter().all(Size::is_known);
            let grid = is_known.then(|| job.grid());
            let splitter = grid.as_ref().map_or_else(keeper, |grid| router(&job.recipe, grid, 0));
            Ok((grid, Filer { job: &job, store: &own_store, splitter }.read(sources).await?))
        };
        self.pipeline(Arc::clone(&schema), read, move |job, (grid, mut piles), outlet, cancelled| {
            let workers = &job.workers(&job.budget, cancelled);
            let (is_routed, grid) = (grid.is_some(), grid.unwrap_or_else(|| job.grid()));
            if !is_routed {
                let filer = Filer { job, store: &store, splitter: router(&job.recipe, &grid, 0) };
                for ((scan, _), pieces) in std::mem::take(&mut piles) {
                    piles.append(&mut filer.refile(scan, pieces, workers)?);
                }
            }
            let shards =
                Shard::all(piles, job.recipe.inputs.len(), 0..grid.shards(), |input, n| grid.cell(input, n));
            Sampling::new(job, &store, cancelled).run(shards, &schema, outlet)
        })
    }

    fn grid(&self) -> Grid {
        Grid::new(&self.recipe, &self.input_rows(), self.recipe.options.shards.unwrap_or(1))
    }

    /// Whether a shard is still overfull after [`Self::balance`].
    pub(super) fn is_lopsided(&self) -> bool {
        let largest = || self.metrics.shards().largest_shard.number() as usize;
        self.recipe.options.is_sharded() && is_overfull(largest(), self.grid().load(&self.input_rows()))
    }

    /// Leaves out the shards that cannot have a result, and splits those that a repeated key has
    /// overfilled. `recipe` is that of a shard.
    fn balance(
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

#[cfg(feature = "cluster")]
impl Job {
    /// Samples shards whose rows were routed elsewhere. `splitter` tells each row's scan and shard,
    /// `sizes` are the rows of the whole scans if there are several shards, and `schema` is as [`merge::merge`] takes it.
    pub(crate) fn stream_routed(
        self,
        sources: Vec<super::read::Source>,
        sizes: &[usize],
        splitter: Splitter,
        schema: arrow::datatypes::SchemaRef,
    ) -> SendableRecordBatchStream {
        *lock(&self.sizes) =
            (0..self.recipe.scans.len()).map(|scan| Size::of(sizes.get(scan).copied())).collect();
        let store = Arc::new(Store::new(&self));
        let (job, own_store) = (self.clone(), Arc::clone(&store));
        let read = async move { Filer { job: &job, store: &own_store, splitter }.read(sources).await };
        self.pipeline(Arc::clone(&schema), read, move |job, piles, outlet, cancelled| {
            let numbers: std::collections::BTreeSet<usize> = piles.keys().map(|&(_, shard)| shard).collect();
            let shards = Shard::all(piles, job.recipe.scans.len(), numbers.into_iter(), |_, shard| shard);
            Sampling::new(job, &store, cancelled).run(shards, &schema, outlet)
        })
    }
}
