//! `INTERSECT ALL` and `EXCEPT ALL` miscount duplicates.
//!
//! DataFusion plans them as a semi and an anti join, which keep all copies of a row or none. With the copies on each side
//! numbered, the same joins pair them off one by one.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Distinct, Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder};

use crate::support::logical::{all_columns, any_node, last_column, project};

/// The column that numbers the copies of a row of the left side. It is no part of the row.
pub(crate) const COPY_NUMBER: &str = "#copy";

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(join) = &node else {
        return Ok(Transformed::no(node));
    };
    if !is_set_operation_with_copies(join) {
        return Ok(Transformed::no(node));
    }
    let (left_keys, right_keys) = join.on.iter().cloned().unzip();
    let left = numbered(&join.left, left_keys, COPY_NUMBER)?;
    let right = numbered(&join.right, right_keys, "#right_copy")?;
    let on = join.on.iter().cloned().chain([(last_column(&left), last_column(&right))]).collect();
    let Join { join_type, join_constraint, null_equality, .. } = *join;
    let paired =
        Join::try_new(left.into(), right.into(), on, None, join_type, join_constraint, null_equality, false)?;
    project(LogicalPlan::Join(paired), all_columns(&node)).map(Transformed::yes)
}

/// Whether `join` stands for `INTERSECT ALL` or `EXCEPT ALL`. Nothing else gives such a join before the
/// optimizer has run. But `CREATE TABLE AS` analyzes its plan again after that.
fn is_set_operation_with_copies(join: &Join) -> bool {
    let is_optimized = |node: &LogicalPlan| match node {
        LogicalPlan::TableScan(scan) => scan.projection.is_some(),
        LogicalPlan::SubqueryAlias(named) => named.alias.table().starts_with("__correlated_sq"),
        _ => false,
    };
    // The planner may call a side `left`. Any other alias is that of a table in a `FROM`.
    let is_a_query =
        !matches!(&*join.left, LogicalPlan::SubqueryAlias(named) if named.alias.table() != "left");
    let is_numbered = || join.left.schema().fields().last().is_some_and(|last| last.name() == COPY_NUMBER);
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && join.filter.is_none()
        && join.on.len() == join.left.schema().fields().len()
        && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)))
        && !is_numbered()
        && is_a_query
        && ![&join.left, &join.right].iter().any(|side| any_node(side, &is_optimized))
}

fn numbered(rows: &Arc<LogicalPlan>, keys: Vec<Expr>, name: &str) -> Result<LogicalPlan> {
    let number = row_number().partition_by(keys).build()?.alias(name);
    LogicalPlanBuilder::from(Arc::clone(rows)).window([number])?.build()
}
