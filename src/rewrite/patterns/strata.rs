//! Stratified sampling, written as `row_number() OVER (PARTITION BY g ORDER BY random()) <= k`. Each
//! partition is a stratum.
//!
//! The order may be one by weight. The bound may read the row, and `count(*) OVER (PARTITION BY g)`, which may be selected too.

use arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Window, cast, lit};

use super::weights::WeightedKey;
use crate::plan::InternalFunction;
use crate::rewrite::builder::{RequestBuilder, uniform};
use crate::rewrite::lineage::ColumnLineage;
use crate::rewrite::ranks::FilteredWindow;
use crate::spec::{Design, Draw, Strata};
use crate::support::logical::{
    all_columns, calls_of, is_random, last_column, named_as, project, substitute, unaliased, with_input,
};

/// Rewrites what stands below a request, which hides it from the walk over the statement.
pub(in crate::rewrite) type Rewrite<'a> = &'a dyn Fn(LogicalPlan) -> Result<LogicalPlan>;

pub(super) fn design(keys: &[Expr], rows: usize) -> Design {
    Design {
        groups: Some(Strata { keys: keys.len(), rows: rows as u64, has_quota: false }),
        ..Design::default()
    }
}

/// Draws only the first rows of each stratum, if `filter` keeps only those of a window in random order.
pub(in crate::rewrite) fn first_rows_per_stratum(
    filter: &Filter,
    builder: &RequestBuilder<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    let Some(filtered) = FilteredWindow::of(filter, |window| builder.has_newer_draws(&window.input))? else {
        return Ok(None);
    };
    let Some(ranking) = Ranking::of(filtered.window, builder) else {
        return Ok(None);
    };
    let is_rank = |value: &Expr| ranking.ranks.iter().any(|rank| value.try_as_col() == Some(rank));
    let bounds = filtered.bounds(&is_rank, builder.config);
    let last = bounds.iter().find_map(|bound| bound.last(builder.config));
    let of_row =
        bounds.iter().find(|bound| bound.limit.any_column_refs() && builder.has_newer_draws(ranking.rows));
    // The half keeps a rounding error from dropping a row. The filter has the last word.
    let quota = of_row.map(|bound| cast(bound.limit.clone(), DataType::Float64) + lit(bound.shift + 0.5));
    if last == Some(0) || (last.is_none() && quota.is_none()) {
        return Ok(None);
    }
    let numbered = ranking.sample(last.unwrap_or(usize::MAX), quota, builder, rewrite)?;
    numbered.map(|numbered| filtered.over(numbered).map(LogicalPlan::Filter)).transpose()
}

/// Numbers all rows of each stratum if there is a seed, so that they get the same numbers whether or not a
/// filter keeps only the first.
pub(in crate::rewrite) fn all_rows_per_stratum(
    window: &Window,
    builder: &RequestBuilder<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    let ranking = Ranking::of(window, builder)
        .filter(|ranking| ranking.sizes.is_empty() && builder.is_seeded(ranking.rows));
    ranking.map_or(Ok(None), |ranking| ranking.sample(usize::MAX, None, builder, rewrite))
}

/// One or two windows that only number the rows of the same partitions in one order, and count them.
struct Ranking<'a> {
    top: &'a Window,
    /// The input of the windows.
    rows: &'a LogicalPlan,
    /// One of the calls that number the rows.
    call: WindowFunction,
    /// Whether all of those calls number the rows that tie apart.
    breaks_ties: bool,
    ranks: Vec<Column>,
    sizes: Vec<Column>,
}

impl<'a> Ranking<'a> {
    fn of(top: &'a Window, builder: &RequestBuilder<'_>) -> Option<Self> {
        if builder.must_stay_in_place(&LogicalPlan::Window(top.clone())) {
            return None;
        }
        let (calls, is_newer) = (calls_of(top), builder.has_newer_draws(&top.input));
        let both = match &*top.input {
            LogicalPlan::Window(below) if is_newer => {
                Self::of_calls(top, &below.input, &[calls_of(below), calls.clone()].concat())
            }
            _ => None,
        };
        both.or_else(|| Self::of_calls(top, &top.input, &calls))
            .filter(|ranking| is_newer || ranking.sizes.is_empty())
    }

    /// `calls` give the columns of `top` that follow those of `rows`.
    fn of_calls(top: &'a Window, rows: &'a LogicalPlan, calls: &[WindowFunction]) -> Option<Self> {
        let call = calls.iter().find(|call| !call.params.order_by.is_empty())?.clone();
        let (keys, order) = (&call.params.partition_by, call.params.order_by.first());
        let (mut ranks, mut sizes) = (Vec::new(), Vec::new());
        for (other, column) in
            calls.iter().zip(top.schema.columns().into_iter().skip(rows.schema().fields().len()))
        {
            let has_the_keys = other.params.partition_by == *keys;
            // A random order has no ties, so these three are the same.
            let is_rank = ["row_number", "rank", "dense_rank"].contains(&other.fun.name())
                && other.params.order_by.first() == order;
            (has_the_keys && (is_rank || counts_its_partition(other)))
                .then_some(if is_rank { &mut ranks } else { &mut sizes })?
                .push(column);
        }
        let breaks_ties = calls.iter().all(|call| !call.fun.name().ends_with("rank"));
        let can_count = sizes.is_empty() || !keys.iter().any(Expr::is_volatile);
        (!keys.is_empty() && can_count).then_some(Self { top, rows, call, breaks_ties, ranks, sizes })
    }

    /// Draws the rows of the windows up to the `last` number of each stratum and up to their `quota`, if their order is
    /// a random one.
    fn sample(
        &self,
        last: usize,
        quota: Option<Expr>,
        builder: &RequestBuilder<'_>,
        rewrite: Rewrite<'_>,
    ) -> Result<Option<LogicalPlan>> {
        let (keys, order) = (self.call.params.partition_by.clone(), &self.call.params.order_by[0]);
        // A further key would order the rows that have no weight.
        let may_weigh =
            self.breaks_ties && self.call.params.order_by.len() == 1 && builder.has_newer_draws(self.rows);
        let weighted =
            if may_weigh { WeightedKey::of_sort(order, self.rows.schema(), builder.config)? } else { None };
        if weighted.is_none() && !is_random(&order.expr) {
            return if quota.is_none() && self.sizes.is_empty() {
                self.by_selected_number(last, builder, rewrite)
            } else {
                Ok(None)
            };
        }
        let size = || InternalFunction::StratumSize.call(Vec::new());
        let with_size = |quota: Expr| {
            let is_size = |value: &Expr| self.sizes.iter().any(|size| value.try_as_col() == Some(size));
            quota
                .transform_up(|value| {
                    Ok(if is_size(&value) { Transformed::yes(size()) } else { Transformed::no(value) })
                })
                .data()
        };
        let quota = quota.filter(|_| !keys.iter().any(Expr::is_volatile)).map(with_size).transpose()?;
        let (weight, weighting) = weighted.map(|(key, weighting)| (key.weight, weighting)).unzip();
        let groups = Some(Strata { keys: keys.len(), rows: last as u64, has_quota: quota.is_some() });
        let design = Design { groups, weight: weighting, ..Design::default() };
        let sizes = self.sizes.iter().map(|name| (name.clone(), size())).collect();
        let hidden = keys.into_iter().chain(weight).chain(quota).collect();
        let ranked =
            builder.draw_with_columns(rewrite(self.rows.clone())?, sizes, Draw::Ranked, design, hidden)?;
        let rank = cast(last_column(&ranked), DataType::UInt64);
        let column = |name: Column| {
            if self.ranks.contains(&name) { named_as(rank.clone(), name) } else { name.into() }
        };
        project(ranked, self.top.schema.columns().into_iter().map(column)).map(Some)
    }

    /// As [`Self::sample`], for an order by a column that selects `random()`.
    fn by_selected_number(
        &self,
        last: usize,
        builder: &RequestBuilder<'_>,
        rewrite: Rewrite<'_>,
    ) -> Result<Option<LogicalPlan>> {
        let order = &self.call.params.order_by[0];
        let lineage = ColumnLineage::of_expr(&order.expr, &self.top.input);
        let Some(lineage) = lineage.filter(|lineage| lineage.value().is_some_and(is_random)) else {
            return Ok(None);
        };
        let is_named = lineage.path.iter().any(|node| matches!(node, LogicalPlan::SubqueryAlias(_)));
        if is_named && builder.has_stable_numbers(lineage.source) {
            return Ok(None);
        }
        let Some(keys) = keys_below(self.call.params.partition_by.clone(), &lineage)? else {
            return Ok(None);
        };
        let timed =
            builder.draw_with_design(rewrite(lineage.input())?, Draw::Times, design(&keys, last), keys)?;
        let rows = lineage.with_value(uniform(last_column(&timed), order.asc), timed)?;
        with_input(&LogicalPlan::Window(self.top.clone()), &rows).map(Some)
    }
}

/// Whether `call` is `count(*)` over its whole partition.
fn counts_its_partition(call: &WindowFunction) -> bool {
    let WindowFunctionParams { args, order_by, window_frame, filter, distinct, .. } = &call.params;
    let is_whole = window_frame.start_bound.is_unbounded() && window_frame.end_bound.is_unbounded();
    let counts_all =
        args.iter().all(|value| unaliased(value).as_literal().is_some_and(|value| !value.is_null()));
    call.fun.name() == "count"
        && counts_all
        && is_whole
        && order_by.is_empty()
        && filter.is_none()
        && !distinct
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
