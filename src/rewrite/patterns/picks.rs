//! Picks for each row: a `LATERAL` or a scalar subquery that reads its outer row and ends in `ORDER BY random() LIMIT k`.
//!
//! The outer rows are numbered and joined with the subquery's rows, and each number is a stratum of that join. The
//! result is written as a window and a filter, which `strata` then finds.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::random;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::logical_plan::SkipType;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder, SortExpr, lit,
};

use crate::rewrite::builder::RequestBuilder;
use crate::rewrite::numbers::with_columns_of;
use crate::support::logical::{
    all_columns, any_expr, any_node, any_own_expr, as_float, filtered, has_random, has_subquery, is_row_wise,
    last_column, named_as, only_if, project, subquery_of, substitute, unaliased, under_aliases, with_input,
};
use crate::support::stack::with_room;

const SPELLING: &str = "DataFusion cannot run this sample for each outer row; write CROSS JOIN LATERAL (SELECT <no \
    random()> ... WHERE <all that reads the outer row> ORDER BY random() LIMIT k), or a join with QUALIFY row_number() \
    OVER (PARTITION BY <the outer row's key> ORDER BY random()) <= k";

/// Rewrites the picks of `node`. Returns `None` if it has none.
pub(in crate::rewrite) fn for_each_outer_row(
    node: &LogicalPlan,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    match node {
        LogicalPlan::Join(join) => {
            // DataFusion does not mark a subquery as lateral if only a subquery of its own reads the outer row.
            let subquery = match under_aliases(&join.right).1 {
                LogicalPlan::Subquery(lateral) => &*lateral.subquery,
                unmarked => unmarked,
            };
            samples_for_outer_row(subquery, &join.left)
                .then(|| lateral_join(join, subquery, builder))
                .transpose()
        }
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Aggregate(_)
            if any_own_expr(node, has_subquery) =>
        {
            scalar_subqueries(node, builder)
        }
        _ => Ok(None),
    }
}

/// The columns that `plan` and its subqueries read of rows outside it.
fn outer_columns(plan: &LogicalPlan) -> Vec<Column> {
    let inputs = plan.inputs();
    let mut inner: Vec<Column> =
        inputs.iter().skip(1).flat_map(|input| with_room(|| outer_columns(input))).collect();
    let mut outer = inputs.first().map(|input| with_room(|| outer_columns(input))).unwrap_or_default();
    for expr in plan.expressions() {
        // The visitor cannot fail.
        let _ = expr.apply(|subexpr| {
            if let Expr::OuterReferenceColumn(_, column) = subexpr {
                outer.push(column.clone());
            }
            inner.extend(subquery_of(subexpr).into_iter().flat_map(|query| outer_columns(&query.subquery)));
            Ok(TreeNodeRecursion::Continue)
        });
    }
    // A subquery may read the inputs of its node, and the right side of a join its left side.
    let readable = if matches!(plan, LogicalPlan::Union(_)) { &[] } else { &inputs[..inputs.len().min(1)] };
    inner.retain(|column| !readable.iter().any(|input| input.schema().has_column(column)));
    [outer, inner].concat()
}

/// Whether `subquery` has a limit on rows that depend on `random()` and on a row of `outer`.
fn samples_for_outer_row(subquery: &LogicalPlan, outer: &LogicalPlan) -> bool {
    let reads_outer = |plan| outer_columns(plan).iter().any(|column| outer.schema().has_column(column));
    let is_pick = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Limit(_)) && any_expr(node, has_random) && !outer_columns(node).is_empty()
    };
    any_node(subquery, &is_pick) && reads_outer(subquery)
}

fn lateral_join(join: &Join, subquery: &LogicalPlan, builder: &RequestBuilder<'_>) -> Result<LogicalPlan> {
    let on = Vec::from_iter(join.filter.clone().filter(|on| *on != lit(true)));
    let is_possible = join.on.is_empty()
        && (join.join_type == JoinType::Inner || (join.join_type == JoinType::Left && on.is_empty()));
    let Some(pick) = Pick::of(subquery, &join.left)?.filter(|_| is_possible) else {
        return plan_err!("{SPELLING}");
    };
    let (rows, values) = pick.joined_to(&join.left, join.join_type, builder)?;
    let picked =
        values.into_iter().zip(join.right.schema().columns()).map(|(value, name)| named_as(value, name));
    filtered(project(rows, all_columns(&join.left).into_iter().chain(picked))?, &on)
}

fn scalar_subqueries(node: &LogicalPlan, builder: &RequestBuilder<'_>) -> Result<Option<LogicalPlan>> {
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
        let (mut columns, (joined, mut values)) =
            (all_columns(&rows), pick.joined_to(&rows, JoinType::Left, builder)?);
        columns.push(values.swap_remove(0).alias(format!("random_join#pick{}", columns.len())));
        rows = project(joined, columns)?;
        Ok(Transformed::yes(last_column(&rows)))
    };
    let replaced = node.clone().map_expressions(|expr| {
        let name = names.save(&expr);
        Ok(expr.transform_up(&mut replace)?.update_data(|expr| name.restore(expr)))
    })?;
    replaced.transformed.then(|| with_columns_of(node, with_input(&replaced.data, &rows)?)).transpose()
}

/// A subquery as expressions over its outer row and a `table` that does not depend on that.
struct Pick {
    table: LogicalPlan,
    conditions: Vec<Expr>,
    columns: Vec<Expr>,
    order: Vec<SortExpr>,

    /// The rows of its limit, or 0 below that.
    rows: u64,
}

impl Pick {
    /// `None` if `subquery` has another form.
    fn of(subquery: &LogicalPlan, outer: &LogicalPlan) -> Result<Option<Self>> {
        let has_subqueries = any_expr(subquery, has_subquery);
        let pick = Self::below(subquery, outer, has_subqueries)?;
        let is_whole = |pick: &Self| {
            pick.rows > 0 && !pick.order.is_empty() && !pick.conditions.iter().any(Expr::is_volatile)
        };
        Ok(pick.filter(is_whole))
    }

    fn below(plan: &LogicalPlan, outer: &LogicalPlan, has_subqueries: bool) -> Result<Option<Self>> {
        if outer_columns(plan).is_empty()
            || !(is_row_wise(plan) || matches!(plan, LogicalPlan::Sort(_) | LogicalPlan::Limit(_)))
        {
            return Self::of_table(plan, outer, has_subqueries);
        }
        let input = plan.inputs()[0];
        let Some(mut pick) = Self::below(input, outer, has_subqueries)? else {
            return Ok(None);
        };
        let restated = |value: &Expr| {
            let over_table = substitute(unaliased(value).clone(), input.schema(), &pick.columns)?;
            let over_both = over_table.transform_up(|term| match term {
                Expr::OuterReferenceColumn(_, column) if outer.schema().has_column(&column) => {
                    Ok(Transformed::yes(column.into()))
                }
                _ => Ok(Transformed::no(term)),
            });
            over_both.data()
        };
        let values = plan.expressions().iter().map(restated).collect::<Result<Vec<_>>>()?;
        match plan {
            LogicalPlan::SubqueryAlias(_) => {}
            LogicalPlan::Projection(_) => pick.columns = values,
            _ if pick.rows > 0 => return Ok(None),
            LogicalPlan::Sort(sort) => {
                // The column would be drawn anew, and would not show the number that picked its row.
                if sort
                    .expr
                    .iter()
                    .zip(&values)
                    .any(|(key, value)| value.is_volatile() && !key.expr.is_volatile())
                {
                    return Ok(None);
                }
                pick.order = sort.expr.iter().zip(values).map(|(key, value)| key.with_expr(value)).collect();
            }
            LogicalPlan::Limit(limit) => {
                let rows = limit.fetch.as_ref().and_then(|rows| as_float(rows, &ConfigOptions::default()));
                match (limit.get_skip_type()?, rows) {
                    (SkipType::Literal(0), Some(rows @ 1.0..)) => pick.rows = rows as u64,
                    _ => return Ok(None),
                }
            }
            _ => pick.conditions.extend(values.into_iter().flat_map(split_conjunction_owned)),
        }
        Ok(Some(pick))
    }

    /// A `table` whose names clash with those of `outer` is renamed, unless a subquery may refer to them.
    fn of_table(table: &LogicalPlan, outer: &LogicalPlan, has_subqueries: bool) -> Result<Option<Self>> {
        let (width, clashes) = (outer.schema().fields().len(), outer.schema().join(table.schema()).is_err());
        if !outer_columns(table).is_empty() || (clashes && has_subqueries) {
            return Ok(None);
        }
        let name = |(place, column): (usize, Column)| {
            if clashes {
                Expr::from(column.clone()).alias(format!("{}#pick{width}#{place}", column.name))
            } else {
                column.into()
            }
        };
        let columns = table.schema().columns().into_iter().enumerate().map(name);
        let table =
            project(table.clone(), columns.chain([lit(true).alias(format!("random_join#picked{width}"))]))?;
        let mut columns = all_columns(&table);
        columns.pop();
        Ok(Some(Self { table, conditions: Vec::new(), columns, order: Vec::new(), rows: 0 }))
    }

    /// Each row of `outer` with its picks, and the subquery's columns in terms of those rows.
    fn joined_to(
        self,
        outer: &LogicalPlan,
        join_type: JoinType,
        builder: &RequestBuilder<'_>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let (width, is_present) = (outer.schema().fields().len(), last_column(&self.table));
        // A seed must fix which row gets which number.
        let order = Vec::from_iter(builder.is_seeded(outer).then(|| random().sort(true, false)));
        let number = if order.is_empty() { row_number() } else { row_number().order_by(order).build()? };
        let numbered = LogicalPlanBuilder::new(outer.clone())
            .window([number.alias(format!("random_join#outer{width}"))])?;
        let stratum = last_column(numbered.plan());
        let pairs = match join_type {
            JoinType::Left => {
                // DataFusion gives wrong rows for a subquery in an `ON`.
                let (on_table, on): (Vec<Expr>, Vec<Expr>) =
                    self.conditions.into_iter().partition(has_subquery);
                let reads_outer =
                    |columns: Vec<Column>| columns.iter().any(|column| outer.schema().has_column(column));
                let read_directly = on_table.iter().flat_map(Expr::column_refs).cloned().collect();
                let table =
                    (!reads_outer(read_directly)).then(|| filtered(self.table, &on_table)).transpose()?;
                let Some(table) = table.filter(|table| !reads_outer(outer_columns(table))) else {
                    return plan_err!("{SPELLING}");
                };
                numbered.join_on(table, join_type, on.into_iter().chain([lit(true)]))?.build()?
            }
            _ => filtered(numbered.cross_join(self.table)?.build()?, &self.conditions)?,
        };
        let rank = row_number().partition_by(vec![stratum]).order_by(self.order).build()?;
        let ranked = LogicalPlanBuilder::new(pairs)
            .window([rank.alias(format!("random_join#pick_rank{width}"))])?
            .build()?;
        let is_picked = last_column(&ranked).lt_eq(lit(self.rows));
        let column =
            |value| if join_type == JoinType::Left { only_if(is_present.clone(), value) } else { value };
        Ok((filtered(ranked, &[is_picked])?, self.columns.into_iter().map(column).collect()))
    }
}
