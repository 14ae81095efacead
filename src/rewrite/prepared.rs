//! Keeps a prepared statement with a sample as it was written, until it is executed.
//!
//! `PREPARE` optimizes a statement without analyzing it, so its samples become requests only at `EXECUTE`. By then the
//! optimizer would have dropped columns that a seeded order depends on, copied a `random()`, and moved limits and
//! filters across a sample. `EXECUTE` optimizes again, and does all that is safe then. The guards are
//! part of the analyzer too, so where they hold for every query, every statement is kept.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::analyzer::may_sample;
use crate::spec::Settings;

/// The optimizer rule that panics while a statement is prepared, for want of a function registry.
const NEEDS_FUNCTIONS: &str = "replace_distinct_aggregate";

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// Wraps an optimizer rule, and skips it while a statement with a sample is prepared.
#[derive(Debug)]
pub(crate) struct NotWhilePreparing(Rule);

impl NotWhilePreparing {
    pub(crate) fn install(rules: &mut [Rule]) {
        for rule in rules {
            *rule = Arc::new(Self(Arc::clone(rule)));
        }
    }
}

impl OptimizerRule for NotWhilePreparing {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let is_preparing = config.query_execution_start_time().is_none();
        let is_kept = || Settings::of(&config.options()).guards_every_query || may_sample(&plan);
        if is_preparing && (self.name() == NEEDS_FUNCTIONS || is_kept()) {
            return Ok(Transformed::no(plan));
        }
        self.0.rewrite(plan, config)
    }
}
