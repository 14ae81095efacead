//! Which logical operators pass on the order of their input.

use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::windows::restores_order;
use crate::plan::RequestTable;
use crate::rewrite::lineage::ColumnLineage;
use crate::support::logical::{any_own_expr, any_subexpr, is_row_wise, sorts, subquery_of};

/// Whether DataFusion runs `expr` by a join, which reorders rows. An uncorrelated scalar subquery is a
/// constant, unless it is set to be a join too.
pub(in crate::rewrite) fn becomes_join(expr: &Expr, config: &ConfigOptions) -> bool {
    let has_constants = config.optimizer.enable_physical_uncorrelated_scalar_subquery;
    any_subexpr(expr, |subexpr| match subexpr {
        Expr::ScalarSubquery(query) => !query.outer_ref_columns.is_empty() || !has_constants,
        _ => subquery_of(subexpr).is_some(),
    })
}

/// Whether `node` treats each row by itself, and keeps their order.
pub(in crate::rewrite) fn is_by_row(node: &LogicalPlan, config: &ConfigOptions) -> bool {
    is_row_wise(node) && !any_own_expr(node, |expr| becomes_join(expr, config))
}

/// Whether every node of `lineage`, its source included, [`is_by_row`].
pub(in crate::rewrite) fn is_computed_by_row(lineage: &ColumnLineage<'_>, config: &ConfigOptions) -> bool {
    lineage.path.iter().chain([&lineage.source]).all(|node| is_by_row(node, config))
}

/// Whether the rows of `plan` are in the order of a request below it.
pub(in crate::rewrite) fn is_sample(plan: &LogicalPlan, config: &ConfigOptions) -> bool {
    let passes_order_on = match plan {
        LogicalPlan::TableScan(_) => {
            return RequestTable::scanned_by(plan).is_some_and(|table| table.request().draw.is_shuffle());
        }
        LogicalPlan::Sort(sort) => return restores_order(sort),
        LogicalPlan::Window(window) => !sorts(window),
        LogicalPlan::Limit(_) | LogicalPlan::Unnest(_) => true,
        _ => is_by_row(plan, config),
    };
    passes_order_on && is_sample(plan.inputs()[0], config)
}
