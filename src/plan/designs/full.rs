//! Draws a design by a pass over all rows. Each gets an arrival time, and DataFusion's sorts find the earliest. Those
//! hold only a limit's rows, or spill.

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::expr_fn::ln;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, ExprSchemable, LogicalPlan, LogicalPlanBuilder, SortExpr, cast, lit,
};

use super::Nest;
use crate::plan::functions::Helper;
use crate::spec::{Design, Draw, Groups, Weighting, arrival_field};
use crate::support::logical::{all_columns, column_at, filtered, last_column, project};

/// Each plan that it gives has the columns that are drawn, and then that of their times.
pub(super) struct FullPass<'a> {
    pub design: Design,
    pub draw: Draw,
    pub nest: Nest<'a>,
}

impl FullPass<'_> {
    /// `rows` have the hidden columns.
    pub(super) fn of(&self, rows: LogicalPlan) -> Result<LogicalPlan> {
        let mut timed = (self.nest)(rows, Draw::Times)?;
        let Some(weighting) = self.design.weight else {
            return self.of_earliest(timed);
        };
        let (time, weight) = (last_column(&timed), column_at(&timed, timed.schema().fields().len() - 2));
        let key = match weighting {
            Weighting::Strict => {
                timed = filtered(timed, &[Helper::CheckedWeight.call(vec![weight.clone()]).gt(lit(0.0))])?;
                // A quotient could pass the range of a float.
                (ln(time.clone()) - ln(weight.clone())).sort(true, false)
            }
            Weighting::Sorted { descending, nulls_first } => {
                let signed = if descending { -time.clone() } else { time.clone() };
                (signed / weight.clone()).sort(!descending, nulls_first)
            }
        };
        // DataFusion cannot always tell that rows are sorted by an expression, so the key is a column.
        let (width, mut columns) = (self.width(&timed), all_columns(&timed));
        columns.push(key.expr.clone().alias("random_join#key"));
        let keyed = project(timed, columns)?;
        let key = key.with_expr(last_column(&keyed));
        if let Some(groups) = self.design.groups {
            return self.first_of_each(groups, keyed, width, key);
        }
        // Weights of zero or NULL tie.
        let sorted = LogicalPlanBuilder::new(keyed).sort([key, time.clone().sort(true, false)])?.build()?;
        with_time(sorted, width, coalesce(vec![time / weight, lit(f64::INFINITY)]))
    }

    /// From `timed` rows, among which are the earliest of each group.
    pub(super) fn of_earliest(&self, timed: LogicalPlan) -> Result<LogicalPlan> {
        match self.design.groups.filter(|_| self.draw != Draw::Times) {
            Some(groups) => {
                let (width, key) = (self.width(&timed), last_column(&timed).sort(true, false));
                self.first_of_each(groups, timed, width, key)
            }
            None => self.without_hidden(timed),
        }
    }

    /// From `timed` rows that are the sample.
    pub(super) fn without_hidden(&self, timed: LogicalPlan) -> Result<LogicalPlan> {
        let (width, time) = (self.width(&timed), last_column(&timed));
        with_time(timed, width, time)
    }

    /// A shuffle of the first rows of each group in the order of `key`, with their ranks as their times.
    fn first_of_each(
        &self,
        groups: Groups,
        timed: LogicalPlan,
        width: usize,
        key: SortExpr,
    ) -> Result<LogicalPlan> {
        // A window would tell the two zeros apart.
        let with_one_zero = |key: Expr| {
            let is_float = key.get_type(timed.schema()).is_ok_and(|own| own.is_floating());
            if is_float { cast(key, DataType::Float64) + lit(0.0) } else { key }
        };
        let keys = all_columns(&timed).drain(width..width + groups.keys).map(with_one_zero).collect();
        let rank = row_number().partition_by(keys).order_by(vec![key]).build()?.alias("random_join#rank");
        let mut columns = all_columns(&timed);
        let ranked = LogicalPlanBuilder::new(timed).window([rank])?.build()?;
        let rank = last_column(&ranked);
        columns.splice(width.., [cast(rank.clone(), DataType::Float64).alias(arrival_field(width).name())]);
        (self.nest)(project(filtered(ranked, &[rank.lt_eq(lit(groups.rows))])?, columns)?, Draw::Shuffle)
    }

    /// How many columns of `timed` rows are drawn.
    fn width(&self, timed: &LogicalPlan) -> usize {
        timed.schema().fields().len() - 1 - self.design.hidden_columns()
    }
}

/// The first `width` columns of `rows`, and then their `time`.
fn with_time(rows: LogicalPlan, width: usize, time: Expr) -> Result<LogicalPlan> {
    let mut columns = all_columns(&rows);
    columns.splice(width.., [time.alias(format!("random_join#time{width}"))]);
    project(rows, columns)
}
