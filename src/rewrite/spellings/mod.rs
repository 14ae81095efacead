//! Turns every order and condition that involves `random()` into a request, so that DataFusion never sorts by it or
//! pushes it into an input.
//!
//! | Spelling | Becomes |
//! |---|---|
//! | `ORDER BY random()`, `row_number() OVER (ORDER BY random())` | A shuffle |
//! | The same by a selected `random()` | A timed shuffle, whose times give that column its values |
//! | `WHERE random() < p`, `TABLESAMPLE` | A shuffle with a fraction or a limit |
//! | `row_number() OVER (PARTITION BY g ORDER BY random()) <= k`, `DISTINCT ON (g) ... ORDER BY g, random()` | A request with groups |
//! | `ORDER BY -ln(random()) / w` and the like | A request with weights |
//! | `random()` anywhere else in a `WHERE`, or in the order of a sort, a window, an aggregate or `DISTINCT ON` | The same, by a column of times |
//! | `random()` in a select list, with a seed | The same |
//! | A join, a subquery, a union or groups between a call and a `LIMIT` or a window | A request to keep the call's order |
//!
//! This runs after types have been coerced and before any optimization, so it sees each query with
//! all of its columns, and it sees a prepared statement when its parameters are known.

mod calls;
mod changes;
mod fractions;
mod groups;
mod keys;
mod lift;
mod lost;
mod numbering;
mod numbers;
mod prepared;
mod requests;
mod rewriter;
mod selected;
mod shuffles;
mod tablesample;
mod trace;
mod weights;

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;

pub(crate) use calls::RENAMED_CALL;
pub(crate) use prepared::NotWhilePreparing;
pub(crate) use rewriter::rewrite_input;
use rewriter::rewrite_statement;
pub(crate) use tablesample::{Clause, Unit};
pub(crate) use trace::is_shuffle;

use crate::plan::has_request;
use crate::spec::Settings;
use crate::support::logical::{any_expr, has_placeholder, has_random};

/// Whether `plan` has a call, or anything that could be a plain spelling of a sample.
fn may_sample(plan: &LogicalPlan) -> bool {
    any_expr(plan, has_random) || any_expr(plan, tablesample::has_marker) || has_request(plan)
}

/// Whether the guards hold for a statement. The parts of a request have been through them.
pub(crate) fn is_guarded(plan: &LogicalPlan, settings: &Settings) -> bool {
    let draws_a_sample = || if settings.rewrite { may_sample(plan) } else { has_request(plan) };
    !settings.plans_children && (settings.guards_every_query || draws_a_sample())
}

/// The rule for whole statements.
#[derive(Debug)]
pub(crate) struct Spellings;

impl AnalyzerRule for Spellings {
    fn name(&self) -> &'static str {
        "random_join_spellings"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        // A plan with an open parameter cannot run. It comes back here once that is known.
        if Settings::of(config).plans_children || any_expr(&plan, has_placeholder) {
            return Ok(plan);
        }
        rewrite_statement(plan, config)
    }
}
