//! Runs a shuffle as a random join, and by sorting if that fails.
//!
//! A random join holds all of its inputs, where a hash join streams one side. It also evaluates a
//! key on rows that an earlier join might have dropped. So it can fail where the query as written
//! works, and then the query as written must run.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result, SharedResult};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::{
    ChildrenPropertiesMode, ReplaceChildrenOptions, reset_plan_states,
};
use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, EmptyRecordBatchStream, ExecutionPlan, PhysicalExpr, PlanProperties,
    execute_stream,
};
use futures::future::{BoxFuture, Shared};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::operator::{Executions, one_stream_properties, with_config};
use crate::run::{RunningJobs, is_change_of_file, memory_limit};
use crate::support::batch::{batch_of, own_size};

type Batches = BoxStream<'static, Result<RecordBatch>>;

const TRY_SHARDS: &str = "ORDER BY random() ran out of memory both as a random join and as a sort; with a LIMIT, \
    SET random_join.shards = 32 or more lets the inputs spill to disk";

/// Another way to the same rows, in as fair an order.
#[derive(Debug, Clone)]
pub(crate) struct Fallback {
    /// Not planned before it is awaited, since planning a join can take longer than sampling it.
    pub plan: Shared<BoxFuture<'static, SharedResult<Arc<dyn ExecutionPlan>>>>,
    /// Whether it may run when memory is short. It may not if a seed would then give another order.
    pub covers_memory: bool,
}

/// Gives the rows of its child, or of a [`Fallback`] if the child fails early.
#[derive(Debug, Clone)]
pub(crate) struct OrderByRandomExec {
    shuffled: Arc<dyn ExecutionPlan>,
    fallback: Option<Fallback>,
    has_limit: bool,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    executions: Executions,
}

impl OrderByRandomExec {
    pub(crate) fn new(
        shuffled: Arc<dyn ExecutionPlan>,
        fallback: Option<Fallback>,
        has_limit: bool,
        schema: SchemaRef,
        partitions: usize,
    ) -> Self {
        let properties = one_stream_properties(schema, partitions);
        let metrics = ExecutionPlanMetricsSet::new();
        Self { shuffled, fallback, has_limit, properties, metrics, executions: Executions::default() }
    }

    async fn rows(self, context: Arc<TaskContext>, fallbacks: Count) -> Result<Batches> {
        let shuffled = self.executions.next(std::slice::from_ref(&self.shuffled))?.remove(0);
        let Some(fallback) = self.fallback else {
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
                "ORDER BY random() would give another order for this seed with less memory; raise the memory \
                 limit, SET random_join.shards, or SET random_join.seed = '' for a sample that is not repeatable",
            )),
            Err(error) => {
                fallbacks.add(1);
                let sorted = reset_plan_states(fallback.plan.await.map_err(DataFusionError::Shared)?)?;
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

impl DisplayAs for OrderByRandomExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if format == DisplayFormatType::TreeRender { Ok(()) } else { f.write_str(self.name()) }
    }
}

impl ExecutionPlan for OrderByRandomExec {
    fn name(&self) -> &'static str {
        "OrderByRandomExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.shuffled]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn replace_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let shuffled =
            children.pop().ok_or_else(|| internal_datafusion_err!("{} needs a child", self.name()))?;
        Ok(Arc::new(Self { shuffled, executions: Executions::default(), ..(*self).clone() }))
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.replace_children(children, ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        if partition > 0 {
            return Ok(Box::pin(EmptyRecordBatchStream::new(self.schema())));
        }
        let fallbacks =
            MetricBuilder::new(&self.metrics).with_type(MetricType::Summary).counter("fallbacks", 0);
        let rows = self.clone().rows(context, fallbacks);
        let schema = self.schema();
        let retyped = stream::once(rows).try_flatten().and_then(move |batch| {
            let batch = batch_of(&schema, batch.columns().to_vec(), batch.num_rows());
            std::future::ready(batch.map_err(Into::into))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), retyped)))
    }
}
