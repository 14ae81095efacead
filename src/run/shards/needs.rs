//! Guesses the memory that shards need.

use std::sync::Arc;

use crate::costs::time::{OPEN_SHARD_BYTES, SHARD_BYTES_PER_KEY, SHARD_BYTES_PER_ROW};
use crate::run::read::ScanSizes;
use crate::spec::PhysicalJoin;

#[derive(Clone)]
pub(crate) struct MemoryNeeds {
    pub join: Arc<PhysicalJoin>,
    pub sizes: Arc<ScanSizes>,
    /// The size of the pool.
    pub limit: Option<usize>,
}

impl MemoryNeeds {
    /// Whether so many `rows` of each input, in so many open `shards`, leave half of the join's share of the pool free.
    pub(crate) fn fit(&self, shards: usize, rows: impl Iterator<Item = usize>) -> bool {
        let mut bytes = (shards * OPEN_SHARD_BYTES) as f64;
        for (input, rows) in self.join.inputs.iter().zip(rows) {
            let row_bytes = self.sizes.row_bytes(input.scan)
                + SHARD_BYTES_PER_ROW
                + SHARD_BYTES_PER_KEY * input.keys.len();
            bytes += rows as f64 * row_bytes as f64;
        }
        self.limit.is_none_or(|limit| bytes <= (limit / self.join.branches) as f64 / 2.0)
    }
}
