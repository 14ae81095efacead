//! Keeps all columns of a prepared statement until it is executed.
//!
//! `PREPARE` optimizes a statement without analyzing it, so its shuffles become requests only at
//! `EXECUTE`. Had the columns that are not selected been dropped by then, a seeded order would depend
//! on which those are. `EXECUTE` optimizes again, and drops them then.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::support::logical::{any_expr, has_random};

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// Wraps the rule that drops columns.
#[derive(Debug)]
pub(crate) struct PruneLater(Rule);

impl PruneLater {
    pub(crate) fn install(rules: &mut [Rule]) {
        for rule in rules.iter_mut().filter(|rule| rule.name() == "optimize_projections") {
            *rule = Arc::new(Self(Arc::clone(rule)));
        }
    }
}

impl OptimizerRule for PruneLater {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let is_preparing = config.query_execution_start_time().is_none();
        if is_preparing && any_expr(&plan, has_random) {
            return Ok(Transformed::no(plan));
        }
        self.0.rewrite(plan, config)
    }
}
