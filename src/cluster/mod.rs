//! What `random-join-cluster` needs of this crate. It is internal, and may change in any release.
//!
//! A client sends a join as its description. The scheduler reads that as a table whose plan is made
//! of stages, so that the engine's own shuffle and sorted merge can run between them:
//!
//! ```text
//!  RandomJoinMergeExec                  drops the times
//!    SortPreservingMergeExec            by arrival time
//!      RandomJoinShardsExec             samples the shards of each partition, up to the limit
//!        RepartitionExec: Hash(route)   one for each input
//!          RandomJoinRouteExec          copies each row for every shard that needs it
//! ```

#![allow(clippy::missing_errors_doc, reason = "internal")]

mod logical;
mod physical;
mod stage;
mod steps;
mod table;
mod wire;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionConfig;

pub use logical::{decode_table, encode_table};
pub use physical::{decode_plan, encode_plan};

use crate::options::Settings;

/// Adds the `random_join.*` settings, unless `config` has them.
#[must_use]
pub fn with_settings(config: SessionConfig) -> SessionConfig {
    match config.options().extensions.get::<Settings>() {
        Some(_) => config,
        None => config.with_option_extension(Settings::default()),
    }
}

/// The most shards that a call in `plan` asks for.
pub fn most_shards(plan: &LogicalPlan, config: &ConfigOptions) -> Result<usize> {
    let mut most = 1;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Some(call) =
                source_as_provider(&scan.source).ok().and_then(|table| table::Call::of(&*table))
        {
            most = most.max(call.options.in_session(config).shards.unwrap_or(1));
            for input in &call.spec.inputs {
                most = most.max(most_shards(&input.plan, config)?);
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(most)
}
