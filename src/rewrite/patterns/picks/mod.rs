//! Picks for each row: a `LATERAL` or a scalar subquery that reads its outer row and ends in `ORDER BY random() LIMIT k`.
//!
//! A uniform pick by equal keys from one table is a step of a `chain`, which needs no join. Any other draws by `strata`.

mod chain;
mod strata;
mod subquery;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, lit};

use crate::rewrite::builder::RequestBuilder;
use crate::rewrite::numbers::with_columns_of;
use crate::support::logical::{
    all_columns, any_expr, any_node, any_own_expr, filtered, has_random, has_subquery, last_column, named_as,
    project, under_aliases, with_input,
};

use super::strata::Rewrite;
use crate::rewrite::order::would_lose_weights;
use chain::Step;
use subquery::{Pick, SPELLING, outer_columns};

const LOSES_WEIGHTS: &str = "random_join: a pick for each row of a call with a weight would lose its order, as it would \
    with replace or unique; give the call its LIMIT in a subquery";

/// Rewrites the picks of `node`. Returns `None` if it has none.
pub(in crate::rewrite) fn for_each_outer_row(
    node: &LogicalPlan,
    builder: &RequestBuilder<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    match node {
        LogicalPlan::Join(join) => {
            // DataFusion does not mark a subquery as lateral if only a subquery of its own reads the outer row.
            let subquery = match under_aliases(&join.right).1 {
                LogicalPlan::Subquery(lateral) => &*lateral.subquery,
                unmarked => unmarked,
            };
            samples_for_outer_row(subquery, &join.left)
                .then(|| lateral_join(join, subquery, builder, rewrite))
                .transpose()
        }
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Aggregate(_)
            if any_own_expr(node, has_subquery) =>
        {
            scalar_subqueries(node, builder, rewrite)
        }
        _ => Ok(None),
    }
}

/// Whether `subquery` has a limit on rows that depend on `random()` and on a row of `outer`.
fn samples_for_outer_row(subquery: &LogicalPlan, outer: &LogicalPlan) -> bool {
    let reads_outer = |plan| outer_columns(plan).iter().any(|column| outer.schema().has_column(column));
    let is_pick = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Limit(_)) && any_expr(node, has_random) && !outer_columns(node).is_empty()
    };
    any_node(subquery, &is_pick) && reads_outer(subquery)
}

fn lateral_join(
    join: &Join,
    subquery: &LogicalPlan,
    builder: &RequestBuilder<'_>,
    rewrite: Rewrite<'_>,
) -> Result<LogicalPlan> {
    let on = Vec::from_iter(join.filter.clone().filter(|on| *on != lit(true)));
    let is_possible = join.on.is_empty()
        && (join.join_type == JoinType::Inner || (join.join_type == JoinType::Left && on.is_empty()));
    let Some(pick) = Pick::of(subquery, &join.left)?.filter(|_| is_possible) else {
        return plan_err!("{SPELLING}");
    };
    let (rows, values) = with_picks(&join.left, pick, join.join_type, builder, rewrite)?;
    let named = values.into_iter().zip(join.schema.columns()).map(|(value, name)| named_as(value, name));
    filtered(project(rows, named)?, &on)
}

fn scalar_subqueries(
    node: &LogicalPlan,
    builder: &RequestBuilder<'_>,
    rewrite: Rewrite<'_>,
) -> Result<Option<LogicalPlan>> {
    let (mut rows, names) = (node.inputs()[0].clone(), NamePreserver::new(node));
    let mut replace = |value: Expr| {
        let Expr::ScalarSubquery(query) = &value else {
            return Ok(Transformed::no(value));
        };
        if !samples_for_outer_row(&query.subquery, &rows) {
            return Ok(Transformed::no(value));
        }
        let Some(pick) = Pick::of(&query.subquery, &rows)?.filter(|pick| pick.rows == 1) else {
            return plan_err!("{SPELLING}");
        };
        let mut names = rows.schema().columns();
        names.push(Column::new_unqualified(format!("random_join#pick{}", names.len())));
        let (joined, values) = with_picks(&rows, pick, JoinType::Left, builder, rewrite)?;
        rows = project(joined, values.into_iter().zip(names).map(|(value, name)| named_as(value, name)))?;
        Ok(Transformed::yes(last_column(&rows)))
    };
    let replaced = node.clone().map_expressions(|expr| {
        let name = names.save(&expr);
        Ok(expr.transform_up(&mut replace)?.update_data(|expr| name.restore(expr)))
    })?;
    replaced.transformed.then(|| with_columns_of(node, with_input(&replaced.data, &rows)?)).transpose()
}

/// Each row of `outer` with its picks. With that come the columns of `outer` and of the subquery, in terms of those rows.
fn with_picks(
    outer: &LogicalPlan,
    pick: Pick,
    join_type: JoinType,
    builder: &RequestBuilder<'_>,
    rewrite: Rewrite<'_>,
) -> Result<(LogicalPlan, Vec<Expr>)> {
    if would_lose_weights(outer, builder.config) {
        return plan_err!("{LOSES_WEIGHTS}");
    }
    if let Some(step) = Step::of(&pick, outer, join_type == JoinType::Left, builder)? {
        return step.after(&rewrite(outer.clone())?, builder);
    }
    let (rows, picked) = pick.into_strata(outer, join_type, builder)?;
    Ok((rows, [all_columns(outer), picked].concat()))
}
