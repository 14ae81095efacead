//! Any pick, as a join: the outer rows are numbered and joined with the subquery's rows, and each number is a stratum.
//!
//! The result is written as a window and a filter, which the pattern for strata then finds.

use datafusion::common::{Column, plan_err};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::random;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, ExprFunctionExt, JoinType, LogicalPlan, LogicalPlanBuilder, lit};

use crate::rewrite::builder::RequestBuilder;
use crate::support::logical::{filtered, has_subquery, last_column, only_if};

use super::subquery::{Pick, SPELLING, outer_columns};

impl Pick {
    /// Each row of `outer` with its picks, and the subquery's columns in terms of those rows.
    pub(super) fn into_strata(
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
