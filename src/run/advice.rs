//! Guesses the memory that a join needs, and from that how many shards would fit.

use datafusion::common::{human_readable_size, resources_datafusion_err};
use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::MemoryLimit;
use renum::lock;

use super::Job;
use super::memory::Stop;
use super::shards::Grid;
use crate::spec::MAX_SHARDS;

/// What indexing takes at its peak for each row, and for each key of a row. A shard's keys are far
/// apart, so they mostly need a dictionary.
const ROW_BYTES: usize = 16;
const KEY_BYTES: usize = 32;
/// What an open shard takes whatever its size, for its rows on their way out.
const SHARD_BYTES: usize = 256 << 10;
/// Below this limit, buffers matter more than inputs do.
const LEAST_LIMIT: usize = 1 << 20;

impl Job {
    pub(super) fn memory_limit(&self) -> Option<usize> {
        match self.context.memory_pool().memory_limit() {
            MemoryLimit::Finite(bytes) => Some(bytes),
            MemoryLimit::Infinite | MemoryLimit::Unknown => None,
        }
    }

    /// The rows of each input, as far as they are known.
    pub(super) fn input_rows(&self) -> Vec<usize> {
        let sizes = lock(&self.sizes);
        self.recipe.inputs.iter().map(|input| sizes[input.scan].rows()).collect()
    }

    /// Whether so many `rows` of each input, in so many open `shards`, leave half of the pool free.
    pub(super) fn has_room_for(&self, shards: usize, rows: impl Iterator<Item = usize>) -> bool {
        let sizes = lock(&self.sizes);
        let need = self.recipe.inputs.iter().zip(rows).map(|(input, rows)| {
            rows as f64 * (sizes[input.scan].row_bytes() + ROW_BYTES + KEY_BYTES * input.keys.len()) as f64
        });
        self.memory_limit()
            .is_none_or(|limit| need.sum::<f64>() + (shards * SHARD_BYTES) as f64 <= limit as f64 / 2.0)
    }

    /// The error for `stop`. One for lack of memory says what to ask for instead.
    pub(super) fn explain(&self, stop: Stop) -> DataFusionError {
        let Stop::Core(renum::Error::OutOfMemory { bytes }) = stop else {
            return stop.into();
        };
        let (shards, rows) = (self.recipe.options.shards.unwrap_or(1), self.input_rows());
        if self.is_lopsided() {
            return resources_datafusion_err!(
                "random_join: the memory pool refused {} more for a shard of rows that are equal in all columns \
                 that are read, which no number of shards can split; select a column that tells them apart, \
                 or raise the memory limit",
                human_readable_size(bytes)
            );
        }
        let unlimited = self.fetch.is_none() && !self.recipe.counts();
        let least = if unlimited { shards.max(2) } else { shards + 1 };
        let fits =
            |&shards: &usize| self.has_room_for(1, Grid::new(&self.recipe, &rows, shards).part_of(&rows));
        let powers = (least.next_power_of_two().ilog2()..=MAX_SHARDS.ilog2()).map(|power| 1 << power);
        let usable = self.memory_limit().is_some_and(|limit| limit >= LEAST_LIMIT);
        let Some(advised) =
            std::iter::once(shards).filter(|&n| n >= least).chain(powers).find(fits).filter(|_| usable)
        else {
            return stop.into();
        };
        let limit = if unlimited { " and a LIMIT directly on the call" } else { "" };
        let seed = if self.recipe.options.seed.is_some() && advised != shards && !self.recipe.counts() {
            " (the seed then gives another order)"
        } else {
            ""
        };
        resources_datafusion_err!(
            "random_join: the memory pool refused {} more for the inputs and their indexes; ask for \
             shards => {advised}{limit}, so that they spill to disk{seed}, or raise the memory limit",
            human_readable_size(bytes)
        )
    }
}
