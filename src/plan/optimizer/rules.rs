//! The list of rules.

use datafusion::catalog::Session;
use datafusion::error::Result;

use super::filters::push_down_filter;
use super::pilots::{add_prejoins, try_ranges_unlinked};
use crate::plan::children::ChildPlanner;
use crate::plan::tree::SamplePlan;

/// Gives a node back, changed or not. A rule leaves alone what it has made, so a tree may be optimized again.
type Rule = fn(SamplePlan, &ChildPlanner<'_>) -> Result<SamplePlan>;

const RULES: [Rule; 3] = [push_down_filter, try_ranges_unlinked, add_prejoins];

pub(in crate::plan) fn optimize(plan: SamplePlan, session: &dyn Session) -> Result<SamplePlan> {
    // A session from across the FFI can neither simplify a predicate nor plan an alternative.
    let Ok(planner) = ChildPlanner::new(session) else {
        return Ok(plan);
    };
    RULES.into_iter().try_fold(plan, |plan, rule| plan.rewrite(&|node| rule(node, &planner)))
}
