//! The operator for each [`Step`], and what it asks of the planner.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{internal_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, OrderingRequirements};
use datafusion::physical_plan::execution_plan::{
    Boundedness, ChildrenPropertiesMode, EmissionType, ReplaceChildrenOptions,
};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, Metric, MetricValue, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, Partitioning, PhysicalExpr, PlanProperties,
};

use super::steps::{Split, Step, from_end};

#[derive(Debug)]
pub(super) struct StageExec {
    pub step: Step,
    pub split: Arc<Split>,
    children: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

fn partitions_of(plan: &Arc<dyn ExecutionPlan>) -> usize {
    plan.output_partitioning().partition_count()
}

impl StageExec {
    pub(super) fn try_new(
        step: Step,
        split: Arc<Split>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let first = children.first().ok_or_else(|| internal_datafusion_err!("{step:?} needs a child"))?;
        // A task is given only some partitions of its stage, so their number comes from below.
        let (schema, ordering, partitions) = match step {
            Step::Route(_) => (Split::routed_schema(&first.schema()), None, partitions_of(first)),
            Step::Shards => (split.drawn_schema(), split.arrival_order(), partitions_of(first)),
            Step::Merge => (Arc::clone(&split.join.output.schema), None, 1),
        };
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new_with_orderings(schema, ordering),
            Partitioning::UnknownPartitioning(partitions),
            if step == Step::Shards { EmissionType::Final } else { EmissionType::Incremental },
            Boundedness::Bounded,
        ));
        Ok(Arc::new(Self { step, split, children, properties, metrics: ExecutionPlanMetricsSet::new() }))
    }
}

impl DisplayAs for StageExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let join = &self.split.join;
        let mut shown = if self.step == Step::Shards { join.shown() } else { Vec::new() };
        match self.step {
            Step::Route(scan) => {
                shown.extend(
                    join.inputs
                        .iter()
                        .find(|input| input.scan == scan)
                        .map(|input| ("input", input.label.clone())),
                );
            }
            _ => shown.extend(self.split.fetch.map(|fetch| ("limit", fetch.to_string()))),
        }
        crate::exec::show(self.name(), &shown, format, f)
    }
}

impl ExecutionPlan for StageExec {
    fn name(&self) -> &'static str {
        match self.step {
            Step::Route(_) => "RandomJoinRouteExec",
            Step::Shards => "RandomJoinShardsExec",
            Step::Merge => "RandomJoinMergeExec",
        }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.children.iter().collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let distribution = |child: &Arc<dyn ExecutionPlan>| match self.step {
            Step::Route(_) => Distribution::UnspecifiedDistribution,
            Step::Shards => Distribution::KeyPartitioned(vec![from_end(&child.schema(), 0)]),
            Step::Merge => Distribution::SinglePartition,
        };
        // Ballista would check `co_partitioned` before it has added the shuffles, so `execute` checks.
        InputDistributionRequirements::new(self.children.iter().map(distribution).collect())
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        let ordering = self.split.arrival_order().filter(|_| self.step == Step::Merge);
        vec![ordering.map(Into::into); self.children.len()]
    }

    fn replace_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Self::try_new(self.step, Arc::clone(&self.split), children)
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
        let filter = self.split.join.filter.as_ref().filter(|_| self.step == Step::Shards);
        filter.map_or(Ok(TreeNodeRecursion::Continue), |filter| f(&filter.predicate))
    }

    /// Ballista carries no custom values, so those that are numbers become counters.
    fn metrics(&self) -> Option<MetricsSet> {
        let mut plain = MetricsSet::new();
        for metric in self.metrics.clone_inner().iter().filter(|metric| metric.value().name() != "method") {
            plain.push(match metric.value() {
                MetricValue::Custom { name, value } => {
                    let count = Count::new();
                    // The scheduler adds those of all tasks without checking for overflow.
                    count.add(value.as_usize().min(usize::MAX >> 16));
                    Arc::new(Metric::new(
                        MetricValue::Count { name: name.clone(), count },
                        metric.partition(),
                    ))
                }
                _ => Arc::clone(metric),
            });
        }
        Some(plain)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let partitions = self.properties.partitioning.partition_count();
        if self.children.iter().any(|child| partitions_of(child) != partitions) {
            return internal_err!("the inputs of {} are not partitioned as it requires", self.name());
        }
        let open = |child: &Arc<dyn ExecutionPlan>| child.execute(partition, Arc::clone(&context));
        let mut inputs = self.children.iter().map(open).collect::<Result<Vec<_>>>()?;
        match self.step {
            Step::Route(scan) => self.split.route(scan, inputs.remove(0)),
            Step::Shards => Ok(self.split.sample(inputs, &self.metrics, context)),
            Step::Merge => Ok(self.split.finish(inputs.remove(0))),
        }
    }
}
