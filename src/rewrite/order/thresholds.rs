//! Keeps a top-k sort from filtering its scan by a random key.
//!
//! DataFusion hands the worst key of the best rows so far down to the scan, as a filter. If the key is
//! computed from `random()`, the scan computes it anew for that filter, and keeps other rows than the
//! sort would. The filter also outlives an execution, and would drop rows of the next one.

use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use crate::exec::RandomJoinExec;

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// Wraps the rule that pushes such filters down. It leaves them out of plans that draw random numbers.
#[derive(Debug)]
pub(crate) struct WithoutThresholds(Rule);

impl WithoutThresholds {
    pub(crate) fn install(rules: &mut [Rule]) {
        for rule in rules.iter_mut().filter(|rule| rule.name() == "FilterPushdown(Post)") {
            *rule = Arc::new(Self(Arc::clone(rule)));
        }
    }
}

fn draws_random_numbers(node: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    let mut volatile = false;
    node.apply_expressions(&mut |expr| {
        volatile |= is_volatile(expr);
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(volatile || node.is::<RandomJoinExec>())
}

impl PhysicalOptimizerRule for WithoutThresholds {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !plan.exists(draws_random_numbers)? {
            return self.0.optimize(plan, config);
        }
        let mut config = config.clone();
        config.optimizer.enable_topk_dynamic_filter_pushdown = false;
        config.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        self.0.optimize(plan, &config)
    }
}
