//! What `random-join-cluster` needs of this crate. It is internal, and may change in any release.
//!
//! A client sends a request as it is. One task runs the plan that one machine would, and earlier stages compute the
//! `parts` of that plan that gain from many machines. Those are DataFusion's own joins, aggregates and sorts, and the joins
//! that have shards. Such a join has the engine's own shuffle and sorted merge between its stages:
//!
//! ```text
//!  RandomJoinTaskExec                     merges branches, looks rows up, fetches late columns and so on
//!    RandomJoinMergeExec                  drops the times
//!      SortPreservingMergeExec            by arrival time
//!        RandomJoinShardsExec             samples the shards of each partition, up to the limit
//!          RepartitionExec: Hash(route)   one for each input
//!            RandomJoinRouteExec          copies each row for every shard that needs it
//! ```
//!
//! A request has those stages and no such task under order version 1, or if only a codec of the user's can send its inputs.

#![allow(clippy::missing_errors_doc, reason = "internal")]

mod copies;
mod files;
mod logical;
mod parts;
mod physical;
mod scan;
mod scheduler;
mod stage;
mod steps;
mod task;
mod wire;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionConfig;
use datafusion_proto::logical_plan::LogicalExtensionCodec;

pub use logical::function;
pub use physical::{decode_plan, encode_plan};

use self::logical::{decode_request, encode_request};
use self::scheduler::Scheduler;
use crate::guards::guard_pushdown;
use crate::plan::RequestTable;
use crate::spec::Settings;

/// Adds the `random_join.*` settings, unless `config` has them.
#[must_use]
pub fn with_settings(config: SessionConfig) -> SessionConfig {
    match config.options().extensions.get::<Settings>() {
        Some(_) => config,
        None => config.with_option_extension(Settings::default()),
    }
}

/// A scheduler's `state`, which guards the plans of samples against the faults of DataFusion's physical rules.
#[must_use]
pub fn with_guards(state: SessionState) -> SessionState {
    let id = state.session_id().to_owned();
    let mut builder = SessionStateBuilder::new_from_existing(state).with_session_id(id);
    guard_pushdown(&mut builder.physical_optimizers().get_or_insert_default().rules);
    builder.build()
}

/// Encodes the request in `table`. `None` if that is not one of this crate's. `codec` encodes its inputs.
pub fn encode_table(table: &dyn TableProvider, codec: &dyn LogicalExtensionCodec) -> Result<Option<Vec<u8>>> {
    table.downcast_ref().map(|table| encode_request(RequestTable::request(table), codec)).transpose()
}

/// Decodes a request as a table of a scheduler. `None` if `bytes` are not from [`encode_table`].
pub fn decode_table(
    bytes: &[u8],
    context: &TaskContext,
    codec: &dyn LogicalExtensionCodec,
) -> Result<Option<Arc<dyn TableProvider>>> {
    let table = |request| Ok(Arc::new(RequestTable::new(request, Arc::new(Scheduler))?) as _);
    decode_request(bytes, context, codec)?.map(table).transpose()
}

/// The most shards that a request in `plan` asks for.
pub fn most_shards(plan: &LogicalPlan, config: &ConfigOptions) -> Result<usize> {
    let mut most = 1;
    for table in RequestTable::all_in(plan)? {
        let request = table.request();
        most = most.max(request.options.or(Settings::of(config).options).shards.unwrap_or(1));
        for inner in request.rows.plans() {
            most = most.max(most_shards(inner, config)?);
        }
    }
    Ok(most)
}
