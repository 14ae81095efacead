//! Keeps the order of a sample under expressions that are computed after a limit or a window function.
//!
//! A limit and a window leave one partition. DataFusion puts a round-robin repartition between that and a
//! projection or a filter, and the batches come back in any order. This rule, the last physical one, removes
//! the repartition. It knows operators by their names, which also cross the FFI.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, Partitioning, replace_children_if_necessary,
};

const SAMPLING_OPERATORS: [&str; 9] = [
    "OrderByRandomExec",
    "RandomJoinStagedExec",
    "RandomJoinUntilExec",
    "RandomJoinRepeatExec",
    "RandomJoinPostponeExec",
    "RandomJoinOffsetExec",
    "RandomJoinDetourExec",
    "RandomJoinMatchExec",
    "RandomJoinUnionExec",
];
const ROW_WISE_OPERATORS: [&str; 4] = ["ProjectionExec", "FilterExec", "UnnestExec", "async_func"];
const ORDER_PRESERVING_OPERATORS: [&str; 8] = [
    "RandomJoinFetchExec",
    "RandomJoinFullPassExec",
    "CoalescePartitionsExec",
    "GlobalLimitExec",
    "LocalLimitExec",
    "CooperativeExec",
    "BoundedWindowAggExec",
    "WindowAggExec",
];

#[derive(Debug)]
pub(crate) struct KeepOrder;

fn draws(plan: &Arc<dyn ExecutionPlan>) -> bool {
    plan.name().starts_with("RandomJoinExec") || SAMPLING_OPERATORS.contains(&plan.name())
}

/// Whether the order of `plan` is that of a sample, or one that a sample was sorted into.
fn is_sample(plan: &Arc<dyn ExecutionPlan>) -> bool {
    let name = plan.name();
    if name.starts_with("SortExec") || name == "SortPreservingMergeExec" {
        return plan.exists(|node| Ok(draws(node))).unwrap_or(false);
    }
    let passes_on = ROW_WISE_OPERATORS.contains(&name) || ORDER_PRESERVING_OPERATORS.contains(&name);
    draws(plan) || passes_on && plan.children().into_iter().all(is_sample)
}

impl PhysicalOptimizerRule for KeepOrder {
    fn name(&self) -> &'static str {
        "random_join_keep_order"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let kept = plan.transform_up(|node| {
            if ROW_WISE_OPERATORS.contains(&node.name())
                && let [repartition] = node.children()[..]
                && repartition.name() == "RepartitionExec"
                && matches!(repartition.output_partitioning(), Partitioning::RoundRobinBatch(_))
                && let [sample] = repartition.children()[..]
                && is_sample(sample)
            {
                let sample = Arc::clone(sample);
                return replace_children_if_necessary(node, vec![sample]).map(Transformed::yes);
            }
            Ok(Transformed::no(node))
        });
        Ok(kept?.data)
    }
}
