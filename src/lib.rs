//! Streams the rows of any join in uniformly random order, so that a sample of a huge join
//! costs about one read of its inputs.
//!
//! [`register`] adds the table function `random_join` to a DataFusion session. It returns the rows
//! of the natural join of its inputs, and every prefix of them is a uniform sample without
//! replacement. An input may be any query, whose joins and unions are sampled without being computed.
//!
//! ```
//! use datafusion::prelude::SessionContext;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> datafusion::error::Result<()> {
//! let ctx = SessionContext::new();
//! datafusion_random_join::register(&ctx)?;
//!
//! ctx.sql("CREATE TABLE n AS SELECT * FROM range(100000)").await?;
//! let sample = ctx.sql("SELECT * FROM random_join('n(a)', 'n(b)', 'n(c)') LIMIT 5").await?;
//! assert_eq!(sample.count().await?, 5); // of 10^15
//! # Ok(())
//! # }
//! ```
//!
//! The SQL reference is `docs/sql.md` in the repository.

#![forbid(unsafe_code)]

#[cfg(feature = "cluster")]
#[doc(hidden)]
pub mod cluster;
mod costs;
mod exec;
mod guards;
mod plan;
mod rewrite;
mod run;
mod spec;
mod sql;
mod support;

/// What the shell and the Python package need of this crate. It is internal, and may change in any release.
#[doc(hidden)]
pub mod host {
    pub use crate::exec::Announcer;
    pub use crate::guards::{forget_replaced_footer, guard_every_query};
    pub use crate::sql::{plan_sql, with_our_spelling};
    pub use crate::support::files::is_same_version;
}

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;

use crate::guards::{LogicalGuards, guard_nested_loops, guard_pushdown};
use crate::plan::OffsetsIntoTables;
use crate::rewrite::{KeepOrder, NotWhilePreparing, RewriteSamples, SubqueriesIntoInputs, is_guarded};
use crate::run::{Cache, TrimCache, YieldingPool};
use crate::spec::Settings;
use crate::sql::{CallPlanner, DropSorts, Function, SamplePlanner, TableFunction, stable_random};

/// Adds `random_join`, `random_join_count`, `random_join_estimate`, `stable_random` and the `random_join.*` settings to a session.
///
/// Call it before preparing statements, which DataFusion forgets when a session's optimizer rules
/// are replaced. A memory pool with a limit is wrapped, so that cached indexes give way to any query
/// that needs their room. A second call only wraps a pool that was set since the first.
///
/// # Errors
///
/// If DataFusion refuses one of the registrations.
pub fn register(ctx: &SessionContext) -> Result<()> {
    let state = ctx.state_ref();
    let mut state = state.write();
    let known = state.config().get_extension::<Cache>();
    let cache = known.clone().unwrap_or_default();
    let pool = YieldingPool::around(&state.runtime_env().memory_pool, &cache);
    if known.is_some() && pool.is_none() {
        return Ok(());
    }
    let mut builder = SessionStateBuilder::new_from_existing(state.clone()).with_session_id(ctx.session_id());
    if let Some(pool) = pool {
        let runtime = RuntimeEnvBuilder::from_runtime_env(state.runtime_env()).with_memory_pool(pool);
        builder = builder.with_runtime_env(runtime.build_arc()?);
    }
    if known.is_none() {
        add_rules(&mut builder, cache);
    }
    builder.scalar_functions().get_or_insert_default().insert(0, stable_random());
    *state = builder.build();
    for function in Function::ALL {
        state.register_udtf(function.name(), Arc::new(TableFunction(function)));
    }
    Ok(())
}

fn add_rules(builder: &mut SessionStateBuilder, cache: Arc<Cache>) {
    let config = builder.config().get_or_insert_default();
    config.set_extension(Arc::clone(&cache));
    config.options_mut().extensions.insert(Settings::default());
    let drops_sorts = std::mem::take(&mut config.options_mut().sql_parser.enable_subquery_sort_elimination);

    let planners = builder.relation_planners().get_or_insert_default();
    if drops_sorts {
        planners.insert(0, Arc::new(DropSorts));
    }
    planners.splice(..0, [Arc::new(SamplePlanner) as _, Arc::new(CallPlanner) as _]);

    let analyzer = &mut builder.analyzer().get_or_insert_default().rules;
    analyzer.extend([Arc::new(LogicalGuards(is_guarded)) as _, Arc::new(RewriteSamples) as _]);

    let logical = &mut builder.optimizer().get_or_insert_default().rules;
    // Subqueries must be seen before DataFusion turns them into joins.
    logical.insert(0, Arc::new(SubqueriesIntoInputs));
    logical.extend([Arc::new(OffsetsIntoTables) as _, Arc::new(LogicalGuards(is_guarded)) as _]);
    NotWhilePreparing::install(logical);
    logical.push(Arc::new(TrimCache(cache)));

    let physical = &mut builder.physical_optimizers().get_or_insert_default().rules;
    guard_pushdown(physical);
    guard_nested_loops(physical);
    physical.push(Arc::new(KeepOrder));
}
