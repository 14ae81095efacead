//! Draws a design by a pass over all rows. Each row gets an arrival time, and DataFusion's sorts find the earliest.
//! Those hold only a limit's rows, or spill.
//!
//! With weights, a row's time is divided by its weight. That is the sampling of Efraimidis and Spirakis.

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::math::expr_fn::ln;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, ExprSchemable, LogicalPlan, LogicalPlanBuilder, SortExpr, cast, lit,
};

use super::sample::{Nested, Sample};
use crate::plan::functions::InternalFunction;
use crate::spec::{Design, Draw, Strata, Weighting, arrival_field};
use crate::support::logical::{all_columns, column_at, filtered, last_column, project};

/// The sample of `rows`, whose last columns are the design's hidden ones. It has their other columns and then the times.
pub(super) fn by_full_pass(sample: &Sample<'_>, rows: LogicalPlan) -> Result<LogicalPlan> {
    let design = sample.request().design;
    let mut timed = sample.nested(rows, Nested::Times)?;
    let Some(weighting) = design.weight else {
        return earliest_of_each_stratum(sample, &timed);
    };
    let (time, weight) = (last_column(&timed), column_at(&timed, timed.schema().fields().len() - 2));
    let key = match weighting {
        Weighting::Strict => {
            let checked = InternalFunction::CheckedWeight.call(vec![weight.clone()]);
            timed = filtered(timed, &[checked.gt(lit(0.0))])?;
            // A quotient could pass the range of a float.
            (ln(time.clone()) - ln(weight.clone())).sort(true, false)
        }
        Weighting::Sorted { descending, nulls_first } => {
            let signed = if descending { -time.clone() } else { time.clone() };
            (signed / weight.clone()).sort(!descending, nulls_first)
        }
    };
    // DataFusion cannot always tell that rows are sorted by an expression, so the key is a column.
    let mut columns = all_columns(&timed);
    columns.push(key.expr.clone().alias("random_join#key"));
    let keyed = project(timed.clone(), columns)?;
    let key = key.with_expr(last_column(&keyed));
    if let Some(strata) = design.groups {
        return first_of_each(sample, strata, keyed, drawn_width(&timed, design), key);
    }
    // Weights of zero or NULL tie.
    let sorted = LogicalPlanBuilder::new(keyed).sort([key, time.clone().sort(true, false)])?.build()?;
    project(sorted, without_hidden(&timed, design, coalesce(vec![time / weight, lit(f64::INFINITY)])))
}

/// The stratified sample, from `timed` rows among which are the earliest of each stratum.
pub(super) fn earliest_of_each_stratum(sample: &Sample<'_>, timed: &LogicalPlan) -> Result<LogicalPlan> {
    let (design, time) = (sample.request().design, last_column(timed));
    // A request for times leaves it to its query to take the earliest rows.
    match design.groups.filter(|_| sample.request().draw != Draw::Times) {
        Some(strata) => {
            first_of_each(sample, strata, timed.clone(), drawn_width(timed, design), time.sort(true, false))
        }
        None => project(timed.clone(), without_hidden(timed, design, time)),
    }
}

/// The columns of `timed` rows that are drawn, and then their `time`.
pub(super) fn without_hidden(timed: &LogicalPlan, design: Design, time: Expr) -> Vec<Expr> {
    let (width, mut columns) = (drawn_width(timed, design), all_columns(timed));
    columns.splice(width.., [time.alias(format!("random_join#time{width}"))]);
    columns
}

/// How many columns of `timed` rows come before the hidden ones.
fn drawn_width(timed: &LogicalPlan, design: Design) -> usize {
    timed.schema().fields().len() - 1 - design.hidden_columns()
}

/// A shuffle of the first `rows` of each stratum in the order of `key`, with their ranks as their times. The keys of
/// the strata follow the first `width` columns.
fn first_of_each(
    sample: &Sample<'_>,
    strata: Strata,
    rows: LogicalPlan,
    width: usize,
    key: SortExpr,
) -> Result<LogicalPlan> {
    // A window would tell the two zeros apart.
    let with_one_zero = |key: Expr| {
        let is_float = key.get_type(rows.schema()).is_ok_and(|data_type| data_type.is_floating());
        if is_float { cast(key, DataType::Float64) + lit(0.0) } else { key }
    };
    let keys = all_columns(&rows).drain(width..width + strata.keys).map(with_one_zero).collect();
    let rank = row_number().partition_by(keys).order_by(vec![key]).build()?.alias("random_join#rank");
    let mut columns = all_columns(&rows);
    let ranked = LogicalPlanBuilder::new(rows).window([rank])?.build()?;
    let rank = last_column(&ranked);
    columns.splice(width.., [cast(rank.clone(), DataType::Float64).alias(arrival_field(width).name())]);
    sample.nested(project(filtered(ranked, &[rank.lt_eq(lit(strata.rows))])?, columns)?, Nested::Shuffle)
}
