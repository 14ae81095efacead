//! `random()` in a select list, once the orders have taken those that they sort by.
//!
//! With a seed, the first is the row's number. But where the same `SELECT` takes its rows in the order of their numbers,
//! the first rows would show only small ones. Each `random()` is then a further draw.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Distinct, Expr, Filter, LogicalPlan, ident};

use super::changes::refuse_copies;
use super::lost::has_weights;
use super::numbers::{Numbers, draws_in, with_columns_of};
use super::requests::Requests;
use crate::rewrite::order::is_sample;
use crate::spec::Draw;
use crate::support::logical::{
    all_columns, any_own_expr, calls_of, has_random, is_random, is_row_wise, project, unaliased, with_input,
};

/// This very projection, aggregate, window or `DISTINCT ON` with values for its `random()` calls. `None` if it needs no
/// change.
pub(super) fn with_numbers(node: &LogicalPlan, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let (exprs, rows) = (node.expressions(), node.inputs()[0].clone());
    let count = draws_in(&exprs);
    if count == 0 {
        return Ok(None);
    }
    if requests.reads_an_outer_row(node) {
        return exprs.iter().try_for_each(|expr| refuse_copies(expr, rows.schema())).map(|()| None);
    }
    if let Some(keyed) = with_keys_as_columns(node, requests)? {
        return with_columns_of(node, with_numbers(&keyed, requests)?.unwrap_or(keyed)).map(Some);
    }
    let numbers = if !requests.is_seeded(&rows) || requests.must_stay_in_place(&rows) {
        if exprs.iter().all(|expr| is_random(expr) || !has_random(expr)) {
            return Ok(None);
        }
        Numbers::fresh(rows, count)?
    } else if has_weights(&rows, requests.config) {
        requests.in_order(rows, count)?
    } else {
        Numbers::of_times(numbered(rows, requests)?, count)
    };
    numbers.for_node(node).map(Some)
}

/// `node` over a column for each of its keys that has a `random()`, if that needs one. Grouping sets and `DISTINCT ON`
/// write a key more than once, and Ballista cannot partition a window by a function that is not DataFusion's own.
fn with_keys_as_columns(node: &LogicalPlan, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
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
        let read = expr.transform_down(|part| {
            Ok(if keys.contains(&part) {
                Transformed::yes(ident(name_of(&part)))
            } else {
                Transformed::no(part)
            })
        });
        Ok(read?
            .update_data(|expr| if matches!(expr, Expr::GroupingSet(_)) { expr } else { name.restore(expr) }))
    });
    with_input(&read?.data, &with_numbers(&keyed, requests)?.unwrap_or(keyed)).map(Some)
}

/// The `rows` that a select list reads, with the arrival times that they have in their `FROM`.
fn numbered(rows: LogicalPlan, requests: &Requests<'_>) -> Result<LogicalPlan> {
    match rows {
        LogicalPlan::Filter(Filter { predicate, input, .. }) if requests.numbers_before_where(&input) => {
            let from = requests.timed(Arc::unwrap_or_clone(input), Draw::Numbered)?;
            Filter::try_new(predicate, Arc::new(from)).map(LogicalPlan::Filter)
        }
        _ => requests.timed(rows, Draw::Numbered),
    }
}

/// `rows` with the `FROM` of their select list `sampled`, and further draws in that list. `None` if it has no `random()`
/// that a seed must fix, or if `sampled` gives none.
pub(super) fn over_sample(
    rows: &LogicalPlan,
    requests: &Requests<'_>,
    sampled: &dyn Fn(LogicalPlan) -> Result<Option<LogicalPlan>>,
) -> Result<Option<LogicalPlan>> {
    let (mut lists, mut from) = (Vec::new(), rows);
    while let LogicalPlan::Projection(projection) = from {
        lists.push(from);
        from = &projection.input;
    }
    let has_draws = lists.iter().any(|list| any_own_expr(list, has_random));
    if !has_draws || !requests.is_seeded(from) || requests.must_stay_in_place(rows) {
        return Ok(None);
    }
    let Some(sample) = sampled(from.clone())? else {
        return Ok(None);
    };
    let rows = lists.into_iter().rev().try_fold(sample, |input, list| with_input(list, &input))?;
    with_further_draws(rows, requests).map(Some)
}

/// The same for the `rows` under a `LIMIT`, if that takes the first rows of a sample. Those do not depend on what is selected.
pub(super) fn under_limit(rows: &LogicalPlan, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    over_sample(rows, requests, &|from| {
        Ok(Some(requests.with_its_order(from)?.data).filter(|from| is_sample(from, requests.config)))
    })
}

/// A `sample` with further draws for the `random()` calls that are left in the select lists at its top.
pub(super) fn with_further_draws(sample: LogicalPlan, requests: &Requests<'_>) -> Result<LogicalPlan> {
    if !is_row_wise(&sample) || !requests.is_seeded(&sample) {
        return Ok(sample);
    }
    let sample = sample.map_children(|input| with_further_draws(input, requests).map(Transformed::yes))?.data;
    match draws_in(&sample.expressions()) {
        0 => Ok(sample),
        count => requests.in_order(sample.inputs()[0].clone(), count)?.for_node(&sample),
    }
}
