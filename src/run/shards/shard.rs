//! One shard's rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::partition::Partitions;
use crate::run::resources::StoredBatch;
use crate::spec::PhysicalJoin;

/// A join of some rows of each input. Each result of the whole join is in exactly one shard.
#[derive(Clone)]
pub(crate) struct Shard {
    pub number: usize,
    /// The number of this subshard, if the shard `number` was split again.
    pub subshard: usize,
    /// The rows of each scan of the shards' join. Shards that get the same rows share them.
    pub partitions: Vec<Arc<Vec<StoredBatch>>>,
}

impl Shard {
    /// The shards with the given numbers. `cell` tells which of an input's partitions a shard gets.
    pub(crate) fn all(
        partitions: Partitions,
        inputs: usize,
        numbers: impl Iterator<Item = usize>,
        cell: impl Fn(usize, usize) -> usize,
    ) -> Vec<Self> {
        let partitions: BTreeMap<_, _> =
            partitions.into_iter().map(|(id, partition)| (id, Arc::new(partition))).collect();
        let partition =
            |input, number| partitions.get(&(input, cell(input, number))).cloned().unwrap_or_default();
        numbers
            .map(|number| Self {
                number,
                subshard: 0,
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
