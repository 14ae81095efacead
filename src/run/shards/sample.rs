//! Draws from shards: all at once if they fit in memory, and otherwise one after another.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use renum::{Count, Lease};

use super::needs::MemoryNeeds;
use super::shard::Shard;
use crate::run::draw::Demand;
use crate::run::draw::count::{NO_ROWS, add_counts};
use crate::run::draw::merge::{Run, arrivals, merge};
use crate::run::pipeline::{OpenJoin, Pipeline};
use crate::run::read::LoadedScan;
use crate::run::resources::{Outlet, RunResult, SpillStore, StoredBatch};
use crate::support::batch::{copied_size, split};
use crate::support::fingerprint::mix;

/// The rows that a merge of stored runs should hold at a time.
const MERGE_ROWS: usize = 1 << 15;

/// The last shard's partitions that later shards need too, in memory. The next one often does.
type SharedPartitions = Vec<(Arc<Vec<StoredBatch>>, Arc<LoadedScan>)>;

pub(crate) struct ShardSampler<'a> {
    /// What each shard runs. Its join has a scan for each input, and arrival times in its last column.
    pub pipeline: &'a Pipeline<'a>,
    pub seed: u64,
    pub store: &'a SpillStore,
}

impl ShardSampler<'_> {
    pub(crate) fn count(&self, shards: Vec<Shard>, demand: Demand) -> RunResult<Count> {
        let mut shared = SharedPartitions::new();
        let mut total = NO_ROWS;
        for shard in shards {
            total = add_counts(total, self.pipeline.count(self.open(shard, &mut shared, demand)?)?)?;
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
    ) -> RunResult<()> {
        let rows: Vec<Vec<usize>> = shards.iter().map(Shard::rows).collect();
        let totals =
            self.pipeline.join.inputs.iter().map(|input| rows.iter().map(|rows| rows[input.scan]).sum());
        match demand.fetch.or(self.pipeline.join.is_bounded().then_some(usize::MAX)) {
            Some(0) => Ok(()),
            Some(fetch) if !needs.fit(shards.len(), totals) => {
                merge(self.in_turn(shards, fetch, demand)?, demand, schema, outlet, &self.pipeline.workers)
            }
            _ => self.at_once(shards, demand, schema, outlet),
        }
    }

    fn open(&self, shard: Shard, shared: &mut SharedPartitions, demand: Demand) -> RunResult<OpenJoin> {
        let Pipeline { join, resources, workers, .. } = self.pipeline;
        // The only shard of a join that is not split has the join's own seed.
        let seed = if join.options.is_sharded() {
            mix(mix(self.seed).wrapping_add((shard.subshard as u64) << 32 | shard.number as u64))
        } else {
            self.seed
        };
        shared.retain(|(partition, _)| shard.partitions.iter().any(|needed| Arc::ptr_eq(needed, partition)));
        let mut scans = Vec::new();
        for partition in shard.partitions {
            if let Some((_, known)) = shared.iter().find(|(other, _)| Arc::ptr_eq(other, &partition)) {
                scans.push(Arc::clone(known));
                continue;
            }
            let scan = LoadedScan::from_pieces(
                &partition,
                |piece| self.store.get(piece),
                &resources.budgets.working,
                workers,
            )?;
            if Arc::strong_count(&partition) > 1 {
                shared.push((partition, Arc::clone(&scan)));
            }
            scans.push(scan);
        }
        self.pipeline.open(scans, seed, demand)
    }

    fn at_once(
        &self,
        shards: Vec<Shard>,
        demand: Demand,
        schema: &SchemaRef,
        outlet: &Outlet,
    ) -> RunResult<()> {
        let shard_demand =
            Demand { contributors: shards.len().max(1), open_cursors: shards.len().max(1), ..demand };
        let mut shared = SharedPartitions::new();
        let open = |shard: Shard| Ok((shard.number, self.open(shard, &mut shared, shard_demand)?));
        let mut open = shards.into_iter().map(open).collect::<RunResult<Vec<_>>>()?;
        drop(shared);
        let mut runs = Vec::new();
        for (number, shard) in &mut open {
            let mut cursor = self.pipeline.cursor(shard, shard_demand)?;
            runs.push(Run::new(*number, move || cursor.next(&self.pipeline.workers)));
        }
        merge(runs, demand, schema, outlet, &self.pipeline.workers)
    }

    /// Draws from one shard after another, each only until its rows come later than `fetch` others have.
    fn in_turn(&self, shards: Vec<Shard>, fetch: usize, demand: Demand) -> RunResult<Vec<Run<'_>>> {
        let piece_rows = (MERGE_ROWS / shards.len().max(1)).max(16);
        let mut earliest = EarliestTimes { times: Vec::new(), fetch, lease: self.pipeline.workers.lease(0)? };
        let mut shared = SharedPartitions::new();
        let mut runs = Vec::new();
        for (done, shard) in shards.into_iter().enumerate() {
            let shard_demand = Demand { contributors: done + 1, deadline: earliest.deadline(), ..demand };
            let number = shard.number;
            let mut shard = self.open(shard, &mut shared, shard_demand)?;
            let mut cursor = self.pipeline.cursor(&mut shard, shard_demand)?;
            let mut pieces = Vec::new();
            while let Some((batches, _lease)) = cursor.next(&self.pipeline.workers)? {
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
    fn keep(&self, batch: &RecordBatch, piece_rows: usize, pieces: &mut Vec<StoredBatch>) -> RunResult<()> {
        let groups = (0..batch.num_rows()).map(|row| Some(row / piece_rows));
        for (_, rows) in split(batch, batch.num_rows().div_ceil(piece_rows), groups)? {
            pieces.push(self.store.put(rows)?);
        }
        Ok(())
    }

    fn stored_run(&self, shard: usize, pieces: Vec<StoredBatch>) -> Run<'_> {
        let mut pieces = pieces.into_iter();
        Run::new(shard, move || {
            let Some(batch) = pieces.next().map(|piece| self.store.get(&piece)).transpose()? else {
                return Ok(None);
            };
            let lease = self.pipeline.workers.lease(copied_size(&batch))?;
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
