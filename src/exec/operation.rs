//! The one operator that runs any [`Operation`], so that each of those need only say what it does.
//!
//! All of its rows come from its first partition. The other, empty ones keep DataFusion's optimizer from adding a
//! round-robin repartition above it, which would reorder the rows under a filter or a projection.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, LexOrdering, OrderingRequirements};
use datafusion::physical_plan::execution_plan::{
    Boundedness, ChildrenPropertiesMode, EmissionType, EvaluationType, ReplaceChildrenOptions,
    SchedulingType, apply_expression_roots, reset_plan_states,
};
use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, Gauge, MetricBuilder, MetricType, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, EmptyRecordBatchStream, ExecutionPlan,
    InputDistributionRequirements, Partitioning, PhysicalExpr, PlanProperties, execute_stream,
};
use futures::{StreamExt, TryStreamExt, stream};

use crate::guards::for_children;
use crate::support::batch::{Batches, batch_of};

/// What an operator does to make one stream of the rows of its children.
pub(crate) trait Operation: fmt::Debug + Send + Sync + Sized + 'static {
    /// The operator's name, which `EXPLAIN` shows and by which rules and hosts know it.
    fn name(&self) -> &'static str;

    /// What `EXPLAIN` shows after the name.
    fn shown(&self) -> Vec<(&'static str, String)>;

    /// The order in which a child must give its rows, all in one partition.
    fn input_order(&self, _child: usize) -> Option<&LexOrdering> {
        None
    }

    /// Whether each child must have one partition. A task of a cluster is given only its own partition of a scan.
    fn reads_one_partition(&self) -> bool {
        self.input_order(0).is_some()
    }

    /// The predicate that DataFusion's rules may inspect.
    fn predicate(&self) -> Option<&Arc<dyn PhysicalExpr>> {
        None
    }

    /// The limit that DataFusion is told of.
    fn fetch(&self, _children: &[Arc<dyn ExecutionPlan>]) -> Option<usize> {
        None
    }

    /// A copy that takes a limit from DataFusion's optimizer, and may hand it on to its children.
    fn with_fetch(&self, _fetch: Option<usize>, _children: &mut [Arc<dyn ExecutionPlan>]) -> Option<Self> {
        None
    }

    /// Starts the rows. The future is first polled when the operator's stream is.
    fn rows(self: Arc<Self>, execution: Execution) -> impl Future<Output = Result<Batches>> + Send;
}

/// What an operation is given each time that it runs.
pub(crate) struct Execution {
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    pub schema: SchemaRef,
    pub context: Arc<TaskContext>,
    pub metrics: ExecutionPlanMetricsSet,
}

impl Execution {
    /// The rows of each child. None starts before it is polled, so one can reuse the indexes of another.
    pub(crate) fn streams(&self) -> Vec<Batches> {
        let start = |child: &Arc<dyn ExecutionPlan>| {
            let (child, context) = (Arc::clone(child), Arc::clone(&self.context));
            stream::once(async { execute_stream(child, context) }).try_flatten().boxed()
        };
        self.children.iter().map(start).collect()
    }

    pub(super) fn counter(&self, name: &'static str) -> Count {
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary).counter(name, 0)
    }

    pub(super) fn gauge(&self, name: &'static str) -> Gauge {
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary).gauge(name, 0)
    }

    pub(super) fn output_rows(&self) -> Count {
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary).output_rows(0)
    }
}

#[derive(Debug)]
pub(crate) struct OperationExec<O> {
    pub operation: Arc<O>,
    children: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    has_started: Arc<AtomicBool>,
}

/// The operator that runs `operation`. Its rows have this `schema`, and are all in the first of its `partitions`.
pub(crate) fn operator_for(
    operation: impl Operation,
    children: Vec<Arc<dyn ExecutionPlan>>,
    schema: SchemaRef,
    partitions: usize,
) -> Arc<dyn ExecutionPlan> {
    Arc::new(OperationExec::of(operation, children, schema, partitions))
}

impl<O> OperationExec<O> {
    pub(super) fn of(
        operation: O,
        children: Vec<Arc<dyn ExecutionPlan>>,
        schema: SchemaRef,
        partitions: usize,
    ) -> Self {
        let (equivalences, partitioning) =
            (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
        let properties =
            PlanProperties::new(equivalences, partitioning, EmissionType::Final, Boundedness::Bounded)
                .with_evaluation_type(EvaluationType::Eager)
                .with_scheduling_type(SchedulingType::Cooperative);
        Self {
            operation: Arc::new(operation),
            children,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
            has_started: Arc::default(),
        }
    }

    /// A copy that runs another `operation`, with the same children and metrics.
    pub(super) fn running(&self, operation: Arc<O>) -> Self {
        Self {
            operation,
            children: self.children.clone(),
            properties: Arc::clone(&self.properties),
            metrics: self.metrics.clone(),
            has_started: Arc::clone(&self.has_started),
        }
    }

    /// The children themselves at first, whose metrics `EXPLAIN ANALYZE` shows, and fresh copies after that. Many of
    /// DataFusion's operators cannot be executed again: a file scan has used up its files, and a repartition panics.
    fn children_to_execute(&self) -> Result<Vec<Arc<dyn ExecutionPlan>>> {
        if self.has_started.swap(true, Ordering::Relaxed) {
            self.children.iter().cloned().map(reset_plan_states).collect()
        } else {
            Ok(self.children.clone())
        }
    }
}

/// Writes an operator's line of `EXPLAIN`.
pub(crate) fn show(
    name: &str,
    shown: &[(&str, String)],
    format: DisplayFormatType,
    f: &mut fmt::Formatter<'_>,
) -> fmt::Result {
    let shown: Vec<String> = shown.iter().map(|(name, value)| format!("{name}={value}")).collect();
    match format {
        DisplayFormatType::TreeRender => write!(f, "{}", shown.join("\n")),
        _ if shown.is_empty() => f.write_str(name),
        _ => write!(f, "{name}: {}", shown.join(", ")),
    }
}

impl<O: Operation> DisplayAs for OperationExec<O> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show(self.operation.name(), &self.operation.shown(), format, f)
    }
}

impl<O: Operation> ExecutionPlan for OperationExec<O> {
    fn name(&self) -> &'static str {
        self.operation.name()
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
        (0..self.children.len())
            .map(|child| self.operation.input_order(child).cloned().map(Into::into))
            .collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let each = if self.operation.reads_one_partition() {
            Distribution::SinglePartition
        } else {
            Distribution::UnspecifiedDistribution
        };
        InputDistributionRequirements::new(vec![each; self.children.len()])
    }

    /// The metrics stay shared, so that `EXPLAIN ANALYZE` also shows what a copy of the plan did.
    fn replace_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            children,
            has_started: Arc::default(),
            ..self.running(Arc::clone(&self.operation))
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
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.operation.predicate(), f)
    }

    // `supports_limit_pushdown` stays false, or a limit would cut the inputs of a join short.
    fn with_fetch(&self, fetch: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        let mut children = self.children.clone();
        let operation = self.operation.with_fetch(fetch, &mut children)?;
        Some(Arc::new(Self { children, ..self.running(Arc::new(operation)) }))
    }

    fn fetch(&self) -> Option<usize> {
        self.operation.fetch(&self.children)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        if partition > 0 {
            return Ok(Box::pin(EmptyRecordBatchStream::new(self.schema())));
        }
        let (children, context) = (self.children_to_execute()?, for_children(context)?);
        let execution = Execution { children, schema: self.schema(), context, metrics: self.metrics.clone() };
        let rows = stream::once(Arc::clone(&self.operation).rows(execution)).try_flatten();
        // The plans that an operation chooses from may differ in names and in which columns can be NULL. Columns that
        // only the operation needed come last.
        let schema = self.schema();
        let retyped = rows.map(move |batch| match batch? {
            batch if Arc::ptr_eq(batch.schema_ref(), &schema) => Ok(batch),
            batch => {
                Ok(batch_of(&schema, batch.columns()[..schema.fields().len()].to_vec(), batch.num_rows())?)
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), retyped)))
    }
}
