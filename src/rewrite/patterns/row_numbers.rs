//! `row_number() OVER (ORDER BY random()) <= k`, which is how dbplyr and others ask for k rows.

use arrow::datatypes::DataType;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, Filter, LogicalPlan, LogicalPlanBuilder, Operator, Window, WindowFrame,
};

use super::shuffles::shuffled_by;
use crate::rewrite::builder::RequestBuilder;
use crate::rewrite::lineage::ColumnLineage;
use crate::rewrite::order::{is_sample, with_calls};
use crate::support::logical::{as_float, calls_of, has_subquery, unaliased, with_input};

fn numbers_all_rows(call: &WindowFunction) -> bool {
    call.fun.name() == "row_number" && call.params.partition_by.is_empty()
}

/// Numbers a shuffle as it streams past, if `window` only numbers its rows in a random order.
pub(in crate::rewrite) fn number_a_shuffle(
    window: &Window,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    let mut calls = calls_of(window);
    let Some(key) = calls.first().and_then(|call| call.params.order_by.first()) else {
        return Ok(None);
    };
    if !calls.iter().all(|call| numbers_all_rows(call) && call.params.order_by.first() == Some(key)) {
        return Ok(None);
    }
    let Some(shuffled) = shuffled_by(key, &window.input, builder)? else {
        return Ok(None);
    };
    for call in &mut calls {
        call.params.order_by.clear();
        call.params.window_frame = WindowFrame::new(None);
    }
    with_calls(window, calls, shuffled)?.build().map(Some)
}

/// Gives a sample a limit, if `filter` keeps only its first row numbers.
pub(in crate::rewrite) fn limit_to_last_number(
    filter: &Filter,
    config: &ConfigOptions,
) -> Result<Option<Filter>> {
    for (lineage, window, last) in bounded_numbers(filter, config) {
        if calls_of(window).iter().all(numbers_all_rows) && is_sample(lineage.source, config) {
            let limited = LogicalPlanBuilder::new(lineage.input()).limit(0, Some(last))?.build()?;
            let numbered = lineage.with_source(with_input(lineage.source, &limited)?)?;
            return Filter::try_new(filter.predicate.clone(), numbered.into()).map(Some);
        }
    }
    Ok(None)
}

/// Finds each column that a window computes and `filter` bounds. Returns its lineage, the window, and the
/// last number that passes.
pub(super) fn bounded_numbers<'a>(
    filter: &'a Filter,
    config: &ConfigOptions,
) -> Vec<(ColumnLineage<'a>, &'a Window, usize)> {
    let bounded = |(number, bound): (&Expr, &Expr)| {
        let lineage = ColumnLineage::of_expr(without_exact_casts(number), &filter.input)?;
        let LogicalPlan::Window(window) = lineage.source else {
            return None;
        };
        // A float holds larger numbers only roughly.
        let last = as_float(bound, config).filter(|&last| last < 2.0_f64.powi(53))? as usize;
        (lineage.place >= window.input.schema().fields().len()).then_some((lineage, window, last))
    };
    split_conjunction(&filter.predicate).into_iter().filter_map(upper_bound).filter_map(bounded).collect()
}

/// Returns a value and a constant, if `predicate` holds only where that value is at most that constant.
fn upper_bound(predicate: &Expr) -> Option<(&Expr, &Expr)> {
    let is_constant = |expr: &Expr| !expr.any_column_refs() && !expr.is_volatile() && !has_subquery(expr);
    match predicate {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Lt | Operator::LtEq | Operator::Eq if is_constant(right) => Some((left, right)),
            Operator::Gt | Operator::GtEq | Operator::Eq if is_constant(left) => Some((right, left)),
            _ => None,
        },
        Expr::Between(between) if !between.negated && is_constant(&between.high) => {
            Some((&between.expr, &between.high))
        }
        _ => None,
    }
}

/// Strips the casts that a comparison put around a row number, as far as they keep its value.
fn without_exact_casts(number: &Expr) -> &Expr {
    use DataType::{Decimal128, Decimal256, Float64, Int64, UInt64};
    match unaliased(number) {
        Expr::Cast(cast)
            if matches!(
                cast.field.data_type(),
                Int64 | UInt64 | Float64 | Decimal128(_, 0..) | Decimal256(_, 0..)
            ) =>
        {
            without_exact_casts(&cast.expr)
        }
        other => other,
    }
}
