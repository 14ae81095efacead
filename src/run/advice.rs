//! Says in the error for a lack of memory how many shards would fit.

use datafusion::common::{human_readable_size, resources_datafusion_err};
use datafusion::error::DataFusionError;

use super::resources::{RunError, ShardMetrics};
use super::shards::{Grid, MemoryNeeds, is_overfull};
use crate::spec::MAX_SHARDS;

/// Below this limit, buffers matter more than inputs do.
const LEAST_LIMIT: usize = 1 << 20;

pub(crate) struct MemoryAdvisor {
    pub needs: MemoryNeeds,
    pub can_spill: bool,
    /// The metrics of the join's shards. `None` if it was not split.
    pub shards: Option<ShardMetrics>,
}

impl MemoryAdvisor {
    /// The error for `error`.
    pub(crate) fn explain(&self, error: RunError) -> DataFusionError {
        let RunError::Core(renum::Error::OutOfMemory { bytes }) = error else {
            return error.into();
        };
        let refused = human_readable_size(bytes);
        let join = &self.needs.join;
        let advised = self.shards_that_fit();
        let can_split_links = join.options.has_order_version(2) && advised.is_some() && !self.is_lopsided();
        if !join.links.is_empty() && !can_split_links {
            return resources_datafusion_err!(
                "random_join: the memory pool refused {refused} more for the inputs of an outer, semi or range join; \
                 raise the memory limit, or SET random_join.method = 'tree' to have that join computed"
            );
        }
        if self.is_lopsided() {
            return resources_datafusion_err!(
                "random_join: the memory pool refused {refused} more for a shard of rows that are equal in all columns \
                 that are read, which no number of shards can split; select a column that tells them apart, \
                 or raise the memory limit"
            );
        }
        let Some(advised) = advised else {
            return error.into();
        };
        let limit = if self.can_spill { "" } else { " and a LIMIT" };
        let reorders = join.options.seed.is_some() && Some(advised) != join.options.shards && !join.counts();
        let seed = if reorders { " (the seed then gives another order)" } else { "" };
        resources_datafusion_err!(
            "random_join: the memory pool refused {refused} more for the inputs and their indexes; ask for \
             shards => {advised}{limit}, so that they spill to disk{seed}, or raise the memory limit"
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

    /// The number that was asked for if only a limit was missing, and otherwise a larger power of two.
    fn shards_that_fit(&self) -> Option<usize> {
        let MemoryNeeds { join, sizes, limit } = &self.needs;
        if (*limit)? < LEAST_LIMIT {
            return None;
        }
        let asked = join.options.shards.unwrap_or(1);
        let least = if self.can_spill { asked + 1 } else { asked.max(2) };
        let powers = (least.next_power_of_two().ilog2()..=MAX_SHARDS.ilog2()).map(|power| 1 << power);
        let mut candidates = [asked].into_iter().filter(|&asked| asked >= least).chain(powers);
        let rows = sizes.input_rows(join);
        candidates.find(|&shards| self.needs.fit(1, Grid::new(join, &rows, shards).rows_per_shard(&rows)))
    }
}
