//! Reads the subquery of a pick.

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::logical_plan::SkipType;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, lit};

use crate::support::logical::{
    all_columns, any_expr, as_float, has_subquery, is_row_wise, project, subquery_of, substitute, unaliased,
};
use crate::support::stack::with_room;

pub(super) const SPELLING: &str = "DataFusion cannot run this sample for each outer row; write CROSS JOIN LATERAL (SELECT <no \
    random()> ... WHERE <all that reads the outer row> ORDER BY random() LIMIT k) with k above 0, no DISTINCT and \
    no ON, or a join with QUALIFY row_number() OVER (PARTITION BY <the outer row's key> ORDER BY random()) <= k";

/// The columns that `plan` and its subqueries read of rows outside it.
pub(super) fn outer_columns(plan: &LogicalPlan) -> Vec<Column> {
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

/// A subquery as expressions over its outer row and a `table` that does not depend on that.
pub(super) struct Pick {
    pub table: LogicalPlan,
    pub conditions: Vec<Expr>,
    pub columns: Vec<Expr>,
    pub order: Vec<SortExpr>,
    /// The rows of its limit, or 0 below that.
    pub rows: u64,
}

impl Pick {
    /// `None` if `subquery` has another form.
    pub(super) fn of(subquery: &LogicalPlan, outer: &LogicalPlan) -> Result<Option<Self>> {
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
}
