//! Guesses the memory that shards need.

use std::sync::Arc;

use crate::run::read::ScanSizes;
use crate::spec::Recipe;

/// What indexing takes at its peak for each row, and for each key of a row. A shard's keys are far
/// apart, so they mostly need a dictionary.
const ROW_BYTES: usize = 16;
const KEY_BYTES: usize = 32;
/// What an open shard takes whatever its size, for its rows on their way out.
const SHARD_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub(crate) struct MemoryNeeds {
    pub recipe: Arc<Recipe>,
    pub sizes: Arc<ScanSizes>,
    /// The size of the pool.
    pub limit: Option<usize>,
}

impl MemoryNeeds {
    /// Whether so many `rows` of each input, in so many open `shards`, leave half of the pool free.
    pub(crate) fn fit(&self, shards: usize, rows: impl Iterator<Item = usize>) -> bool {
        let mut bytes = (shards * SHARD_BYTES) as f64;
        for (input, rows) in self.recipe.inputs.iter().zip(rows) {
            let row_bytes = self.sizes.row_bytes(input.scan) + ROW_BYTES + KEY_BYTES * input.keys.len();
            bytes += rows as f64 * row_bytes as f64;
        }
        self.limit.is_none_or(|limit| bytes <= limit as f64 / 2.0)
    }
}
