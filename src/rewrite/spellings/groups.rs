//! Rows of each group: `row_number() OVER (PARTITION BY g ORDER BY random()) <= k`.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, SortExpr, Window, cast};

use super::numbering::bounded_numbers;
use super::requests::{Requests, uniform};
use super::trace::Trace;
use crate::spec::{Design, Draw, Groups};
use crate::support::logical::{
    all_columns, calls_of, is_random, last_column, named_as, project, substitute, with_input,
};

/// Rewrites what stands below a request, which hides it from the walk over the statement.
pub(super) type Rewrite<'a> = &'a dyn Fn(LogicalPlan) -> Result<LogicalPlan>;

pub(super) fn design(keys: &[Expr], rows: usize) -> Design {
    Design { groups: Some(Groups { keys: keys.len(), rows: rows as u64 }), weight: None }
}

/// If `filter` keeps only the first numbers of groups in random order, only those rows are drawn.
pub(super) fn first_of_each(
    filter: &Filter,
    requests: &Requests<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    for (trace, window, last) in bounded_numbers(filter, requests.config) {
        if last > 0
            && !requests.must_stay_in_place(trace.origin)
            && let Some(numbered) = numbered_sample(window, last, requests, rewrite)?
        {
            let rows = Arc::new(trace.with_origin(numbered)?);
            return Ok(Some(LogicalPlan::Filter(Filter::try_new(filter.predicate.clone(), rows)?)));
        }
    }
    Ok(None)
}

/// With a seed, rows get the same numbers whether or not a filter keeps only the first.
pub(super) fn all_of_each(
    window: &Window,
    requests: &Requests<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    let must_agree = requests.is_seeded(&window.input)
        && !requests.must_stay_in_place(&LogicalPlan::Window(window.clone()));
    if must_agree { numbered_sample(window, usize::MAX, requests, rewrite) } else { Ok(None) }
}

/// The rows of `window` up to the `last` number of each group, if it only numbers groups in one random order.
fn numbered_sample(
    window: &Window,
    last: usize,
    requests: &Requests<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    let calls = calls_of(window);
    let Some((keys, order)) = shared_order(&calls) else {
        return Ok(None);
    };
    if is_random(&order.expr) {
        let ranked = requests.by_design(
            rewrite(LogicalPlan::clone(&window.input))?,
            Draw::Ranked,
            design(&keys, last),
            keys,
        )?;
        let (rank, mut columns) = (cast(last_column(&ranked), DataType::UInt64), all_columns(&window.input));
        columns.extend(
            window.schema.columns().into_iter().skip(columns.len()).map(|name| named_as(rank.clone(), name)),
        );
        return project(ranked, columns).map(Some);
    }
    let Some(trace) =
        Trace::of_expr(&order.expr, &window.input).filter(|own| own.value().is_some_and(is_random))
    else {
        return Ok(None);
    };
    let is_named = trace.path.iter().any(|node| matches!(node, LogicalPlan::SubqueryAlias(_)));
    if is_named && requests.has_lasting_numbers(trace.origin) {
        return Ok(None);
    }
    let Some(keys) = keys_below(keys, &trace)? else {
        return Ok(None);
    };
    let timed = requests.by_design(rewrite(trace.input())?, Draw::Times, design(&keys, last), keys)?;
    let rows = trace.with_value(uniform(last_column(&timed), order.asc), timed)?;
    with_input(&LogicalPlan::Window(window.clone()), &rows).map(Some)
}

/// The keys and the first sort key of `calls`, if they all number the same groups in the same order.
fn shared_order(calls: &[WindowFunction]) -> Option<(Vec<Expr>, &SortExpr)> {
    let (keys, order) = (&calls.first()?.params.partition_by, calls[0].params.order_by.first()?);
    let is_alike = |call: &WindowFunction| {
        // A random order has no ties, so these three are the same.
        ["row_number", "rank", "dense_rank"].contains(&call.fun.name())
            && call.params.partition_by == *keys
            && call.params.order_by.first() == Some(order)
    };
    (!keys.is_empty() && calls.iter().all(is_alike)).then(|| (keys.clone(), order))
}

/// `keys` in terms of what the origin of `trace` reads. `None` if rows are dropped on the way, or if a key would be
/// drawn twice.
fn keys_below(mut keys: Vec<Expr>, trace: &Trace<'_>) -> Result<Option<Vec<Expr>>> {
    for node in trace.path.iter().chain([&trace.origin]) {
        let values = match node {
            LogicalPlan::Projection(projection) => {
                projection.expr.iter().cloned().map(Expr::unalias).collect()
            }
            LogicalPlan::SubqueryAlias(alias) => all_columns(&alias.input),
            _ => return Ok(None),
        };
        keys = keys.into_iter().map(|key| substitute(key, node.schema(), &values)).collect::<Result<_>>()?;
    }
    Ok(Some(keys).filter(|keys| !keys.iter().any(Expr::is_volatile)))
}
