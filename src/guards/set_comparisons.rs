//! `x <> ALL (subquery)` and its like compare the subquery's column with itself, if it has the table and the name of `x`.
//!
//! DataFusion moves `x` into the subquery, where that name means the inner column.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use crate::support::logical::map_subexprs;

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    map_subexprs(
        node,
        |subexpr| matches!(subexpr, Expr::SetComparison(_)),
        |subexpr, _| {
            let Expr::SetComparison(comparison) = subexpr else {
                return Ok(None);
            };
            let rows = &comparison.subquery.subquery;
            if !comparison.expr.column_refs().iter().any(|column| rows.schema().has_column(column)) {
                return Ok(None);
            }
            let compared =
                rows.schema().columns().into_iter().map(|column| Expr::Column(column).alias("#value"));
            let renamed =
                LogicalPlanBuilder::from(Arc::clone(rows)).project(compared)?.alias("#compared")?.build()?;
            let mut comparison = comparison.clone();
            comparison.subquery = comparison.subquery.with_plan(renamed.into());
            Ok(Some(Expr::SetComparison(comparison)))
        },
    )
}
