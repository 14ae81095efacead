//! The operator for the second pass over large files.

use std::fmt;
use std::sync::Arc;

use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, EmptyRecordBatchStream, ExecutionPlan, ExecutionPlanProperties,
    PhysicalExpr, PlanProperties, execute_stream,
};
use futures::{TryStreamExt, stream};

use super::operator::{one_stream_properties, show};
use crate::run::{Handover, fetch_late};
use crate::spec::{Fetch, Fetched};
use crate::support::context::with_config;

/// Replaces the addresses in the rows of its child by the columns that are found there, and keeps their order.
#[derive(Debug, Clone)]
pub(crate) struct RandomJoinFetchExec {
    pub fetch: Arc<Fetch>,
    /// The most rows that its child gives.
    pub limit: Option<usize>,
    drawn: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl RandomJoinFetchExec {
    pub(crate) fn new(fetch: Arc<Fetch>, drawn: Arc<dyn ExecutionPlan>, limit: Option<usize>) -> Self {
        let partitions = drawn.output_partitioning().partition_count();
        let properties = one_stream_properties(Arc::clone(&fetch.schema), partitions);
        Self { fetch, limit, drawn, properties, metrics: ExecutionPlanMetricsSet::new() }
    }
}

impl DisplayAs for RandomJoinFetchExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields = self.fetch.schema.fields().iter().zip(&self.fetch.columns);
        let late = fields.filter(|(_, origin)| matches!(origin, Fetched::Late { .. }));
        let names: Vec<&str> = late.map(|(field, _)| field.name().as_str()).collect();
        show(self.name(), &[("late", format!("[{}]", names.join(", ")))], format, f)
    }
}

impl ExecutionPlan for RandomJoinFetchExec {
    fn name(&self) -> &'static str {
        "RandomJoinFetchExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.drawn]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn replace_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let drawn =
            children.pop().ok_or_else(|| internal_datafusion_err!("{} needs a child", self.name()))?;
        Ok(Arc::new(Self { drawn, ..(*self).clone() }))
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

    fn with_fetch(&self, limit: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        Some(Arc::new(Self { limit, drawn: self.drawn.with_fetch(limit)?, ..self.clone() }))
    }

    fn fetch(&self) -> Option<usize> {
        self.drawn.fetch()
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        if partition > 0 {
            return Ok(Box::pin(EmptyRecordBatchStream::new(self.schema())));
        }
        let config = context.session_config().clone().with_extension(Arc::new(Handover::default()));
        let context = with_config(&context, config);
        let Self { fetch, limit, drawn, metrics, .. } = self.clone();
        let start = async move {
            fetch_late(fetch, execute_stream(drawn, Arc::clone(&context))?, limit, &metrics, context)
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream::once(start).try_flatten())))
    }
}
