//! One shard's rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::partition::{PartitionId, Partitions};
use crate::run::resources::StoredBatch;
use crate::spec::PhysicalJoin;

/// A join of some rows of each input. Each result of the whole join is in exactly one shard.
#[derive(Clone)]
pub(crate) struct Shard {
    pub number: usize,
    /// The number of this subshard, if the shard `number` was split again.
    pub subshard: usize,
    /// The input whose outer link is an inner one here, since another subshard gives the rows that have no match.
    pub matched: Option<usize>,
    /// The rows of each scan of the shards' join. Shards that get the same rows share them.
    pub partitions: Vec<Arc<Vec<StoredBatch>>>,
}

impl Shard {
    /// The shards with the given numbers. `partition_of` tells which partition of an input a shard gets.
    pub(crate) fn all(
        partitions: Partitions,
        inputs: usize,
        numbers: impl Iterator<Item = usize>,
        partition_of: impl Fn(usize, usize) -> PartitionId,
    ) -> Vec<Self> {
        let partitions: BTreeMap<_, _> =
            partitions.into_iter().map(|(id, partition)| (id, Arc::new(partition))).collect();
        let partition =
            |input, number| partitions.get(&partition_of(input, number)).cloned().unwrap_or_default();
        numbers
            .map(|number| Self {
                number,
                subshard: 0,
                matched: None,
                partitions: (0..inputs).map(|input| partition(input, number)).collect(),
            })
            .collect()
    }

    pub(crate) fn rows(&self) -> Vec<usize> {
        self.partitions.iter().map(|partition| partition.iter().map(|piece| piece.rows).sum()).collect()
    }

    /// Whether an input that every result of `join` needs has no rows.
    pub(crate) fn is_empty(&self, join: &PhysicalJoin) -> bool {
        self.partitions
            .iter()
            .enumerate()
            .any(|(input, partition)| partition.is_empty() && join.is_required(input))
    }
}
