//! The analyzer rule that rewrites the samples of a statement.
//!
//! It runs after types have been coerced and before any optimization. So it sees each query with all of its
//! columns, and it sees a prepared statement when its parameters are known.

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;

use super::patterns::tablesample;
use super::rewriter::rewrite_statement;
use crate::plan::has_request;
use crate::spec::Settings;
use crate::support::logical::{any_expr, has_placeholder, has_random};

/// Whether `plan` has a call, a `random()` or a `TABLESAMPLE`.
pub(super) fn may_sample(plan: &LogicalPlan) -> bool {
    any_expr(plan, has_random) || any_expr(plan, tablesample::has_marker) || has_request(plan)
}

/// Whether the logical guards apply to `plan`.
pub(crate) fn is_guarded(plan: &LogicalPlan, settings: &Settings) -> bool {
    let draws_a_sample = || if settings.rewrite { may_sample(plan) } else { has_request(plan) };
    settings.guards_every_query || draws_a_sample()
}

/// Binds the calls of a statement, and turns its plain samples into requests.
#[derive(Debug)]
pub(crate) struct RewriteSamples;

impl AnalyzerRule for RewriteSamples {
    fn name(&self) -> &'static str {
        "random_join_spellings"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        // A plan with an open parameter cannot run. It comes back here once that is known.
        if any_expr(&plan, has_placeholder) {
            return Ok(plan);
        }
        rewrite_statement(plan, config)
    }
}
