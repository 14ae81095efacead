//! Runs `ORDER BY random()` over inner equi-joins as a random join.
//!
//! The rule runs after DataFusion's own, which have found the equalities in `ON`, `USING` and
//! `WHERE` and have moved a `LIMIT` into the sort.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::functions::math::random::RandomFunc;
use datafusion::logical_expr::{Expr, LogicalPlan, Sort};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::fallback::Shuffled;
use super::flatten::as_random_join;
use crate::options::Settings;
use crate::plan::{any_node, has_placeholder, reads_enclosing_recursion};

#[derive(Debug)]
pub(crate) struct OrderByRandom;

impl OptimizerRule for OrderByRandom {
    fn name(&self) -> &'static str {
        "random_join_order_by"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Sort(sort @ Sort { expr, input, .. }) = &plan else {
            return Ok(Transformed::no(plan));
        };
        let applies = matches!(&expr[..], [key] if is_random(&key.expr))
            && Settings::of(&config.options()).rewrite
            && !depends_on_its_place(input);
        // A plan that cannot be rewritten still runs as it is.
        let rewritten = applies.then(|| in_random_order(input).ok().flatten()).flatten();
        match rewritten.and_then(|sampled| Shuffled::scan(sampled, sort.clone()).ok()) {
            Some(scan) => Ok(Transformed::yes(scan)),
            None => Ok(Transformed::no(plan)),
        }
    }
}

/// Whether this is DataFusion's `random()`, and not another function of that name.
fn is_random(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.func.inner().downcast_ref::<RandomFunc>().is_some())
}

/// Whether `plan` would break if it were planned apart from the statement around it. A prepared
/// statement comes back here once its parameters are known.
fn depends_on_its_place(plan: &LogicalPlan) -> bool {
    let is_open = |expr: &Expr| has_placeholder(expr) || expr.contains_outer();
    reads_enclosing_recursion(plan) || any_node(plan, &|node| node.expressions().iter().any(is_open))
}

/// The same rows in uniformly random order, if `plan` is a join under operators that keep order.
fn in_random_order(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    match plan {
        LogicalPlan::Join(_) => as_random_join(plan),
        // Whoever selects a random value may mean it to be the one that is sorted by.
        LogicalPlan::Projection(projection)
            if projection.expr.iter().any(|e| e.exists(|e| Ok(is_random(e))).unwrap_or(true)) =>
        {
            Ok(None)
        }
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            let mut inputs = plan.inputs().into_iter().map(in_random_order);
            let Some(input) = inputs.next().transpose()?.flatten() else {
                return Ok(None);
            };
            Ok(Some(plan.clone().map_children(|_| Ok(Transformed::yes(input.clone())))?.data))
        }
        _ => Ok(None),
    }
}
