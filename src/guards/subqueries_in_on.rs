//! A correlated subquery in the `ON` of a join reads its own columns in place of the outer row's.
//!
//! DataFusion moves such a condition to one side of the join, and pushes filters down inside it, before it has turned the
//! subquery into a join. So the condition becomes a filter first: above an inner join, or on the optional side of another.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan};

use crate::support::logical::{any_subexpr, filtered, subquery_of};

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(join @ Join { filter: Some(on), .. }) = &node else {
        return Ok(Transformed::no(node));
    };
    let is_correlated =
        |subexpr: &Expr| subquery_of(subexpr).is_some_and(|query| !query.outer_ref_columns.is_empty());
    let (moved, others): (Vec<Expr>, _) = split_conjunction(on)
        .into_iter()
        .cloned()
        .partition(|condition| any_subexpr(condition, is_correlated));
    if moved.is_empty() {
        return Ok(Transformed::no(node));
    }
    let mut join = Join { filter: conjunction(others), ..join.clone() };
    let (optional, kept) = match join.join_type {
        JoinType::Inner => return filtered(LogicalPlan::Join(join), &moved).map(Transformed::yes),
        JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti => (Some(&mut join.right), &join.left),
        JoinType::Right | JoinType::RightSemi | JoinType::RightAnti => (Some(&mut join.left), &join.right),
        _ => (None, &join.left),
    };
    let reads_kept = columns_read(&moved)?.iter().any(|column| kept.schema().has_column(column));
    let Some(optional) = optional.filter(|_| !reads_kept) else {
        return not_impl_err!(
            "DataFusion would give wrong rows for a subquery in the ON of an outer join that reads the side whose rows are \
             kept; write an inner join with that condition, and join the kept side to it"
        );
    };
    *optional = Arc::new(filtered(LogicalPlan::clone(optional), &moved)?);
    Ok(Transformed::yes(LogicalPlan::Join(join)))
}

/// The columns that some `conditions` read, in their subqueries too.
fn columns_read(conditions: &[Expr]) -> Result<Vec<Column>> {
    let mut columns = Vec::new();
    for condition in conditions {
        condition.apply(|subexpr| {
            for value in
                subquery_of(subexpr).into_iter().flat_map(|query| &query.outer_ref_columns).chain([subexpr])
            {
                if let Expr::Column(column) | Expr::OuterReferenceColumn(_, column) = value {
                    columns.push(column.clone());
                }
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    Ok(columns)
}
