//! Runs a shuffle as a random join, and by sorting if that fails.
//!
//! A random join holds all of its inputs, where a hash join streams one side. It also evaluates a
//! key on rows that an earlier join might have dropped. So it can fail where the query as written
//! works, and then the query as written must run.

use std::sync::Arc;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};

use super::detour::{LaterPlan, fresh};
use super::operation::{Execution, Operation};
use super::operator::with_config;
use crate::run::{RunningJobs, is_change_of_file, memory_limit};
use crate::support::batch::{Batches, own_size};

const TRY_SHARDS: &str = "the sample ran out of memory both as a random join and when it was computed; with a LIMIT, \
    SET random_join.shards = 32 or more lets the inputs spill to disk";

/// Another way to the same rows, in as fair an order.
#[derive(Debug, Clone)]
pub(crate) struct Fallback {
    pub plan: LaterPlan,
    /// Whether it may run when memory is short. It may not if a seed would then give another order.
    pub covers_memory: bool,
}

/// Gives the rows of its child, or of a [`Fallback`] if the child fails early.
#[derive(Debug)]
pub(crate) struct OrderByRandom {
    pub fallback: Option<Fallback>,
    pub has_limit: bool,
    /// What keeps the query from being taken apart, if it is computed as a whole.
    pub obstacle: Option<&'static str>,
}

impl Operation for OrderByRandom {
    const NAME: &'static str = "OrderByRandomExec";

    fn shown(&self) -> Vec<(&'static str, String)> {
        Vec::from_iter(self.obstacle.map(|obstacle| ("computed", format!("[the query: {obstacle}]"))))
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let (shuffled, context) = (Arc::clone(&execution.children[0]), Arc::clone(&execution.context));
        let fallbacks = execution.counter("fallbacks");
        let Some(fallback) = &self.fallback else {
            return Ok(execute_stream(shuffled, context)?.boxed());
        };
        let limit = memory_limit(&context);
        let attempt = if limit.is_some() && fallback.covers_memory {
            start_or_free(shuffled, self.has_limit, &context).await
        } else {
            start(shuffled, self.has_limit, Arc::clone(&context)).await
        };
        match attempt {
            Ok(rows) => Ok(rows),
            Err(error) if is_change_of_file(&error) => Err(error),
            Err(error) if is_lack_of_memory(&error) && !fallback.covers_memory => Err(error.context(
                "the sample would have another order for this seed with less memory; raise the memory \
                 limit, SET random_join.shards, or SET random_join.seed = '' for a sample that is not repeatable",
            )),
            Err(error) => {
                fallbacks.add(1);
                let sorted = fresh(&fallback.plan).await?;
                let context = limit.map_or_else(|| Arc::clone(&context), |limit| fit_sorts(&context, limit));
                let was_too_large = is_lack_of_memory(&error);
                let rows = execute_stream(sorted, context)?.map_err(move |second| {
                    if was_too_large && is_lack_of_memory(&second) { second.context(TRY_SHARDS) } else { second }
                });
                Ok(rows.boxed())
            }
        }
    }
}

/// The rows of `plan`, if they start well. Under a limit all of them must, as a sort would have held
/// that many too.
async fn start(plan: Arc<dyn ExecutionPlan>, has_limit: bool, context: Arc<TaskContext>) -> Result<Batches> {
    let memory = MemoryConsumer::new("RandomJoinRewrite").register(context.memory_pool());
    let mut rest = execute_stream(plan, context)?.fuse();
    let mut first = Vec::new();
    while (has_limit || first.is_empty())
        && let Some(batch) = rest.try_next().await?
    {
        memory.try_grow(own_size(&batch))?;
        first.push(batch);
    }
    let first = stream::iter(first).map(move |batch| {
        memory.shrink(own_size(&batch));
        Ok(batch)
    });
    Ok(first.chain(rest).boxed())
}

/// As [`start`], but a failure is returned only once the attempt has given all of its memory back.
async fn start_or_free(
    plan: Arc<dyn ExecutionPlan>,
    has_limit: bool,
    context: &TaskContext,
) -> Result<Batches> {
    let jobs = Arc::new(RunningJobs::default());
    let counted = with_config(context, context.session_config().clone().with_extension(Arc::clone(&jobs)));
    // A hash join keeps its build side in the plan, running or not. A copy takes that with it.
    let attempt = start(reset_plan_states(plan)?, has_limit, counted).await;
    if attempt.is_err() {
        jobs.all_ended().await;
    }
    attempt
}

fn is_lack_of_memory(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
}

/// Each sort sets 10 MB aside for merging by default, which in a small pool leaves none for rows.
fn fit_sorts(context: &TaskContext, limit: usize) -> Arc<TaskContext> {
    let config = context.session_config().clone();
    let share = limit / 4 / config.target_partitions().max(2);
    let set_aside = config.options().execution.sort_spill_reservation_bytes.min(share);
    with_config(context, config.with_sort_spill_reservation_bytes(set_aside))
}
