//! `random()` in a select list, once the orders have taken those that they sort by.
//!
//! With a seed, the first `random()` is the row's number, which comes from its arrival time. Numbered rows
//! come by ascending number. So where the same `SELECT` takes the first of them, they would show only small
//! numbers. Each `random()` is then a further draw.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Distinct, Expr, Filter, LogicalPlan, ident};

use crate::rewrite::builder::RequestBuilder;
use crate::rewrite::numbers::{RandomNumbers, draws_in, refuse_copies, with_columns_of};
use crate::rewrite::order::{has_weights, is_sample};
use crate::spec::Draw;
use crate::support::logical::{
    all_columns, any_own_expr, calls_of, has_random, is_random, is_row_wise, project, unaliased, with_input,
};

/// Gives values to the `random()` calls of a projection, an aggregate, a window or a `DISTINCT ON`. Returns
/// `None` if `node` needs no change.
pub(in crate::rewrite) fn with_numbers(
    node: &LogicalPlan,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    let (exprs, rows) = (node.expressions(), node.inputs()[0].clone());
    let count = draws_in(&exprs);
    if count == 0 {
        return Ok(None);
    }
    if builder.reads_an_outer_row(node) {
        return exprs.iter().try_for_each(|expr| refuse_copies(expr, rows.schema())).map(|()| None);
    }
    if let Some(keyed) = with_keys_as_columns(node, builder)? {
        return with_columns_of(node, with_numbers(&keyed, builder)?.unwrap_or(keyed)).map(Some);
    }
    let numbers = if !builder.is_seeded(&rows) || builder.must_stay_in_place(&rows) {
        if exprs.iter().all(|expr| is_random(expr) || !has_random(expr)) {
            return Ok(None);
        }
        RandomNumbers::fresh(rows, count)?
    } else if has_weights(&rows, builder.config) {
        builder.numbers_in_order(rows, count)?
    } else {
        RandomNumbers::of_times(numbered(rows, builder)?, count)
    };
    numbers.for_node(node).map(Some)
}

/// Computes each key of `node` that has a `random()` in a column below it, where that is needed. Grouping
/// sets and `DISTINCT ON` write a key more than once, and Ballista cannot partition a window by a function
/// that is not DataFusion's own.
fn with_keys_as_columns(node: &LogicalPlan, builder: &RequestBuilder<'_>) -> Result<Option<LogicalPlan>> {
    let keys: Vec<Expr> = match node {
        LogicalPlan::Aggregate(aggregate) => match &aggregate.group_expr[..] {
            [Expr::GroupingSet(sets)] => sets.distinct_expr().into_iter().cloned().collect(),
            _ => Vec::new(),
        },
        LogicalPlan::Distinct(Distinct::On(distinct)) => distinct.on_expr.clone(),
        LogicalPlan::Window(window) => {
            calls_of(window).into_iter().flat_map(|call| call.params.partition_by).collect()
        }
        _ => Vec::new(),
    };
    let mut seen = HashSet::new();
    let keys: Vec<Expr> =
        keys.into_iter().filter(|key| has_random(key) && seen.insert(key.clone())).collect();
    if keys.is_empty() {
        return Ok(None);
    }
    let (name_of, rows) = (|key: &Expr| key.schema_name().to_string(), node.inputs()[0]);
    let mut columns = all_columns(rows);
    columns.extend(keys.iter().map(|key| unaliased(key).clone().alias(name_of(key))));
    let keyed = project(rows.clone(), columns)?;
    let names = NamePreserver::new(node);
    let read = node.clone().map_expressions(|expr| {
        let name = names.save(&expr);
        let read = expr.transform_down(|subexpr| {
            Ok(if keys.contains(&subexpr) {
                Transformed::yes(ident(name_of(&subexpr)))
            } else {
                Transformed::no(subexpr)
            })
        });
        Ok(read?
            .update_data(|expr| if matches!(expr, Expr::GroupingSet(_)) { expr } else { name.restore(expr) }))
    });
    with_input(&read?.data, &with_numbers(&keyed, builder)?.unwrap_or(keyed)).map(Some)
}

/// Gives the `rows` that a select list reads the arrival times that they have in their `FROM`.
fn numbered(rows: LogicalPlan, builder: &RequestBuilder<'_>) -> Result<LogicalPlan> {
    match rows {
        LogicalPlan::Filter(Filter { predicate, input, .. }) if builder.numbers_before_where(&input) => {
            let from = builder.draw_timed(Arc::unwrap_or_clone(input), Draw::Numbered)?;
            Filter::try_new(predicate, Arc::new(from)).map(LogicalPlan::Filter)
        }
        _ => builder.draw_timed(rows, Draw::Numbered),
    }
}

/// Applies `sampled` to the `FROM` of the select list of `rows`, and gives that list further draws. Returns
/// `None` if the list has no `random()` that a seed must fix, or if `sampled` returns `None`.
pub(super) fn over_sample(
    rows: &LogicalPlan,
    builder: &RequestBuilder<'_>,
    sampled: &dyn Fn(LogicalPlan) -> Result<Option<LogicalPlan>>,
) -> Result<Option<LogicalPlan>> {
    let (mut lists, mut from) = (Vec::new(), rows);
    while let LogicalPlan::Projection(projection) = from {
        lists.push(from);
        from = &projection.input;
    }
    let has_draws = lists.iter().any(|list| any_own_expr(list, has_random));
    if !has_draws || !builder.is_seeded(from) || builder.must_stay_in_place(rows) {
        return Ok(None);
    }
    let Some(sample) = sampled(from.clone())? else {
        return Ok(None);
    };
    let rows = lists.into_iter().rev().try_fold(sample, |input, list| with_input(list, &input))?;
    with_further_draws(rows, builder).map(Some)
}

/// Applies [`over_sample`] to the `rows` under a `LIMIT` that takes the first rows of a sample. Which rows
/// those are does not depend on what is selected.
pub(in crate::rewrite) fn under_limit(
    rows: &LogicalPlan,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    over_sample(rows, builder, &|from| {
        Ok(Some(builder.order_for_limit(from)?.data).filter(|from| is_sample(from, builder.config)))
    })
}

/// Gives further draws to the `random()` calls that are left in the select lists at the top of `sample`.
pub(super) fn with_further_draws(sample: LogicalPlan, builder: &RequestBuilder<'_>) -> Result<LogicalPlan> {
    if !is_row_wise(&sample) || !builder.is_seeded(&sample) {
        return Ok(sample);
    }
    let sample = sample.map_children(|input| with_further_draws(input, builder).map(Transformed::yes))?.data;
    match draws_in(&sample.expressions()) {
        0 => Ok(sample),
        count => builder.numbers_in_order(sample.inputs()[0].clone(), count)?.for_node(&sample),
    }
}
