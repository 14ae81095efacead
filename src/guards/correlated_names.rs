//! A correlated subquery loses rows if two of its columns have one name, as they do in a self-join.
//!
//! DataFusion lifts the correlated conditions out of the subquery, and then finds their columns by name alone. So each such
//! column that has a namesake gets a copy under a name of its own, which the condition reads.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::replace_col;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, Join, JoinType, LogicalPlan};

use crate::support::logical::{all_columns, project};

pub(super) fn guard(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Subquery(subquery) = &node else {
        return Ok(Transformed::no(node));
    };
    if subquery.outer_ref_columns.is_empty() {
        return Ok(Transformed::no(node));
    }
    let lifted =
        Arc::unwrap_or_clone(Arc::clone(&subquery.subquery)).transform_up(with_correlation_in_a_filter)?;
    let (rows, carried) = (lifted.data.clone(), carried_columns(&lifted.data)?);
    let mut copies = 0;
    let renamed = lifted.data.transform_up(|inner| {
        let LogicalPlan::Filter(filter) = &inner else {
            return Ok(Transformed::no(inner));
        };
        let has_namesake = |column: &Column| {
            carried.iter().any(|other| other.name == column.name && !is_the_same(other, column, &rows))
        };
        let mut copy_of = |column: Column| {
            copies += 1;
            let copy = Column::new_unqualified(format!("{}#{copies}", column.name));
            (column, copy)
        };
        let copies: Vec<_> =
            correlated_columns(filter).into_iter().filter(has_namesake).map(&mut copy_of).collect();
        if copies.is_empty() {
            Ok(Transformed::no(inner))
        } else {
            on_copies(filter, &copies).map(Transformed::yes)
        }
    })?;
    if !renamed.transformed {
        return Ok(Transformed::no(node));
    }
    Ok(renamed.update_data(|rows| LogicalPlan::Subquery(subquery.with_plan(rows.into()))))
}

/// Moves the correlated conditions of an inner join's `ON` into a filter above it.
fn with_correlation_in_a_filter(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(join @ Join { join_type: JoinType::Inner, filter: Some(on), .. }) = &node else {
        return Ok(Transformed::no(node));
    };
    let (correlated, others): (Vec<_>, _) =
        split_conjunction(on).into_iter().cloned().partition(Expr::contains_outer);
    let Some(correlation) = conjunction(correlated) else {
        return Ok(Transformed::no(node));
    };
    let join = LogicalPlan::Join(Join { filter: conjunction(others), ..join.clone() });
    Ok(Transformed::yes(LogicalPlan::Filter(Filter::try_new(correlation, join.into())?)))
}

/// The inner columns that the correlated conditions of `filter` read.
pub(super) fn correlated_columns(filter: &Filter) -> BTreeSet<Column> {
    let conditions =
        split_conjunction(&filter.predicate).into_iter().filter(|condition| condition.contains_outer());
    conditions.flat_map(Expr::column_refs).cloned().collect()
}

/// The columns that meet on the way out of a subquery: the correlated ones, and those that are selected or grouped
/// above them.
fn carried_columns(rows: &LogicalPlan) -> Result<BTreeSet<Column>> {
    let mut carried = BTreeSet::new();
    rows.apply(|node| {
        match node {
            _ if node.all_out_ref_exprs().is_empty() => return Ok(TreeNodeRecursion::Jump),
            LogicalPlan::Filter(filter) => carried.extend(correlated_columns(filter)),
            LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) => carried.extend(node.schema().columns()),
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(carried)
}

/// Whether `outer` is `inner`, or `inner` as it leaves a derived table that selects it.
fn is_the_same(outer: &Column, inner: &Column, rows: &LogicalPlan) -> bool {
    let renames = |node: &LogicalPlan| {
        let LogicalPlan::SubqueryAlias(named) = node else {
            return Ok(false);
        };
        let place = named.schema.maybe_index_of_column(outer);
        Ok(place.is_some() && place == named.input.schema().maybe_index_of_column(inner))
    };
    outer == inner || rows.exists(renames).unwrap_or(false)
}

/// Rewrites `filter` so that its correlated conditions read these `copies` of columns.
fn on_copies(filter: &Filter, copies: &[(Column, Column)]) -> Result<LogicalPlan> {
    let copy = |(column, copy): &(Column, Column)| Expr::Column(column.clone()).alias(&copy.name);
    let columns = all_columns(&filter.input);
    let with_copies =
        project((*filter.input).clone(), columns.iter().cloned().chain(copies.iter().map(copy)))?;
    let replacements: HashMap<&Column, &Column> =
        copies.iter().map(|(column, copy)| (column, copy)).collect();
    let mut conditions = Vec::new();
    for condition in split_conjunction(&filter.predicate).into_iter().cloned() {
        conditions.push(if condition.contains_outer() {
            replace_col(condition, &replacements)?
        } else {
            condition
        });
    }
    let predicate = conjunction(conditions).unwrap_or_else(|| filter.predicate.clone());
    project(LogicalPlan::Filter(Filter::try_new(predicate, with_copies.into())?), columns)
}
