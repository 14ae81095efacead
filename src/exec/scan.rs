//! The operator for the first pass over large files.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Statistics;
use datafusion::common::cast::as_uint64_array;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{
    Boundedness, ChildrenPropertiesMode, EmissionType, ReplaceChildrenOptions, SchedulingType,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PhysicalExpr,
    PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::operation::show;
use crate::run::{Pass, bytes_read};
use crate::spec::{FileColumn, Files};

/// Reads some columns of an input's files. Unlike DataFusion's scan, it can give each row's address and fingerprint.
#[derive(Debug)]
pub(crate) struct RandomJoinScanExec {
    pub files: Arc<Files>,
    pub columns: Vec<FileColumn>,
    /// On a cluster, a child that gives the numbers of the partitions to read, since a task's partitions are renumbered.
    numbers: Option<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl RandomJoinScanExec {
    pub(crate) fn new(
        files: Arc<Files>,
        columns: Vec<FileColumn>,
        numbers: Option<Arc<dyn ExecutionPlan>>,
    ) -> Self {
        let partitions = numbers
            .as_ref()
            .map_or(files.partitions, |numbers| numbers.output_partitioning().partition_count());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(files.schema_of(&columns)),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let properties = Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative));
        Self { files, columns, numbers, properties, metrics: ExecutionPlanMetricsSet::new() }
    }
}

impl DisplayAs for RandomJoinScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Files { label, table, parts, filter, .. } = &*self.files;
        let schema = self.schema();
        let names: Vec<&str> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        let mut shown = vec![
            ("input", label.clone()),
            ("format", table.file_source.file_type().to_owned()),
            ("files", parts.chunk_by(|a, b| a.file.path() == b.file.path()).count().to_string()),
            ("columns", format!("[{}]", names.join(", "))),
        ];
        shown.extend(filter.iter().map(|filter| ("filter", filter.to_string())));
        show(self.name(), &shown, format, f)
    }
}

impl ExecutionPlan for RandomJoinScanExec {
    fn name(&self) -> &'static str {
        "RandomJoinScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.numbers.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children().len()]
    }

    fn replace_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let copy = Self::new(Arc::clone(&self.files), self.columns.clone(), children.pop());
        Ok(Arc::new(Self { metrics: self.metrics.clone(), ..copy }))
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.replace_children(children, ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute))
    }

    /// The scan's expressions are over the table's columns, and are final.
    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let is_exact = args.partition().is_none() && self.files.is_parquet() && self.files.filter.is_none();
        let rows = if is_exact { Precision::Exact(self.files.rows) } else { Precision::Absent };
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let pass = Pass::scan(&self.files, &self.columns, &context, bytes_read(&self.metrics, partition))?;
        let rows = match &self.numbers {
            None => pass.partition(partition).boxed(),
            Some(numbers) => {
                let read = move |batch: Result<RecordBatch>| -> Result<_> {
                    let numbers = as_uint64_array(batch?.column(0))?.values().to_vec();
                    let partitions: Vec<_> =
                        numbers.into_iter().map(|number| pass.partition(number as usize)).collect();
                    Ok(stream::iter(partitions).flatten())
                };
                numbers.execute(partition, context)?.map(read).try_flatten().boxed()
            }
        };
        let output_rows = MetricBuilder::new(&self.metrics).output_rows(partition);
        let rows = rows.inspect_ok(move |batch| output_rows.add(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
