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
mod shard;
mod store;

use std::sync::Arc;

use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use renum::lock;

use super::Job;
use super::read::Size;
use crate::spec::Recipe;
use filing::{Filer, Splitter};
pub(crate) use grid::Grid;
pub(crate) use route::{route, split};
use sample::Sampling;
use shard::Shard;
use store::Store;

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
}

#[cfg(feature = "cluster")]
impl Job {
    /// Samples shards whose rows were routed elsewhere. `splitter` tells each row's scan and shard,
    /// `sizes` are the rows of the whole scans if there are several shards, and
    /// `schema` is as [`merge::merge`] takes it.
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
