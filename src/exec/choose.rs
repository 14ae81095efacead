//! Runs a plan, and switches to an alternative plan if the first stops before it has given a row.
//!
//! A plan asks for that with a [`SwitchPlan`] signal, when it finds that the data calls for another: a pilot sample
//! fails, a key of a lookup repeats, or a lookup keeps none of its first rows. Or it meets a [`Failure`] that the query
//! as written may not, and the rows are then computed and sorted. A count may also show at the start that computing is cheap.

use std::sync::Arc;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, collect, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};
use renum::Count;

use super::operation::{Execution, Operation};
use crate::costs::order::SMALL_JOIN_ROWS;
use crate::run::{Failure, RunningJobs, SwitchPlan, count_in, memory_limit};
use crate::support::batch::{Batches, own_size};
use crate::support::context::with_config;
use crate::support::later::{LaterPlan, fresh};

const TRY_SHARDS: &str = "the sample ran out of memory both as a random join and when it was computed; with a LIMIT, \
    SET random_join.shards = 32 or more lets the inputs spill to disk";
const NEEDS_MEMORY: &str = "the sample would have another order for this seed with less memory; raise the memory \
    limit, SET random_join.shards, or SET random_join.seed = '' for a sample that is not repeatable";
const NEEDS_ALL_KEYS: &str = "a seeded sample reads all rows of its tables, and computes its keys and conditions also \
    for those that join nothing; if a function fails on those, leave them out with WHERE";

/// The count that `plan` gives, if it gives one.
pub(super) async fn counted_by(plan: &LaterPlan, context: &Arc<TaskContext>) -> Result<Option<Count>> {
    let batches = collect(fresh(plan).await?, Arc::clone(context)).await?;
    Ok(batches.iter().find(|batch| batch.num_rows() > 0).map(|batch| count_in(batch, 0)))
}

/// Whether none of the `counts` shows a large join. The answer may decide a seeded order, so it must not depend on memory.
async fn are_small(counts: &[LaterPlan], context: &Arc<TaskContext>) -> Result<bool> {
    for count in counts {
        match counted_by(count, context).await {
            Ok(Some(rows)) if rows.estimate > SMALL_JOIN_ROWS => return Ok(false),
            Err(error) if Failure::of(&error) == Some(Failure::Memory) => return Err(error),
            _ => {}
        }
    }
    Ok(true)
}

/// Another way to the same rows, in as fair an order.
#[derive(Debug, Clone)]
pub(crate) struct Fallback {
    pub plan: LaterPlan,
    /// Whether it gives the same order, or there is no seed. If not, it runs only where the child never could.
    pub keeps_the_seed: bool,
}

/// Gives the rows of its child, or those of an alternative plan if the child stops early.
#[derive(Debug)]
pub(crate) enum Choose {
    /// If there are `counts`, and all are of small joins, the first of the `plans` runs at once.
    OnSignal {
        reason: &'static str,
        plans: Vec<(SwitchPlan, LaterPlan)>,
        counts: Vec<LaterPlan>,
    },
    OnFailure {
        fallback: Option<Fallback>,
        has_limit: bool,
        obstacle: Option<&'static str>,
    },
}

impl Choose {
    /// Switches to the `fallback` on a [`Failure`]. `EXPLAIN` shows the `obstacle` that keeps the query from being
    /// decomposed, if it is computed as a whole.
    pub(crate) fn on_failure(
        fallback: Option<Fallback>,
        has_limit: bool,
        obstacle: Option<&'static str>,
    ) -> Self {
        Self::OnFailure { fallback, has_limit, obstacle }
    }

    /// The rows of the `child`, once it is too late to switch.
    async fn attempt(&self, child: Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Result<Batches> {
        match self {
            Self::OnSignal { plans, counts, .. } => {
                if !counts.is_empty() && are_small(counts, context).await? {
                    return Err(plans[0].0.into());
                }
                let mut rows = execute_stream(child, Arc::clone(context))?.fuse();
                let first = rows.try_next().await?;
                Ok(stream::iter(first.map(Ok)).chain(rows).boxed())
            }
            Self::OnFailure { fallback: None, .. } => Ok(execute_stream(child, Arc::clone(context))?.boxed()),
            Self::OnFailure { fallback: Some(fallback), has_limit, .. } => {
                let holds_all = *has_limit && fallback.keeps_the_seed;
                if memory_limit(context).is_some() && fallback.keeps_the_seed {
                    start_or_free(child, holds_all, context).await
                } else {
                    start(child, holds_all, Arc::clone(context)).await
                }
            }
        }
    }

    /// The plan to run after the child's `error`, with the failure that it avoids. If there is none, the error stands.
    fn alternative(&self, error: DataFusionError) -> Result<(&LaterPlan, Option<Failure>)> {
        match self {
            Self::OnSignal { plans, .. } => {
                let named = plans.iter().find(|(signal, _)| Some(*signal) == SwitchPlan::of(&error));
                named.map(|(_, plan)| (plan, None)).ok_or(error)
            }
            Self::OnFailure { fallback, .. } => match fallback.as_ref().zip(Failure::of(&error)) {
                Some((fallback, failure)) if fallback.keeps_the_seed || failure.follows_from_the_rows() => {
                    Ok((&fallback.plan, Some(failure)))
                }
                Some((_, Failure::Memory)) => Err(error.context(NEEDS_MEMORY)),
                Some(_) => Err(error.context(NEEDS_ALL_KEYS)),
                None => Err(error),
            },
        }
    }
}

impl Operation for Choose {
    fn name(&self) -> &'static str {
        match self {
            Self::OnSignal { .. } => "RandomJoinDetourExec",
            Self::OnFailure { .. } => "OrderByRandomExec",
        }
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        match self {
            Self::OnSignal { reason, .. } => vec![("if", (*reason).to_owned())],
            Self::OnFailure { obstacle, .. } => {
                Vec::from_iter(obstacle.map(|obstacle| ("computed", format!("[the query: {obstacle}]"))))
            }
        }
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let switches =
            execution.counter(if matches!(*self, Self::OnSignal { .. }) { "detours" } else { "fallbacks" });
        let (plan, failure) = match self.attempt(Arc::clone(&execution.children[0]), &execution.context).await
        {
            Ok(rows) => return Ok(rows),
            Err(error) => self.alternative(error)?,
        };
        switches.add(1);
        let context = match memory_limit(&execution.context) {
            Some(limit) if failure.is_some() => fit_sorts(&execution.context, limit),
            _ => execution.context,
        };
        let rows = execute_stream(fresh(plan).await?, context)?.map_err(move |second| {
            let is_too_large = failure == Some(Failure::Memory) && Failure::of(&second) == failure;
            if is_too_large { second.context(TRY_SHARDS) } else { second }
        });
        Ok(rows.boxed())
    }
}

/// The rows of `plan`, if they start well. If it `holds_all` of them, all must. That is for a limit, since a sort would
/// have held that many too.
pub(super) async fn start(
    plan: Arc<dyn ExecutionPlan>,
    holds_all: bool,
    context: Arc<TaskContext>,
) -> Result<Batches> {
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

/// Does what [`start`] does, but returns a failure only once the attempt has given all of its memory back.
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
