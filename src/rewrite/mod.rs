//! Optimizer rules that fit the join to the way in which people already write SQL.

mod fallback;
mod flatten;
mod keep_order;
mod order_by;
mod subquery;

pub(crate) use keep_order::KeepOrder;
pub(crate) use order_by::OrderByRandom;
pub(crate) use subquery::SubqueriesIntoInputs;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::Expr;

/// Replaces each column of `schema` in `expr` by the expression at its place in `values`.
fn substitute(expr: Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    let replaced = expr.transform_up(|part| match part {
        Expr::Column(column) => Ok(Transformed::yes(values[schema.index_of_column(&column)?].clone())),
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        other => Ok(Transformed::no(other)),
    });
    Ok(replaced?.data)
}

/// `value`, under the qualified name of `column`.
fn named_as(value: Expr, column: Column) -> Expr {
    value.alias_qualified(column.relation, column.name)
}
