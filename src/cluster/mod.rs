//! What `random-join-cluster` needs of this crate. It is internal, and may change in any release.
//!
//! A client sends a request as it is. The scheduler reads that as a table whose plan is made
//! of stages, so that the engine's own shuffle and sorted merge can run between them:
//!
//! ```text
//!  RandomJoinMergeExec                  drops the times
//!    SortPreservingMergeExec            by arrival time
//!      RandomJoinShardsExec             samples the shards of each partition, up to the limit
//!        RepartitionExec: Hash(route)   one for each input
//!          RandomJoinRouteExec          copies each row for every shard that needs it
//! ```
//!
//! Large files give these stages only keys and addresses. The task that merges then fetches the other columns.

#![allow(clippy::missing_errors_doc, reason = "internal")]

mod files;
mod logical;
mod physical;
mod scheduler;
mod stage;
mod steps;
mod wire;

use std::sync::Arc;

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{LogicalPlan, ScalarUDF};
use datafusion::prelude::SessionConfig;

pub use logical::{decode_table, encode_table};
pub use physical::{decode_plan, encode_plan};

use crate::guards::guard_pushdown;
use crate::plan::{InternalFunction, RequestTable};
use crate::spec::Settings;
use crate::sql::stable_random;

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

/// The function with this `name`, if it is one that the plan for a request may call.
#[must_use]
pub fn function(name: &str) -> Option<Arc<ScalarUDF>> {
    InternalFunction::named(name)
        .map(Arc::new)
        .or(Some(stable_random()).filter(|function| function.name() == name))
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
