//! A correlated condition is lifted past an operator that it must stay below.
//!
//! DataFusion turns a correlated subquery into a join, whose condition applies after all of the subquery. That gives
//! other rows if an `OFFSET`, a window or the optional side of a join lies in between. In `EXISTS` and `IN` it also
//! loses the one row that an aggregate gives for no rows. Such queries are rare, and are refused.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, ScalarValue, not_impl_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{SetComparison, SetQuantifier, WindowFunction};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, SkipType, Subquery, lit};

use super::correlated_names::correlated_columns;
use crate::support::logical::{any_node, calls_of, fold, null_of, subquery_of, substitute, unaliased};

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    match &node {
        LogicalPlan::Subquery(subquery) if !subquery.outer_ref_columns.is_empty() => {
            check_operators(subquery)?;
        }
        _ => node.apply_expressions(|expr| expr.apply(check_aggregate)).map(drop)?,
    }
    Ok(Transformed::no(node))
}

fn is_correlated(rows: &LogicalPlan) -> bool {
    // The references in a lateral subquery further down are to its own left side.
    let mut found = false;
    let visited = rows.apply(|node| {
        found |= node.contains_outer_reference();
        Ok(if matches!(node, LogicalPlan::Subquery(_)) {
            TreeNodeRecursion::Jump
        } else {
            TreeNodeRecursion::Continue
        })
    });
    found || visited.is_err()
}

fn check_operators(subquery: &Subquery) -> Result<()> {
    let checked = subquery.subquery.apply(|node| {
        let (operator, below): (_, &[&LogicalPlan]) = match node {
            LogicalPlan::Limit(limit) if !matches!(limit.get_skip_type()?, SkipType::Literal(0)) => {
                ("an OFFSET", &[&limit.input])
            }
            LogicalPlan::Window(window) => ("a window function", &[&window.input]),
            LogicalPlan::Join(join) => match join.join_type {
                JoinType::Left | JoinType::LeftAnti => ("the optional side of a join", &[&join.right]),
                JoinType::Right | JoinType::RightAnti => ("the optional side of a join", &[&join.left]),
                JoinType::Full => ("a full join", &[&join.left, &join.right]),
                _ => return Ok(TreeNodeRecursion::Continue),
            },
            _ => return Ok(TreeNodeRecursion::Continue),
        };
        let is_in_its_on = matches!(node, LogicalPlan::Join(_)) && node.contains_outer_reference();
        if is_in_its_on || (below.iter().any(|rows| is_correlated(rows)) && !is_partitioned_by_correlation(node)) {
            return not_impl_err!(
                "DataFusion would give wrong rows for a subquery that reads its outer row below {operator}; move that \
                 condition to the subquery's outermost WHERE, or write a join"
            );
        }
        Ok(TreeNodeRecursion::Continue)
    });
    checked.map(drop)
}

/// Whether `node` is a window that keeps or loses whole partitions, whichever the outer row is.
fn is_partitioned_by_correlation(node: &LogicalPlan) -> bool {
    let LogicalPlan::Window(window) = node else {
        return false;
    };
    let has_the_key = |call: &WindowFunction, key: &Column| {
        call.params.partition_by.iter().filter_map(Expr::try_as_col).any(|column| column.name == key.name)
    };
    let calls = calls_of(window);
    let cuts_a_partition = |below: &LogicalPlan| match below {
        LogicalPlan::Filter(filter) => {
            correlated_columns(filter).iter().any(|key| !calls.iter().all(|call| has_the_key(call, key)))
        }
        _ => below.contains_outer_reference(),
    };
    !any_node(&window.input, &cuts_a_partition)
}

fn check_aggregate(subexpr: &Expr) -> Result<TreeNodeRecursion> {
    // No NULL is a match.
    let seeks_a_match = matches!(
        subexpr,
        Expr::InSubquery(_) | Expr::SetComparison(SetComparison { quantifier: SetQuantifier::Any, .. })
    );
    let subquery = subquery_of(subexpr).filter(|_| !matches!(subexpr, Expr::ScalarSubquery(_)));
    if let Some(subquery) = subquery.filter(|subquery| !subquery.outer_ref_columns.is_empty())
        && let Some(row) = row_for_no_rows(&subquery.subquery)?
        && !(seeks_a_match && is_never_true(row[0].clone().is_not_null()))
    {
        return not_impl_err!(
            "DataFusion would give wrong rows for EXISTS, IN, ANY or ALL over an aggregate without GROUP BY that reads its outer \
             row; compare with the subquery itself, as in (SELECT count(*) FROM ...) = 0"
        );
    }
    Ok(TreeNodeRecursion::Continue)
}

/// The row that `rows` may give when its correlated conditions pass none.
fn row_for_no_rows(rows: &LogicalPlan) -> Result<Option<Vec<Expr>>> {
    if let LogicalPlan::Aggregate(aggregate) = rows {
        if !aggregate.group_expr.is_empty() || !is_correlated(&aggregate.input) {
            return Ok(None);
        }
        let of_no_rows = |call: &Expr| {
            let data_type = call.get_type(aggregate.input.schema())?;
            Ok(match unaliased(call) {
                Expr::AggregateFunction(call) => lit(call.func.default_value(&data_type)?),
                _ => null_of(&data_type),
            })
        };
        return aggregate.aggr_expr.iter().map(of_no_rows).collect::<Result<_>>().map(Some);
    }
    let [input] = rows.inputs()[..] else {
        return Ok(None);
    };
    let Some(row) = row_for_no_rows(input)? else {
        return Ok(None);
    };
    let value = |expr: &Expr| substitute(expr.clone(), input.schema(), &row);
    Ok(match rows {
        LogicalPlan::Projection(projection) => {
            Some(projection.expr.iter().map(value).collect::<Result<_>>()?)
        }
        LogicalPlan::Filter(filter) if is_never_true(value(&filter.predicate)?) => None,
        _ => Some(row).filter(|row| row.len() == rows.schema().fields().len()),
    })
}

fn is_never_true(condition: Expr) -> bool {
    let folded = fold(condition, &ConfigOptions::default());
    matches!(folded, Ok(Expr::Literal(value, _)) if value != ScalarValue::Boolean(Some(true)))
}
