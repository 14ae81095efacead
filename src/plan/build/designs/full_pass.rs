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

use crate::plan::build::sample::{Nested, Sample};
use crate::plan::functions::InternalFunction;
use crate::spec::{Design, Draw, Weighting, arrival_field};
use crate::support::grouping::canonical;
use crate::support::logical::{all_columns, filtered, last_column, project};

/// The sample of `rows`, whose last columns are the design's hidden ones. It has their other columns and then the times.
pub(super) fn by_full_pass(sample: &Sample<'_>, rows: LogicalPlan) -> Result<LogicalPlan> {
    if sample.request().draw == Draw::Sizes {
        return project(rows.clone(), drawn_with(&all_columns(&rows), sample.request().design, lit(1.0)));
    }
    shuffled_if_ranked(sample, earliest_rows(sample, rows)?)
}

/// As [`by_full_pass`], but the rows of strata come in any order.
pub(super) fn earliest_rows(sample: &Sample<'_>, rows: LogicalPlan) -> Result<LogicalPlan> {
    let (design, columns) = (sample.request().design, all_columns(&rows));
    let mut timed = sample.nested(rows, Nested::Times)?;
    let Some((weighting, weight)) = design.weight.zip(design.split(&columns).weight) else {
        return earliest_of_each_stratum(sample, &timed);
    };
    let time = last_column(&timed);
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
    let with_times =
        drawn_with(&columns, design, coalesce(vec![time.clone() / weight.clone(), lit(f64::INFINITY)]));
    if sample.request().draw == Draw::Times {
        return project(timed, with_times);
    }
    // DataFusion cannot always tell that rows are sorted by an expression, so the key is a column.
    let keyed = project(
        timed.clone(),
        all_columns(&timed).into_iter().chain([key.expr.clone().alias("random_join#key")]),
    )?;
    // Weights of zero or NULL tie.
    let order = vec![key.with_expr(last_column(&keyed)), time.sort(true, false)];
    match design.groups {
        Some(strata) => first_of_each(keyed, &columns, design, strata.rows, order),
        None => project(LogicalPlanBuilder::new(keyed).sort(order)?.build()?, with_times),
    }
}

/// The stratified sample in any order, from `timed` rows among which are the earliest of each stratum.
pub(super) fn earliest_of_each_stratum(sample: &Sample<'_>, timed: &LogicalPlan) -> Result<LogicalPlan> {
    let (design, time, mut columns) = (sample.request().design, last_column(timed), all_columns(timed));
    columns.pop();
    // A request for times leaves it to its query to take the earliest rows.
    match design.groups.filter(|_| sample.request().draw != Draw::Times) {
        Some(strata) => {
            first_of_each(timed.clone(), &columns, design, strata.rows, vec![time.sort(true, false)])
        }
        None => project(timed.clone(), drawn_with(&columns, design, time)),
    }
}

/// Some `rows` of a sample in the order that it promises. Those of strata are shuffled.
pub(super) fn shuffled_if_ranked(sample: &Sample<'_>, rows: LogicalPlan) -> Result<LogicalPlan> {
    let is_ranked = sample.request().design.groups.is_some() && sample.request().draw != Draw::Times;
    if is_ranked { sample.nested(rows, Nested::Shuffle) } else { Ok(rows) }
}

/// Those of a request's `columns` that are drawn, and then their `time`.
pub(super) fn drawn_with(columns: &[Expr], design: Design, time: Expr) -> Vec<Expr> {
    let drawn = design.split(columns).drawn;
    drawn.iter().cloned().chain([time.alias(format!("random_join#time{}", drawn.len()))]).collect()
}

/// These `keys` of `rows`, as a window or an aggregate must have them.
fn group_keys(keys: &[Expr], rows: &LogicalPlan) -> Result<Vec<Expr>> {
    keys.iter().map(|key| Ok(canonical(key.clone(), &key.get_type(rows.schema())?))).collect()
}

/// `rows` with a column for each of their [`group_keys`], and those columns. DataFusion cannot always tell that rows are
/// sorted by an expression.
pub(super) fn with_keys(rows: LogicalPlan, keys: &[Expr]) -> Result<(LogicalPlan, Vec<Expr>)> {
    let mut columns = all_columns(&rows);
    let width = columns.len();
    for key in group_keys(keys, &rows)? {
        columns.push(key.alias(format!("random_join#stratum{}", columns.len())));
    }
    let keyed = project(rows, columns)?;
    let keys = all_columns(&keyed).split_off(width);
    Ok((keyed, keys))
}

/// The first so many rows of each group of `keys` in this `order`, with their ranks in a last column.
pub(super) fn ranked(
    rows: LogicalPlan,
    keys: &[Expr],
    order: Vec<SortExpr>,
    most: u64,
) -> Result<LogicalPlan> {
    // The keys get no columns, since a seeded shuffle of these rows depends on all the columns that they have.
    let rank = row_number().partition_by(group_keys(keys, &rows)?).order_by(order).build()?;
    let ranked = LogicalPlanBuilder::new(rows).window([rank.alias("random_join#rank")])?.build()?;
    filtered(ranked.clone(), &[last_column(&ranked).lt_eq(lit(most))])
}

/// The first `rows` of each stratum, with their ranks as their times. `columns` are those of the request among theirs.
fn first_of_each(
    rows: LogicalPlan,
    columns: &[Expr],
    design: Design,
    most: u64,
    order: Vec<SortExpr>,
) -> Result<LogicalPlan> {
    let hidden = design.split(columns);
    let ranked = ranked(rows, hidden.keys, order, most)?;
    let rank = cast(last_column(&ranked), DataType::Float64).alias(arrival_field(hidden.drawn.len()).name());
    project(ranked, hidden.drawn.iter().cloned().chain([rank]))
}
