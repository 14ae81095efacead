//! Draws from shards: all at once if they fit in memory, and otherwise one after another.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::prelude::SessionConfig;
use renum::{Count, Lease, Workers};

use super::needs::MemoryNeeds;
use super::shard::Shard;
use crate::run::draw::count::{NO_ROWS, add_counts, count};
use crate::run::draw::merge::{Run, arrivals, merge};
use crate::run::draw::{Demand, Drawer, Source, seed_for_rows};
use crate::run::encode::IndexedJoin;
use crate::run::gather::Gatherer;
use crate::run::index::Indexer;
use crate::run::read::LoadedScan;
use crate::run::resources::{DrawMetrics, Outcome, Outlet, Piece, PoolBudget, Store};
use crate::spec::Recipe;
use crate::support::batch::{copied_size, split};
use crate::support::fingerprint::mix;

/// The rows that a merge of stored runs should hold at a time.
const MERGE_ROWS: usize = 1 << 15;

/// The last shard's piles that later shards need too, in memory. The next one often does.
type SharedPiles = Vec<(Arc<Vec<Piece>>, Arc<LoadedScan>)>;

pub(crate) struct ShardSampler<'a> {
    /// That of one shard, with arrival times in its last column.
    pub recipe: &'a Recipe,
    pub seed: u64,
    pub config: &'a SessionConfig,
    pub store: &'a Store,
    pub budget: &'a Arc<PoolBudget>,
    pub indexer: Indexer<'a>,
    pub metrics: &'a DrawMetrics,
    pub workers: &'a Workers,
}

/// A shard that can be drawn from.
struct OpenShard {
    number: usize,
    seed: u64,
    scans: Vec<Arc<LoadedScan>>,
    join: Arc<IndexedJoin>,
}

impl ShardSampler<'_> {
    pub(crate) fn count(&self, shards: Vec<Shard>) -> Outcome<Count> {
        let mut shared = SharedPiles::new();
        let mut total = NO_ROWS;
        for shard in shards {
            let OpenShard { seed, join, .. } = self.open(shard, &mut shared)?;
            total = add_counts(
                total,
                count(&join, seed, self.recipe.options.error, self.metrics, self.workers)?,
            )?;
        }
        Ok(total)
    }

    /// Sends the rows of all `shards` in the order of their arrival, as [`merge`] does.
    pub(crate) fn draw(
        &self,
        shards: Vec<Shard>,
        demand: Demand,
        needs: &MemoryNeeds,
        schema: &SchemaRef,
        outlet: &Outlet,
    ) -> Outcome<()> {
        let rows: Vec<Vec<usize>> = shards.iter().map(Shard::rows).collect();
        let totals = self.recipe.inputs.iter().map(|input| rows.iter().map(|rows| rows[input.scan]).sum());
        match demand.fetch.or(self.recipe.is_bounded().then_some(usize::MAX)) {
            Some(0) => Ok(()),
            Some(fetch) if !needs.fit(shards.len(), totals) => {
                merge(self.in_turn(shards, fetch, demand)?, demand, schema, outlet, self.workers)
            }
            _ => self.at_once(shards, demand, schema, outlet),
        }
    }

    fn open(&self, shard: Shard, shared: &mut SharedPiles) -> Outcome<OpenShard> {
        // The only shard of a join that is not split has the join's own seed.
        let seed = if self.recipe.options.is_sharded() {
            mix(mix(self.seed).wrapping_add((shard.part as u64) << 32 | shard.number as u64))
        } else {
            self.seed
        };
        shared.retain(|(pile, _)| shard.piles.iter().any(|own| Arc::ptr_eq(own, pile)));
        let mut scans = Vec::new();
        for pile in shard.piles {
            if let Some((_, known)) = shared.iter().find(|(other, _)| Arc::ptr_eq(other, &pile)) {
                scans.push(Arc::clone(known));
                continue;
            }
            let scan =
                LoadedScan::from_pieces(&pile, |piece| self.store.get(piece), self.budget, self.workers)?;
            if Arc::strong_count(&pile) > 1 {
                shared.push((pile, Arc::clone(&scan)));
            }
            scans.push(scan);
        }
        let seed = seed_for_rows(seed, self.recipe, &scans, self.workers)?;
        Ok(OpenShard { number: shard.number, seed, join: self.indexer.index(&scans)?, scans })
    }

    /// Takes the shard's scans.
    fn drawer<'s>(&'s self, shard: &'s mut OpenShard, demand: Demand) -> Outcome<Drawer<'s>> {
        let gatherer = Gatherer::new(self.recipe, &shard.join, std::mem::take(&mut shard.scans), None);
        let source = Source {
            recipe: self.recipe,
            join: &shard.join,
            seed: shard.seed,
            sifter: None,
            config: Some(self.config),
        };
        Drawer::new(source, gatherer, demand, self.metrics, self.workers)
    }

    fn at_once(
        &self,
        shards: Vec<Shard>,
        demand: Demand,
        schema: &SchemaRef,
        outlet: &Outlet,
    ) -> Outcome<()> {
        let share = Demand { suppliers: shards.len().max(1), sharers: shards.len().max(1), ..demand };
        let mut shared = SharedPiles::new();
        let mut open =
            shards.into_iter().map(|shard| self.open(shard, &mut shared)).collect::<Outcome<Vec<_>>>()?;
        drop(shared);
        let mut runs = Vec::new();
        for shard in &mut open {
            let number = shard.number;
            let mut drawer = self.drawer(shard, share)?;
            runs.push(Run::new(number, move || drawer.next(self.workers)));
        }
        merge(runs, demand, schema, outlet, self.workers)
    }

    /// Each shard is drawn from only until its rows come later than `fetch` others have.
    fn in_turn(&self, shards: Vec<Shard>, fetch: usize, demand: Demand) -> Outcome<Vec<Run<'_>>> {
        let piece_rows = (MERGE_ROWS / shards.len().max(1)).max(16);
        let mut earliest = EarliestTimes { times: Vec::new(), fetch, lease: self.workers.lease(0)? };
        let mut shared = SharedPiles::new();
        let mut runs = Vec::new();
        for (done, shard) in shards.into_iter().enumerate() {
            let share = Demand { suppliers: done + 1, deadline: earliest.deadline(), ..demand };
            let mut shard = self.open(shard, &mut shared)?;
            let number = shard.number;
            let mut drawer = self.drawer(&mut shard, share)?;
            let mut pieces = Vec::new();
            while let Some((batches, _lease)) = drawer.next(self.workers)? {
                for batch in batches {
                    earliest.add(&arrivals(&batch));
                    self.keep(&batch, piece_rows, &mut pieces)?;
                }
            }
            runs.push(self.stored_run(number, pieces));
        }
        Ok(runs)
    }

    /// Stores copies of rows, which do not keep their shard's inputs alive.
    fn keep(&self, batch: &RecordBatch, piece_rows: usize, pieces: &mut Vec<Piece>) -> Outcome<()> {
        let groups = (0..batch.num_rows()).map(|row| Some(row / piece_rows));
        for (_, rows) in split(batch, batch.num_rows().div_ceil(piece_rows), groups)? {
            pieces.push(self.store.put(rows)?);
        }
        Ok(())
    }

    fn stored_run(&self, shard: usize, pieces: Vec<Piece>) -> Run<'_> {
        let mut pieces = pieces.into_iter();
        Run::new(shard, move || {
            let Some(batch) = pieces.next().map(|piece| self.store.get(&piece)).transpose()? else {
                return Ok(None);
            };
            let lease = self.workers.lease(copied_size(&batch))?;
            Ok(Some((vec![batch], lease)))
        })
    }
}

/// The arrival times that may be among the first `fetch`.
struct EarliestTimes {
    times: Vec<f64>,
    fetch: usize,
    lease: Lease,
}

impl EarliestTimes {
    /// Times for which there is no room are forgotten. The deadline is then later, which costs only draws.
    fn add(&mut self, times: &[f64]) {
        let has_limit = self.fetch < usize::MAX;
        if has_limit && self.lease.resize(2 * size_of::<f64>() * (self.times.len() + times.len())).is_ok() {
            self.times.extend_from_slice(times);
        }
    }

    /// The time by which `fetch` rows have arrived.
    fn deadline(&mut self) -> f64 {
        if self.times.len() < self.fetch {
            return f64::INFINITY;
        }
        let deadline = *self.times.select_nth_unstable_by(self.fetch - 1, f64::total_cmp).1;
        self.times.truncate(self.fetch);
        deadline
    }
}
