//! Questions about logical plans and expressions.

use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery};

/// The subquery that this very expression runs.
pub(crate) fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::Exists(exists) => Some(&exists.subquery),
        Expr::InSubquery(within) => Some(&within.subquery),
        Expr::SetComparison(comparison) => Some(&comparison.subquery),
        Expr::ScalarSubquery(subquery) => Some(subquery),
        _ => None,
    }
}

/// Whether `test` holds for a node of `plan` or of its subqueries.
pub(crate) fn any_node(plan: &LogicalPlan, test: &dyn Fn(&LogicalPlan) -> bool) -> bool {
    let visit = |node: &LogicalPlan| {
        Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    !matches!(plan.apply_with_subqueries(visit), Ok(TreeNodeRecursion::Continue))
}

pub(crate) fn has_placeholder(expr: &Expr) -> bool {
    expr.exists(|part| Ok(matches!(part, Expr::Placeholder(_)))).unwrap_or(true)
}

/// Whether `plan` reads the last step of a recursive CTE that is defined around it and not in it.
pub(crate) fn reads_enclosing_recursion(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| {
        let LogicalPlan::TableScan(scan) = node else {
            return false;
        };
        let table = source_as_provider(&scan.source).ok();
        table.as_ref().and_then(|table| table.downcast_ref::<CteWorkTable>()).is_some_and(|table| {
            !any_node(
                plan,
                &|node| matches!(node, LogicalPlan::RecursiveQuery(query) if query.name == table.name()),
            )
        })
    })
}
