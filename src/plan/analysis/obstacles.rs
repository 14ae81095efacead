//! What keeps a plan from being decomposed, or from being read more than once.

use datafusion::common::NullEquality;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};

use super::provenance::provenance_of;
use crate::spec::Obstacle;
use crate::spec::obstacle::{AGGREGATE, NO_LAYOUT, VOLATILE, WINDOW};
use crate::support::logical::{any_node, any_own_expr, ignores_order, is_row_wise};

/// What must be computed for the rows of `plan`, in the words of `EXPLAIN`. `None` if it only reads a table.
pub(in crate::plan) fn obstacle_in(plan: &LogicalPlan) -> Option<Obstacle> {
    let is_volatile = any_own_expr(plan, Expr::is_volatile);
    Some(match plan {
        LogicalPlan::TableScan(_) | LogicalPlan::Values(_) | LogicalPlan::EmptyRelation(_) => return None,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_)
            if has_joins_or_unions(plan.inputs()[0]) && is_volatile =>
        {
            VOLATILE
        }
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => return obstacle_in(&sort.input),
        _ if is_row_wise(plan) => return obstacle_in(plan.inputs()[0]),
        LogicalPlan::Aggregate(aggregate) if !aggregate.aggr_expr.is_empty() => AGGREGATE,
        LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_) => "DISTINCT",
        LogicalPlan::Window(_) => WINDOW,
        LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => "a LIMIT",
        LogicalPlan::Unnest(_) => "unnest",
        LogicalPlan::RecursiveQuery(_) => "a recursive CTE",
        LogicalPlan::Union(_) => "a union",
        LogicalPlan::Join(_) if is_volatile => VOLATILE,
        LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull => {
            "a join on equal NULLs"
        }
        LogicalPlan::Join(_) => NO_LAYOUT,
        _ => "an unknown operator",
    })
}

/// Whether `plan` has a join, a union or a subquery.
pub(in crate::plan) fn has_joins_or_unions(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| {
        matches!(node, LogicalPlan::Join(_) | LogicalPlan::Union(_) | LogicalPlan::Subquery(_))
    })
}

/// Whether `plan` gives the same rows each time, so that several branches may each read it.
pub(in crate::plan) fn is_repeatable(plan: &LogicalPlan) -> bool {
    let follows_arrival = |node: &LogicalPlan| match node {
        LogicalPlan::TableScan(scan) => scan.fetch.is_some(),
        LogicalPlan::Sort(sort) => sort.fetch.is_some(),
        LogicalPlan::Aggregate(aggregate) => !aggregate.aggr_expr.iter().all(ignores_order),
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(Distinct::On(_)) => true,
        _ => false,
    };
    provenance_of(plan, &[]).is_some() && !any_node(plan, &follows_arrival)
}
