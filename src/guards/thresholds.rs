//! A top-k sort filters its scan by a random key.
//!
//! DataFusion hands the worst key of the best rows so far down to the scan, as a filter. If the key is
//! computed from `random()`, the scan computes it anew for that filter, and keeps other rows than the
//! sort would. The filter also outlives an execution, and would drop rows of the next one.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlan;

/// Returns the settings under which to push filters down in `plan`. If it draws random numbers, they turn the
/// dynamic filters of top-k sorts and aggregates off.
pub(super) fn settings_for<'a>(
    plan: &Arc<dyn ExecutionPlan>,
    config: &'a ConfigOptions,
) -> Result<Cow<'a, ConfigOptions>> {
    let mut config = Cow::Borrowed(config);
    if plan.exists(draws_random_numbers)? {
        let optimizer = &mut config.to_mut().optimizer;
        optimizer.enable_topk_dynamic_filter_pushdown = false;
        optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    }
    Ok(config)
}

fn draws_random_numbers(node: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    let mut volatile = false;
    node.apply_expressions(&mut |expr| {
        volatile |= is_volatile(expr);
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(volatile || node.name() == "RandomJoinExec")
}
