//! Makes shards of the partitions, and splits a shard again if it has too many rows.

use std::borrow::Borrow;
use std::cmp::Reverse;
use std::sync::Arc;

use renum::Workers;

use super::grid::Grid;
use super::hub::Hub;
use super::partition::{PartitionBy, PartitionId, Partitioner, Partitions};
use super::route::Router;
use super::shard::Shard;
use crate::costs::order::{OVERFULL_SHARD_FACTOR, OVERFULL_SHARD_LEAST_ROWS, SUBSHARD_LOAD_FACTOR};
use crate::run::read::ScanSizes;
use crate::run::resources::{RunResult, ShardMetrics, StoredBatch};
use crate::spec::{MAX_SHARDS, PhysicalJoin};

pub(crate) fn is_overfull(rows: usize, planned: f64) -> bool {
    rows >= OVERFULL_SHARD_LEAST_ROWS && rows as f64 > OVERFULL_SHARD_FACTOR * planned
}

pub(crate) struct Splitter<'a> {
    pub join: &'a Arc<PhysicalJoin>,
    pub sizes: &'a ScanSizes,
    pub partitioner: &'a Partitioner,
    pub metrics: &'a ShardMetrics,
    pub workers: &'a Workers,
}

impl Splitter<'_> {
    /// The shards that can have a result, from `partitions` that were made by `partition_by`.
    pub(crate) fn shards(&self, partitions: Partitions, partition_by: &PartitionBy) -> RunResult<Vec<Shard>> {
        let rows = self.sizes.input_rows(self.join);
        let router = Router::new(self.join, &rows);
        let shards = match partition_by {
            PartitionBy::Cell(_) | PartitionBy::Part(_) => shards_of(partitions, &router),
            PartitionBy::Scan => {
                self.route(partitions.into_iter().map(|((scan, _), partition)| (scan, partition)), &router)?
            }
            #[cfg(feature = "cluster")]
            PartitionBy::ShardColumn { .. } => {
                let numbers: std::collections::BTreeSet<usize> =
                    partitions.keys().map(|&(_, shard)| shard).collect();
                Shard::all(partitions, self.join.scans.len(), numbers.into_iter(), |scan, shard| {
                    (scan, shard)
                })
            }
        };
        self.balance(shards, &router.grid, router.grid.load(&rows))
    }

    /// The shards of the router's grid, from the stored rows of each scan.
    fn route<P: Borrow<StoredBatch> + Send>(
        &self,
        scans: impl Iterator<Item = (usize, Vec<P>)>,
        router: &Router,
    ) -> RunResult<Vec<Shard>> {
        let partition_by = PartitionBy::Cell(router.clone());
        let mut partitions = Partitions::new();
        for (scan, pieces) in scans {
            partitions.append(&mut self.partitioner.repartition(
                scan,
                pieces,
                &partition_by,
                self.workers,
            )?);
        }
        Ok(shards_of(partitions, router))
    }

    /// Splits the shards that a repeated key has given far more than the `planned` rows.
    fn balance(&self, shards: Vec<Shard>, grid: &Grid, planned: f64) -> RunResult<Vec<Shard>> {
        let mut balanced = Vec::new();
        for shard in shards {
            let rows: usize = shard.rows().iter().sum();
            self.metrics.rows_shuffled.raise_by(rows as u128);
            if !shard.is_empty(self.join) && is_overfull(rows, planned) && grid.shards() > 1 {
                for part in self.split_hubs(shard, grid.shards(), planned)? {
                    balanced.extend(self.split_by_rows(part, grid.shards(), planned)?);
                }
            } else {
                balanced.push(shard);
            }
        }
        balanced.retain(|shard| !shard.is_empty(self.join));
        let largest = balanced.iter().map(|shard| shard.rows().iter().sum::<usize>()).max();
        self.metrics.largest_shard.raise_to(largest.unwrap_or(0) as u128);
        Ok(balanced)
    }

    /// The parts of `shard`, of which there are at `most` so many, if the other side of a link has far more than the `planned` rows.
    fn split_hubs(&self, mut shard: Shard, most: usize, planned: f64) -> RunResult<Vec<Shard>> {
        let (rows, mut later) = (shard.rows(), (0, Vec::new()));
        let mut inputs: Vec<usize> = (0..rows.len()).filter(|&input| rows[input] as f64 > planned).collect();
        inputs.sort_by_key(|&input| Reverse(rows[input]));
        for input in inputs {
            let parts = most.min((rows[input] as f64 / planned).ceil() as usize);
            let hub = Hub::of(self.join, input, parts, self.workers.lease(0)?);
            // Only one link can be an inner one in some parts.
            let Some(mut hub) = hub.filter(|hub| hub.parts == 1 || later.1.is_empty()) else { continue };
            let pieces: Vec<&StoredBatch> = shard.partitions[input].iter().collect();
            for piece in &pieces {
                self.workers.check()?;
                hub.see(&self.partitioner.store.get(piece)?)?;
            }
            let mut parts = self.partitioner.repartition(
                input,
                pieces,
                &PartitionBy::Part(Arc::new(hub)),
                self.workers,
            )?;
            shard.partitions[input] = Arc::new(parts.remove(&(input, 0)).unwrap_or_default());
            if !parts.is_empty() {
                later = (input, parts.into_iter().collect());
            }
        }
        let (input, parts) = later;
        let inner = |((_, part), rows): (PartitionId, Vec<StoredBatch>)| {
            let mut partitions = shard.partitions.clone();
            partitions[input] = Arc::new(rows);
            Shard { subshard: part * MAX_SHARDS, matched: Some(input), partitions, ..shard }
        };
        let parts: Vec<Shard> = parts.into_iter().map(inner).collect();
        Ok([shard].into_iter().chain(parts).collect())
    }

    /// The fewest subshards of `shard` that have about the `planned` rows each, or else the `most` that are allowed.
    /// The other side of an outer, semi or anti join is copied to each, and does not count.
    fn split_by_rows(&self, shard: Shard, most: usize, planned: f64) -> RunResult<Vec<Shard>> {
        let join = Arc::new(self.join.by_shard());
        let rows = shard.rows();
        let copied: usize =
            (0..rows.len()).filter(|&input| !join.is_required(input)).map(|input| rows[input]).sum();
        let mut grids = (0..=most.ilog2()).map(|power| Grid::by_rows(&join, &rows, 1 << power));
        let grid = grids.find(|grid| grid.load(&rows) - copied as f64 <= SUBSHARD_LOAD_FACTOR * planned);
        let grid = grid.unwrap_or_else(|| Grid::by_rows(&join, &rows, most));
        if grid.shards() == 1 {
            return Ok(vec![shard]);
        }
        let scans = shard.partitions.iter().map(|partition| partition.iter().collect::<Vec<_>>()).enumerate();
        let subshards = self.route(scans, &Router { join, grid, salt: 1 })?;
        Ok(subshards
            .into_iter()
            .map(|subshard| Shard {
                number: shard.number,
                subshard: shard.subshard + subshard.number,
                matched: shard.matched,
                ..subshard
            })
            .collect())
    }
}

/// The shards of the router's grid, from the partitions of its cells.
fn shards_of(partitions: Partitions, router: &Router) -> Vec<Shard> {
    Shard::all(partitions, router.join.inputs.len(), 0..router.grid.shards(), |input, shard| {
        router.cell_of(input, shard)
    })
}
