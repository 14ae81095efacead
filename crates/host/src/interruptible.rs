//! Lets Ctrl-C stop a join that DataFusion computes.
//!
//! A task can be stopped only where it yields, and DataFusion yields where it reads a table. One batch of a table may
//! have billions of matches, so each join must yield for its output too. A join with a condition may check all of those
//! and give nothing, so its streamed side comes in slices that take a few milliseconds each.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties, replace_children_if_necessary,
};
use futures::{TryStreamExt, stream};

/// A slice that takes longer is halved, and one that takes less is doubled.
const SLICE_TIME: Duration = Duration::from_millis(10);
const FIRST_SLICE: usize = 64;

#[derive(Debug)]
pub(crate) struct InterruptibleJoins;

impl PhysicalOptimizerRule for InterruptibleJoins {
    fn name(&self) -> &'static str {
        "random_join_interruptible_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(plan.transform_up(interruptible)?.data)
    }
}

fn interruptible(mut node: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    let has_condition = node.is::<NestedLoopJoinExec>()
        || node.downcast_ref::<HashJoinExec>().is_some_and(|join| join.filter().is_some());
    if has_condition {
        let [held, streamed] = [0, 1].map(|side| Arc::clone(node.children()[side]));
        node = replace_children_if_necessary(node, vec![held, Arc::new(SlicesExec(streamed))])?;
    } else if !(node.is::<HashJoinExec>() || node.is::<CrossJoinExec>() || node.is::<SortMergeJoinExec>()) {
        return Ok(Transformed::no(node));
    }
    Ok(Transformed::yes(Arc::new(CooperativeExec::new(node))))
}

/// Gives the rows of its child in slices, and yields between them.
#[derive(Debug)]
struct SlicesExec(Arc<dyn ExecutionPlan>);

struct Slicer {
    batches: SendableRecordBatchStream,
    /// What is left of the last batch.
    rest: RecordBatch,
    rows: usize,
    /// When the last slice was given.
    given: Instant,
}

impl Slicer {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        if self.given.elapsed() > SLICE_TIME {
            self.rows = self.rows.div_ceil(2);
        } else if self.rest.num_rows() > 0 {
            self.rows *= 2;
        }
        tokio::task::yield_now().await;
        while self.rest.num_rows() == 0 {
            let Some(batch) = self.batches.try_next().await? else {
                return Ok(None);
            };
            self.rest = batch;
        }
        let (all, taken) = (self.rest.num_rows(), self.rows.min(self.rest.num_rows()));
        let slice = self.rest.slice(0, taken);
        (self.rest, self.given) = (self.rest.slice(taken, all - taken), Instant::now());
        Ok(Some((slice, self)))
    }
}

impl DisplayAs for SlicesExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if matches!(format, DisplayFormatType::TreeRender) { Ok(()) } else { f.write_str(self.name()) }
    }
}

impl ExecutionPlan for SlicesExec {
    fn name(&self) -> &'static str {
        "SlicesExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.0]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn replace_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
        _: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self(children.swap_remove(0))))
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

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (batches, rest) = (self.0.execute(partition, context)?, RecordBatch::new_empty(self.schema()));
        let slicer = Slicer { batches, rest, rows: FIRST_SLICE, given: Instant::now() };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream::try_unfold(slicer, Slicer::next))))
    }
}
