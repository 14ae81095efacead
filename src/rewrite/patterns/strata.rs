//! Stratified sampling, written as `row_number() OVER (PARTITION BY g ORDER BY random()) <= k`. Each
//! partition is a stratum.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, SortExpr, Window, cast};

use super::row_numbers::bounded_numbers;
use crate::rewrite::builder::{RequestBuilder, uniform};
use crate::rewrite::lineage::ColumnLineage;
use crate::spec::{Design, Draw, Strata};
use crate::support::logical::{
    all_columns, calls_of, is_random, last_column, named_as, project, substitute, with_input,
};

/// Rewrites what stands below a request, which hides it from the walk over the statement.
pub(in crate::rewrite) type Rewrite<'a> = &'a dyn Fn(LogicalPlan) -> Result<LogicalPlan>;

pub(super) fn design(keys: &[Expr], rows: usize) -> Design {
    Design { groups: Some(Strata { keys: keys.len(), rows: rows as u64 }), weight: None }
}

/// Draws only the first rows of each stratum, if `filter` keeps only those of a window in random order.
pub(in crate::rewrite) fn first_rows_per_stratum(
    filter: &Filter,
    builder: &RequestBuilder<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    for (lineage, window, last) in bounded_numbers(filter, builder.config) {
        if last > 0
            && !builder.must_stay_in_place(lineage.source)
            && let Some(numbered) = numbered_sample(window, last, builder, rewrite)?
        {
            let rows = Arc::new(lineage.with_source(numbered)?);
            return Ok(Some(LogicalPlan::Filter(Filter::try_new(filter.predicate.clone(), rows)?)));
        }
    }
    Ok(None)
}

/// Numbers all rows of each stratum if there is a seed, so that they get the same numbers whether or not a
/// filter keeps only the first.
pub(in crate::rewrite) fn all_rows_per_stratum(
    window: &Window,
    builder: &RequestBuilder<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    let must_agree =
        builder.is_seeded(&window.input) && !builder.must_stay_in_place(&LogicalPlan::Window(window.clone()));
    if must_agree { numbered_sample(window, usize::MAX, builder, rewrite) } else { Ok(None) }
}

/// Draws the rows of `window` up to the `last` number of each stratum, if it only numbers partitions in one
/// random order.
fn numbered_sample(
    window: &Window,
    last: usize,
    builder: &RequestBuilder<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    let calls = calls_of(window);
    let Some((keys, order)) = shared_order(&calls) else {
        return Ok(None);
    };
    if is_random(&order.expr) {
        let ranked = builder.draw_with_design(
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
    let Some(lineage) = ColumnLineage::of_expr(&order.expr, &window.input)
        .filter(|lineage| lineage.value().is_some_and(is_random))
    else {
        return Ok(None);
    };
    let is_named = lineage.path.iter().any(|node| matches!(node, LogicalPlan::SubqueryAlias(_)));
    if is_named && builder.has_stable_numbers(lineage.source) {
        return Ok(None);
    }
    let Some(keys) = keys_below(keys, &lineage)? else {
        return Ok(None);
    };
    let timed =
        builder.draw_with_design(rewrite(lineage.input())?, Draw::Times, design(&keys, last), keys)?;
    let rows = lineage.with_value(uniform(last_column(&timed), order.asc), timed)?;
    with_input(&LogicalPlan::Window(window.clone()), &rows).map(Some)
}

/// Returns the partition keys and the first sort key of `calls`, if they all number the same partitions in
/// the same order.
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

/// Expresses `keys` over the input of the source of `lineage`. Returns `None` if rows are dropped on the way,
/// or if a key would be drawn twice.
fn keys_below(mut keys: Vec<Expr>, lineage: &ColumnLineage<'_>) -> Result<Option<Vec<Expr>>> {
    for node in lineage.path.iter().chain([&lineage.source]) {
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
