//! `row_number() OVER (ORDER BY random()) <= k`, which is how dbplyr and others ask for k rows.

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, LogicalPlanBuilder, Window, WindowFrame};

use super::shuffles::shuffled_by;
use crate::rewrite::builder::RequestBuilder;
use crate::rewrite::order::{is_sample, with_calls};
use crate::rewrite::ranks::FilteredWindow;
use crate::support::logical::{calls_of, with_input};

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
    let Some(filtered) = FilteredWindow::of(filter, |_| true)? else {
        return Ok(None);
    };
    let (window, numbered) = (filtered.window, LogicalPlan::Window(filtered.window.clone()));
    let is_number =
        |value: &Expr| value.try_as_col().is_some_and(|column| !window.input.schema().has_column(column));
    let last = filtered.bounds(&is_number, config).iter().find_map(|bound| bound.last(config));
    if last.is_none() || !calls_of(window).iter().all(numbers_all_rows) || !is_sample(&numbered, config) {
        return Ok(None);
    }
    let limited = LogicalPlanBuilder::from(window.input.clone()).limit(0, last)?.build()?;
    filtered.over(with_input(&numbered, &limited)?).map(Some)
}
