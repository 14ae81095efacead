//! Runs a rewritten query, and the original one if that fails.
//!
//! A random join holds all of its inputs, where a hash join streams one side. It also evaluates a
//! key on rows that an earlier join might have dropped. So it can fail where the query as written
//! works, and then the query as written must run.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Sort, TableType};
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, EmptyRecordBatchStream, ExecutionPlan, PhysicalExpr, PlanProperties,
    execute_stream,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::named_as;
use crate::batch::{batch_of, own_size};
use crate::plan::{draft, one_stream_properties, unique_scan};
use crate::run::Watch;

/// The rows of a sort by `random()`, with two ways to get them.
#[derive(Debug)]
pub(super) struct Shuffled {
    sampled: LogicalPlan,
    sorted: LogicalPlan,
}

impl Shuffled {
    /// A plan to put in the place of `sort`. `sampled` has the rows of its input, in random order.
    pub(super) fn scan(sampled: LogicalPlan, sort: Sort) -> Result<LogicalPlan> {
        let (columns, fetch) = (sort.input.schema().columns(), sort.fetch);
        // A table's columns need names that differ without their qualifiers.
        let plain = |place: usize| Column::new_unqualified(format!("{}#{place}", columns[place].name));
        let rename = |plan| {
            let renamed =
                columns.iter().enumerate().map(|(place, own)| named_as(own.clone().into(), plain(place)));
            LogicalPlanBuilder::new(plan).project(renamed)
        };
        let mut sampled = rename(sampled)?;
        if fetch.is_some() {
            sampled = sampled.limit(0, fetch)?;
        }
        let table = Self { sampled: sampled.build()?, sorted: rename(LogicalPlan::Sort(sort))?.build()? };
        let restored =
            columns.iter().enumerate().map(|(place, own)| named_as(plain(place).into(), own.clone()));
        LogicalPlanBuilder::new(unique_scan(Arc::new(table))?).project(restored)?.build()
    }
}

#[async_trait]
impl TableProvider for Shuffled {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.sorted.schema().inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let narrow = |plan: &LogicalPlan| {
            let mut plan = LogicalPlanBuilder::new(plan.clone());
            if let Some(projection) = projection {
                plan = plan.select(projection.iter().copied())?;
            }
            if limit.is_some() { plan.limit(0, limit)?.build() } else { plan.build() }
        };
        let state = session.as_any().downcast_ref::<SessionState>();
        let mut state =
            state.ok_or_else(|| internal_datafusion_err!("the rewrite needs a SessionState"))?.clone();
        state.config_mut().options_mut().set("random_join.rewrite", "false")?;
        let sorted = narrow(&self.sorted)?;
        // Among the reasons for which this fails is an unbounded input.
        let Ok(sampled) = draft(session, &narrow(&self.sampled)?).await else {
            return draft(&state, &sorted).await;
        };
        Ok(Arc::new(OrderByRandomExec {
            properties: one_stream_properties(
                Arc::clone(sorted.schema().inner()),
                state.config().target_partitions(),
            ),
            limited: limit.is_some() || matches!(self.sampled, LogicalPlan::Limit(_)),
            sampled,
            sorted: Arc::new((sorted, state)),
            metrics: ExecutionPlanMetricsSet::new(),
        }))
    }
}

#[derive(Debug, Clone)]
struct OrderByRandomExec {
    sampled: Arc<dyn ExecutionPlan>,
    /// Planned only if it is needed, since planning a join can take longer than sampling it.
    sorted: Arc<(LogicalPlan, SessionState)>,
    limited: bool,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl OrderByRandomExec {
    /// The sampled rows, if they start well. Under a limit all of them must, as the sort would
    /// have held that many too.
    async fn sample(&self, context: &Arc<TaskContext>) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let mut rest = execute_stream(Arc::clone(&self.sampled), Arc::clone(context))?.fuse();
        let (mut first, memory) =
            (Vec::new(), MemoryConsumer::new("RandomJoinRewrite").register(context.memory_pool()));
        while (self.limited || first.is_empty())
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
        vec![&self.sampled]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn replace_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let sampled =
            children.pop().ok_or_else(|| internal_datafusion_err!("{} needs a child", self.name()))?;
        Ok(Arc::new(Self { sampled, metrics: ExecutionPlanMetricsSet::new(), ..(*self).clone() }))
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
        let this = self.clone();
        let rows = async move {
            let watch = Arc::new(Watch::default());
            let config = context.session_config().clone().with_extension(Arc::clone(&watch));
            let watched = TaskContext::from(&this.sorted.1)
                .with_session_config(config)
                .with_runtime(context.runtime_env());
            if let Ok(rows) = this.sample(&Arc::new(watched)).await {
                return Ok(rows);
            }
            fallbacks.add(1);
            watch.all_ended().await;
            let (sorted, state) = &*this.sorted;
            execute_stream(state.create_physical_plan(sorted).await?, context).map(StreamExt::boxed)
        };
        let schema = self.schema();
        let retyped = stream::once(rows).try_flatten().and_then(move |batch| {
            let batch = batch_of(&schema, batch.columns().to_vec(), batch.num_rows());
            std::future::ready(batch.map_err(Into::into))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), retyped)))
    }
}
