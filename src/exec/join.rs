//! The operator that runs a join on one machine.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::{
    ChildrenPropertiesMode, ReplaceChildrenOptions, apply_expression_roots,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, EmptyRecordBatchStream, ExecutionPlan, PhysicalExpr, PlanProperties,
};

use super::operator::{Executions, one_stream_properties, show};
use crate::guards::for_children;
use crate::run::Job;
use crate::spec::Recipe;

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
    executions: Executions,
}

impl RandomJoinExec {
    pub(crate) fn new(
        recipe: Recipe,
        scans: Vec<Arc<dyn ExecutionPlan>>,
        fetch: Option<usize>,
        partitions: usize,
    ) -> Self {
        let properties = one_stream_properties(Arc::clone(&recipe.output.schema), partitions);
        Self {
            recipe: Arc::new(recipe),
            scans,
            fetch,
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
            executions: Executions::default(),
        }
    }
}

impl DisplayAs for RandomJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = self.recipe.shown();
        shown.extend(self.fetch.map(|fetch| ("limit", fetch.to_string())));
        show(self.name(), &shown, format, f)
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

    /// The metrics stay shared, so that `EXPLAIN ANALYZE` also shows what a copy of the plan did.
    fn replace_children(
        self: Arc<Self>,
        scans: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { scans, executions: Executions::default(), ..(*self).clone() }))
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
        let job = Job::new(Arc::clone(&self.recipe), self.fetch, &self.metrics, for_children(context)?);
        Ok(job.stream(self.executions.next(&self.scans)?))
    }
}
