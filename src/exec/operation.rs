//! An operator for any [`Operation`], so that each of those need only say what it does.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{LexOrdering, OrderingRequirements};
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, EmptyRecordBatchStream, ExecutionPlan,
    InputDistributionRequirements, PhysicalExpr, PlanProperties, execute_stream,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::operator::{Executions, one_stream_properties, show};
use crate::guards::for_children;
use crate::support::batch::{Batches, batch_of};

/// Makes one stream of its children.
pub(crate) trait Operation: fmt::Debug + Send + Sync + 'static {
    const NAME: &'static str;

    /// What `EXPLAIN` shows after the name.
    fn shown(&self) -> Vec<(&'static str, String)>;

    /// The order in which each child must give its rows, all in one partition.
    fn input_order(&self) -> Option<&LexOrdering> {
        None
    }

    /// Not called before the stream is polled.
    fn rows(self: Arc<Self>, execution: Execution) -> impl Future<Output = Result<Batches>> + Send;
}

/// What an operation is given each time that it runs.
pub(crate) struct Execution {
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    pub schema: SchemaRef,
    pub context: Arc<TaskContext>,
    metrics: ExecutionPlanMetricsSet,
}

impl Execution {
    /// The rows of each child. None starts before it is polled, so one can reuse the indexes of another.
    pub(super) fn streams(&self) -> Vec<Batches> {
        let start = |child: &Arc<dyn ExecutionPlan>| {
            let (child, context) = (Arc::clone(child), Arc::clone(&self.context));
            stream::once(async { execute_stream(child, context) }).try_flatten().boxed()
        };
        self.children.iter().map(start).collect()
    }

    pub(super) fn counter(&self, name: &'static str) -> Count {
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary).counter(name, 0)
    }

    pub(super) fn output_rows(&self) -> Count {
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary).output_rows(0)
    }
}

#[derive(Debug)]
struct OperationExec<O> {
    operation: Arc<O>,
    children: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    executions: Executions,
}

/// The operator that runs `operation`. Its rows have this `schema`, and are all in the first of its `partitions`.
pub(crate) fn operator_for(
    operation: impl Operation,
    children: Vec<Arc<dyn ExecutionPlan>>,
    schema: SchemaRef,
    partitions: usize,
) -> Arc<dyn ExecutionPlan> {
    Arc::new(OperationExec {
        operation: Arc::new(operation),
        children,
        properties: one_stream_properties(schema, partitions),
        metrics: ExecutionPlanMetricsSet::new(),
        executions: Executions::default(),
    })
}

impl<O: Operation> DisplayAs for OperationExec<O> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show(O::NAME, &self.operation.shown(), format, f)
    }
}

impl<O: Operation> ExecutionPlan for OperationExec<O> {
    fn name(&self) -> &'static str {
        O::NAME
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.children.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children.len()]
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        vec![self.operation.input_order().cloned().map(Into::into); self.children.len()]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let is_ordered = self.operation.input_order().is_some();
        let each =
            if is_ordered { Distribution::SinglePartition } else { Distribution::UnspecifiedDistribution };
        InputDistributionRequirements::new(vec![each; self.children.len()])
    }

    fn replace_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            operation: Arc::clone(&self.operation),
            children,
            properties: Arc::clone(&self.properties),
            metrics: self.metrics.clone(),
            executions: Executions::default(),
        }))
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
        let (children, context) = (self.executions.next(&self.children)?, for_children(context)?);
        let execution = Execution { children, schema: self.schema(), context, metrics: self.metrics.clone() };
        let rows = stream::once(Arc::clone(&self.operation).rows(execution)).try_flatten();
        // The plans that an operation chooses from may differ in names and in which columns can be NULL.
        let schema = self.schema();
        let retyped = rows.map(move |batch| {
            batch.and_then(|batch| Ok(batch_of(&schema, batch.columns().to_vec(), batch.num_rows())?))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), retyped)))
    }
}
