//! Keeps all columns of a prepared statement, and its limits and filters in their places, until it is executed.
//!
//! `PREPARE` optimizes a statement without analyzing it, so its shuffles become requests only at
//! `EXECUTE`. Had the columns that are not selected been dropped by then, a seeded order would depend
//! on which those are. Had a limit been copied below a join, a call would pass for a fixed sample.
//! A filter with `random()` would have gone into one input. `EXECUTE` optimizes again, and does all that then.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::tablesample::has_marker;
use crate::plan::has_request;
use crate::support::logical::{any_expr, has_random};

const DEFERRED: [&str; 4] =
    ["optimize_projections", "push_down_filter", "push_down_limit", "random_join_offsets"];

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// Wraps a rule that drops or moves columns or rows.
#[derive(Debug)]
pub(crate) struct PruneLater(Rule);

impl PruneLater {
    pub(crate) fn install(rules: &mut [Rule]) {
        for rule in rules.iter_mut().filter(|rule| DEFERRED.contains(&rule.name())) {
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
        if is_preparing && (any_expr(&plan, has_random) || any_expr(&plan, has_marker) || has_request(&plan))
        {
            return Ok(Transformed::no(plan));
        }
        self.0.rewrite(plan, config)
    }
}
