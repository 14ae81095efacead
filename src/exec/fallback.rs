//! Runs a shuffle as a random join, and by sorting if that meets a [`Failure`] which the query as written may not.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};

use super::detour::{LaterPlan, fresh};
use super::operation::{Execution, Operation};
use crate::run::{Failure, RunningJobs, memory_limit};
use crate::support::batch::{Batches, own_size};
use crate::support::context::with_config;

const TRY_SHARDS: &str = "the sample ran out of memory both as a random join and when it was computed; with a LIMIT, \
    SET random_join.shards = 32 or more lets the inputs spill to disk";
const NEEDS_MEMORY: &str = "the sample would have another order for this seed with less memory; raise the memory \
    limit, SET random_join.shards, or SET random_join.seed = '' for a sample that is not repeatable";
const NEEDS_ALL_KEYS: &str = "a seeded sample reads all rows of its tables, and computes its keys and conditions also \
    for those that join nothing; if a function fails on those, leave them out with WHERE";

/// Another way to the same rows, in as fair an order.
#[derive(Debug, Clone)]
pub(crate) struct Fallback {
    pub plan: LaterPlan,
    /// Whether it gives the same order, or there is no seed. If not, it runs only where the child never could.
    pub keeps_the_seed: bool,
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
        let holds_all = self.has_limit && fallback.keeps_the_seed;
        let attempt = if limit.is_some() && fallback.keeps_the_seed {
            start_or_free(shuffled, holds_all, &context).await
        } else {
            start(shuffled, holds_all, Arc::clone(&context)).await
        };
        let Err(error) = attempt else {
            return attempt;
        };
        let Some(failure) = Failure::of(&error) else {
            return Err(error);
        };
        if !fallback.keeps_the_seed && !failure.follows_from_the_rows() {
            return Err(error.context(if failure == Failure::Memory {
                NEEDS_MEMORY
            } else {
                NEEDS_ALL_KEYS
            }));
        }
        fallbacks.add(1);
        let sorted = fresh(&fallback.plan).await?;
        let context = limit.map_or_else(|| Arc::clone(&context), |limit| fit_sorts(&context, limit));
        let rows = execute_stream(sorted, context)?.map_err(move |second| {
            let is_too_large = failure == Failure::Memory && Failure::of(&second) == Some(Failure::Memory);
            if is_too_large { second.context(TRY_SHARDS) } else { second }
        });
        Ok(rows.boxed())
    }
}

/// The rows of `plan`, if they start well. If it `holds_all` of them, all must. That is for a limit, since a sort would
/// have held that many too.
async fn start(plan: Arc<dyn ExecutionPlan>, holds_all: bool, context: Arc<TaskContext>) -> Result<Batches> {
    let memory = MemoryConsumer::new("RandomJoinRewrite").register(context.memory_pool());
    let mut rest = execute_stream(plan, context)?.fuse();
    let mut first = Vec::new();
    while (holds_all || first.is_empty())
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
    holds_all: bool,
    context: &TaskContext,
) -> Result<Batches> {
    let jobs = Arc::new(RunningJobs::default());
    let counted = with_config(context, context.session_config().clone().with_extension(Arc::clone(&jobs)));
    // A hash join keeps its build side in the plan, running or not. A copy takes that with it.
    let attempt = start(reset_plan_states(plan)?, holds_all, counted).await;
    if attempt.is_err() {
        jobs.all_ended().await;
    }
    attempt
}

/// Each sort sets 10 MB aside for merging by default, which in a small pool leaves none for rows.
fn fit_sorts(context: &TaskContext, limit: usize) -> Arc<TaskContext> {
    let config = context.session_config().clone();
    let share = limit / 4 / config.target_partitions().max(2);
    let set_aside = config.options().execution.sort_spill_reservation_bytes.min(share);
    with_config(context, config.with_sort_spill_reservation_bytes(set_aside))
}
