//! The operator.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{
    Boundedness, ChildrenPropertiesMode, EmissionType, EvaluationType, ReplaceChildrenOptions,
    SchedulingType, apply_expression_roots,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, EmptyRecordBatchStream, ExecutionPlan, Partitioning, PhysicalExpr,
    PlanProperties,
};

use super::Recipe;
use crate::run::{Job, Metrics};

/// Reads its children whole, indexes them, and streams their join in random order.
///
/// It reports no statistics: an exact count would replace `count(*)`, and none is known.
#[derive(Debug, Clone)]
pub(crate) struct RandomJoinExec {
    recipe: Arc<Recipe>,
    scans: Vec<Arc<dyn ExecutionPlan>>,
    fetch: Option<usize>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl RandomJoinExec {
    pub(crate) fn new(
        recipe: Recipe,
        scans: Vec<Arc<dyn ExecutionPlan>>,
        fetch: Option<usize>,
        partitions: usize,
    ) -> Self {
        let properties = one_stream_properties(Arc::clone(&recipe.output.schema), partitions);
        Self { recipe: Arc::new(recipe), scans, fetch, properties, metrics: ExecutionPlanMetricsSet::new() }
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn recipe(&self) -> &Recipe {
        &self.recipe
    }
}

/// For an operator whose rows all come from the first of its `partitions`. The other, empty ones
/// keep the optimizer from adding a round-robin repartition above, which would reorder the rows
/// under a filter or a projection.
pub(crate) fn one_stream_properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let (equivalences, partitioning) =
        (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
    let properties =
        PlanProperties::new(equivalences, partitioning, EmissionType::Final, Boundedness::Bounded);
    Arc::new(
        properties
            .with_evaluation_type(EvaluationType::Eager)
            .with_scheduling_type(SchedulingType::Cooperative),
    )
}

impl DisplayAs for RandomJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = self.recipe.shown();
        shown.extend(self.fetch.map(|fetch| ("limit", fetch.to_string())));
        show(self.name(), &shown, format, f)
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
        _ => write!(f, "{name}: {}", shown.join(", ")),
    }
}

impl ExecutionPlan for RandomJoinExec {
    fn name(&self) -> &'static str {
        "RandomJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.scans.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.scans.len()]
    }

    fn replace_children(
        self: Arc<Self>,
        scans: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let metrics = ExecutionPlanMetricsSet::new();
        Ok(Arc::new(Self { scans, metrics, ..(*self).clone() }))
    }

    fn with_new_children(
        self: Arc<Self>,
        scans: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.replace_children(scans, ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute))
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.recipe.filter.iter().map(|filter| &filter.predicate), f)
    }

    // `supports_limit_pushdown` stays false, or the limit would cut the inputs short.
    fn with_fetch(&self, fetch: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        Some(Arc::new(Self { fetch, ..self.clone() }))
    }

    fn fetch(&self) -> Option<usize> {
        self.fetch
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        if partition > 0 || self.fetch == Some(0) {
            return Ok(Box::pin(EmptyRecordBatchStream::new(self.schema())));
        }
        let job = Job::new(Arc::clone(&self.recipe), self.fetch, Metrics::new(&self.metrics), context);
        Ok(job.stream(self.scans.clone()))
    }
}
