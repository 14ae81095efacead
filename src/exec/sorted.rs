//! Keeps the sort that gives a sample its order. DataFusion drops a sort whose order no operator above it asks for.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::operation::{Execution, Operation, operator_for};
use crate::support::batch::Batches;

/// `plan`, with the sort at its top made to stay. One with a limit stays in any case.
pub(crate) fn keeping_its_sort(
    plan: Arc<dyn ExecutionPlan>,
    partitions: usize,
) -> Result<Arc<dyn ExecutionPlan>> {
    let kept = plan.transform_down(|node| {
        if node.is::<ProjectionExec>() || node.is::<GlobalLimitExec>() {
            return Ok(Transformed::no(node));
        }
        let is_sort = node.name().starts_with("Sort") && node.fetch().is_none();
        let (schema, order) = (node.schema(), node.output_ordering().filter(|_| is_sort).cloned());
        Ok(match order {
            Some(order) => Transformed::new(
                operator_for(Sorted(order), vec![node], schema, partitions),
                true,
                TreeNodeRecursion::Stop,
            ),
            None => Transformed::new(node, false, TreeNodeRecursion::Stop),
        })
    });
    Ok(kept?.data)
}

/// Asks for the rows of its child in this order, and passes them on.
#[derive(Debug)]
struct Sorted(LexOrdering);

impl Operation for Sorted {
    fn name(&self) -> &'static str {
        "RandomJoinSortedExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    fn input_order(&self, _: usize) -> Option<&LexOrdering> {
        Some(&self.0)
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        Ok(execution.streams().remove(0))
    }
}
