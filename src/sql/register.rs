//! Adds the functions, planners and rules to a session.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;

use super::function::Function;
use super::planners::{CallPlanner, DropSorts, SamplePlanner};
use super::stable_random::stable_random;
use super::table_function::TableFunction;
use crate::guards::{LogicalGuards, guard_nested_loops, guard_pushdown};
use crate::plan::OffsetsIntoTables;
use crate::rewrite::{KeepOrder, NotWhilePreparing, RewriteSamples, SubqueriesIntoInputs, is_guarded};
use crate::run::{Cache, TrimCache, YieldingPool};
use crate::spec::Settings;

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
