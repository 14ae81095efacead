//! Finds out how many shards would fit, for an attempt that can be repeated and for the error about a lack of memory.

use std::sync::Arc;

use datafusion::common::{human_readable_size, resources_datafusion_err};
use datafusion::error::DataFusionError;

use super::resources::{RunError, RunningJobs, ShardMetrics};
use super::shards::{Grid, MemoryNeeds, is_overfull};
use crate::spec::{MAX_SHARDS, Role};

/// Below this limit, buffers matter more than inputs do.
const LEAST_LIMIT: usize = 1 << 20;
/// If a shard of so many times its size would fit, it is not what has filled the pool.
const TINY_SHARD_FACTOR: usize = 8;

pub(crate) struct MemoryAdvisor {
    pub needs: MemoryNeeds,
    pub has_disk: bool,
    /// The metrics of the join's shards. `None` if it was not split.
    pub shards: Option<ShardMetrics>,
    /// The attempt that the job is part of.
    pub attempt: Option<Arc<RunningJobs>>,
}

impl MemoryAdvisor {
    /// The error for `error`.
    pub(crate) fn explain(&self, error: RunError) -> DataFusionError {
        let RunError::Core(renum::Error::OutOfMemory { bytes }) = error else {
            return error.into();
        };
        let (refused, join) = (human_readable_size(bytes), &self.needs.join);
        if !join.links.is_empty() && !join.options.has_order_version(2) {
            return resources_datafusion_err!(
                "random_join: the memory pool refused {refused} more for the inputs of an outer, semi or range join; \
                 raise the memory limit, or SET random_join.method = 'tree' to have that join computed"
            );
        }
        if self.is_lopsided() {
            return resources_datafusion_err!(
                "random_join: the memory pool refused {refused} more for a shard of rows that are equal in all columns \
                 that are read, or that a range compares with one key, which no number of shards can split; select a \
                 column that tells them apart, or raise the memory limit"
            );
        }
        let Some(advised) = self.shards_that_fit() else {
            return error.into();
        };
        // The rows of a whole query are better sorted, which spills too.
        if let Some(attempt) = self.attempt.as_ref().filter(|_| join.role != Role::WholeQuery) {
            attempt.advise(advised);
        }
        let reorders = join.options.seed.is_some() && !join.counts();
        let seed = if reorders { " (a seed then gives another order)" } else { "" };
        resources_datafusion_err!(
            "random_join: the memory pool refused {refused} more for the inputs and their indexes; ask for \
             shards => {advised}, so that they spill to disk{seed}, or raise the memory limit"
        )
    }

    /// Whether a shard is overfull even after it was split again.
    fn is_lopsided(&self) -> bool {
        let MemoryNeeds { join, sizes, .. } = &self.needs;
        let Some(metrics) = self.shards.as_ref().filter(|_| join.options.is_sharded()) else {
            return false;
        };
        let rows = sizes.input_rows(join);
        is_overfull(metrics.largest_shard.number() as usize, Grid::as_asked(join, &rows).load(&rows))
    }

    /// A power of two that is larger than the number that was asked for.
    fn shards_that_fit(&self) -> Option<usize> {
        let MemoryNeeds { join, sizes, limit } = &self.needs;
        let refuses_shards = join.row_checks().is_some_and(|checks| !checks.unique.is_empty());
        if (*limit)? < LEAST_LIMIT || !self.has_disk || refuses_shards {
            return None;
        }
        let (asked, rows) = (join.options.shards.unwrap_or(1), sizes.input_rows(join));
        let enlarged = Grid::as_asked(join, &rows)
            .rows_per_shard(&rows)
            .map(|rows| rows * TINY_SHARD_FACTOR)
            .collect::<Vec<_>>();
        if asked > 1 && self.needs.fit(1, enlarged.into_iter()) {
            return None;
        }
        let mut powers = (asked.ilog2() + 1..=MAX_SHARDS.ilog2()).map(|power| 1 << power);
        powers.find(|&shards| self.needs.fit(1, Grid::new(join, &rows, shards).rows_per_shard(&rows)))
    }
}
