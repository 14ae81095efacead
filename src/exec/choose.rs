//! Runs a plan, and switches to an alternative plan if the first stops before it has given a row.
//!
//! A plan asks for that with a [`SwitchPlan`] signal, when it finds that the data calls for another: a pilot sample
//! fails, a key of a lookup repeats, or a lookup keeps none of its first rows. Or it meets a [`Failure`] that the query
//! as written may not, and the rows are then computed and sorted. A count may also show at the start that computing is cheap.
//!
//! Without a seed, joins that run out of memory are first tried again in as many shards as they have advised.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::{ExecutionPlan, collect, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};
use renum::Count;

use super::once::HeldRows;
use super::operation::{Execution, Operation};
use crate::costs::order::SMALL_JOIN_ROWS;
use crate::run::{Failure, RunningJobs, SwitchPlan, count_in, memory_limit};
use crate::support::batch::{Batches, own_size};
use crate::support::context::with_config;
use crate::support::later::{LaterPlan, fresh};

const NEITHER_FITS: &str = "the sample ran out of memory both as a random join and when it was computed";
const NEEDS_MEMORY: &str = "the sample would have another order for this seed with less memory; \
    SET random_join.seed = '' gives a sample that is not repeatable";
const NEEDS_ALL_KEYS: &str = "a seeded sample reads all rows of its tables, and computes its keys and conditions also \
    for those that join nothing; if a function fails on those, leave them out with WHERE";

/// The count that `plan` gives, if it gives one.
pub(super) async fn counted_by(plan: &LaterPlan, context: &Arc<TaskContext>) -> Result<Option<Count>> {
    let batches = collect(fresh(plan).await?, Arc::clone(context)).await?;
    Ok(batches.iter().find(|batch| batch.num_rows() > 0).map(|batch| count_in(batch, 0)))
}

/// Whether none of the `counts` shows a large join. If that `decides_a_seed`'s order, it must not depend on memory.
async fn are_small(counts: &[LaterPlan], decides_a_seed: bool, context: &Arc<TaskContext>) -> Result<bool> {
    for count in counts {
        match counted_by(count, context).await {
            Ok(Some(rows)) if rows.estimate > SMALL_JOIN_ROWS => return Ok(false),
            Err(error) if Failure::of(&error) == Some(Failure::Memory) => {
                return if decides_a_seed { Err(error) } else { Ok(false) };
            }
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

/// Makes the plan for the same sample in so many shards.
#[derive(Clone)]
pub(crate) struct InShards(pub Arc<dyn Fn(usize) -> LaterPlan + Send + Sync>);

impl fmt::Debug for InShards {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("InShards").finish_non_exhaustive()
    }
}

/// Gives the rows of its child, or those of an alternative plan if the child stops early.
#[derive(Debug)]
pub(crate) enum Choose {
    /// If there are `counts`, and all are of small joins, the first of the `plans` runs at once.
    OnSignal {
        reason: &'static str,
        plans: Vec<(SwitchPlan, LaterPlan)>,
        counts: Vec<LaterPlan>,
        is_seeded: bool,
    },
    OnFailure {
        in_shards: Option<InShards>,
        fallback: Option<Fallback>,
        has_limit: bool,
        /// What keeps the query from being decomposed, if it is computed as a whole. `EXPLAIN` shows it.
        obstacle: Option<&'static str>,
    },
}

impl Choose {
    /// The rows of the `child`, once it is too late to switch.
    async fn attempt(&self, execution: &Execution) -> Result<Batches> {
        let (child, context) = (Arc::clone(&execution.children[0]), &execution.context);
        match self {
            Self::OnSignal { plans, counts, is_seeded, .. } => {
                if !counts.is_empty() && are_small(counts, *is_seeded, context).await? {
                    return Err(plans[0].0.into());
                }
                let mut rows = execute_stream(child, Arc::clone(context))?.fuse();
                let first = rows.try_next().await?;
                Ok(stream::iter(first.map(Ok)).chain(rows).boxed())
            }
            Self::OnFailure { fallback: None, in_shards: None, .. } => {
                Ok(execute_stream(child, Arc::clone(context))?.boxed())
            }
            Self::OnFailure { fallback, in_shards, has_limit, .. } => {
                let may_switch = fallback.as_ref().is_none_or(|fallback| fallback.keeps_the_seed);
                if memory_limit(context).is_some() && may_switch {
                    start_or_free(child, *has_limit, in_shards.as_ref(), execution).await
                } else {
                    start(child, *has_limit && may_switch, Arc::clone(context)).await
                }
            }
        }
    }

    /// The plan to run after the child's `error`, if there is one.
    fn alternative(&self, error: &DataFusionError) -> Option<&LaterPlan> {
        match self {
            Self::OnSignal { plans, .. } => {
                plans.iter().find(|(signal, _)| Some(*signal) == SwitchPlan::of(error)).map(|(_, plan)| plan)
            }
            Self::OnFailure { fallback, .. } => {
                let (fallback, failure) = fallback.as_ref().zip(Failure::of(error))?;
                (fallback.keeps_the_seed || failure.follows_from_the_rows()).then_some(&fallback.plan)
            }
        }
    }

    /// The child's `error`, after which no plan can run. It says so if a seed is the reason.
    fn explained(&self, error: DataFusionError) -> DataFusionError {
        match (self, Failure::of(&error)) {
            (Self::OnFailure { fallback: Some(_), .. }, Some(Failure::Memory)) => error.context(NEEDS_MEMORY),
            (Self::OnFailure { fallback: Some(_), .. }, Some(Failure::Function)) => {
                error.context(NEEDS_ALL_KEYS)
            }
            _ => error,
        }
    }
}

/// The error to report when the `first` plan and the `second` have both failed.
fn after_both(first: DataFusionError, second: DataFusionError) -> DataFusionError {
    match (Failure::of(&first), Failure::of(&second)) {
        (Some(Failure::Disk), Some(Failure::Memory | Failure::Disk)) => first,
        (Some(Failure::Memory), Some(Failure::Memory)) => first.context(NEITHER_FITS),
        _ => second,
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
        let execution = Execution { context: fit_sorts(execution.context), ..execution };
        let switches =
            execution.counter(if matches!(*self, Self::OnSignal { .. }) { "detours" } else { "fallbacks" });
        let error = match self.attempt(&execution).await {
            Ok(rows) => return Ok(rows),
            Err(error) => error,
        };
        let Some(plan) = self.alternative(&error) else {
            return Err(self.explained(error));
        };
        switches.add(1);
        let mut first = Some(error);
        let rows = execute_stream(fresh(plan).await?, execution.context)?.map_err(move |second| match first
            .take()
        {
            Some(first) => after_both(first, second),
            None => second,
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

/// Does what [`start`] does, but returns a failure only once the attempt has given all of its memory back. It tries
/// again `in_shards` for as long as more of those are advised.
async fn start_or_free(
    mut plan: Arc<dyn ExecutionPlan>,
    holds_all: bool,
    in_shards: Option<&InShards>,
    execution: &Execution,
) -> Result<Batches> {
    let (context, mut shards, mut shown) = (&execution.context, 1, None);
    loop {
        let jobs = Arc::new(RunningJobs::new(in_shards.is_some()));
        let counted =
            with_config(context, context.session_config().clone().with_extension(Arc::clone(&jobs)));
        let error = match start(with_joins_of_its_own(plan)?, holds_all, counted).await {
            Err(error) => error,
            rows => return rows,
        };
        jobs.all_ended().await;
        HeldRows::free_in(&execution.children[0]);
        let advised = jobs.advised_shards().filter(|&advised| advised > shards);
        let Some((InShards(planner), advised)) = in_shards.zip(advised) else { return Err(error) };
        // A sample that shards refuse has failed for lack of memory.
        plan = fresh(&planner(advised)).await.map_err(|_| error)?;
        shards = advised;
        shown.get_or_insert_with(|| execution.gauge("shards")).set(shards);
    }
}

/// DataFusion's joins keep their build sides in the plan, running or not. A copy takes those with it, and shows no metrics.
fn with_joins_of_its_own(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let copied = plan.transform_up(|node| {
        if node.children().len() != 2 || node.name().starts_with("RandomJoin") {
            return Ok(Transformed::no(node));
        }
        // A reset alone would leave the scan below without the join's filter.
        #[expect(deprecated, reason = "its successor gives no type that a join takes")]
        let filtering =
            node.downcast_ref::<HashJoinExec>().and_then(|join| Some((join, join.dynamic_filter_expr()?)));
        Ok(Transformed::yes(match filtering {
            Some((join, filter)) => {
                Arc::new(join.builder().reset_state().build()?.with_dynamic_filter_expr(Arc::clone(filter))?)
            }
            None => node.reset_state()?,
        }))
    });
    Ok(copied?.data)
}

/// Each sort sets 10 MB aside for merging by default, which in a small pool leaves none for rows.
fn fit_sorts(context: Arc<TaskContext>) -> Arc<TaskContext> {
    let config = context.session_config();
    let share = memory_limit(&context).map(|limit| limit / 4 / config.target_partitions().max(2));
    match share.filter(|&share| share < config.options().execution.sort_spill_reservation_bytes) {
        Some(share) => with_config(&context, config.clone().with_sort_spill_reservation_bytes(share)),
        None => context,
    }
}
