//! Keeps a sample's order through a window function that sorts.
//!
//! `PARTITION BY` and `ORDER BY` make DataFusion sort the rows and deal them out to partitions. A
//! `LIMIT` above would then take the first groups of whichever partition is quickest. So the rows are
//! numbered below the window, and put back in that order above it.

use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    LogicalPlan, LogicalPlanBuilder, Sort, Window, WindowFrame, WindowFrameUnits,
};

use crate::support::logical::{calls_of, last_column, named_as, project, sorts};

/// The name of the column that numbers the rows below a window.
const PLACE: &str = "random_join#place";

/// Computes `calls` over `input`, under the names of the calls of `window`. DataFusion computes calls
/// together only if they sort alike, so each run of such calls gets a node.
pub(in crate::rewrite) fn with_calls(
    window: &Window,
    calls: Vec<WindowFunction>,
    input: LogicalPlan,
) -> Result<LogicalPlanBuilder> {
    let names = window.schema.columns().into_iter().skip(window.input.schema().fields().len());
    let named: Vec<_> = calls.into_iter().zip(names).collect();
    let mut plan = LogicalPlanBuilder::new(input);
    for alike in named.chunk_by(|a, b| a.0.params.order_by == b.0.params.order_by) {
        plan = plan.window(alike.iter().cloned().map(|(call, name)| named_as(call.into(), name)))?;
    }
    Ok(plan)
}

/// Whether [`keep_order_through`] made `sort`.
pub(super) fn restores_order(sort: &Sort) -> bool {
    matches!(&sort.expr[..], [key] if key.expr.try_as_col().is_some_and(|key| key.name == PLACE))
}

/// Puts the rows of `window` in the order of its input. Returns `None` if they are in that order already.
pub(in crate::rewrite) fn keep_order_through(window: &Window) -> Result<Option<LogicalPlan>> {
    // `CREATE TABLE AS` analyzes its query twice.
    if !sorts(window) || window.input.schema().has_column_with_unqualified_name(PLACE) {
        return Ok(None);
    }
    let numbered =
        LogicalPlanBuilder::from(window.input.clone()).window([row_number().alias(PLACE)])?.build()?;
    let place = last_column(&numbered).sort(true, false);
    let mut calls = calls_of(window);
    for call in &mut calls {
        if may_break_ties(call) {
            call.params.order_by.push(place.clone());
        }
    }
    let restored = with_calls(window, calls, numbered)?.sort([place])?;
    project(restored.build()?, window.schema.columns()).map(Some)
}

/// Whether `call` leaves the order of its ties open, so that the sample's order may decide it. The frame
/// of a function that ignores frames is replaced by one that allows a further key.
fn may_break_ties(call: &mut WindowFunction) -> bool {
    match call.fun.name() {
        "rank" | "dense_rank" | "percent_rank" | "cume_dist" => false,
        "row_number" | "ntile" | "lag" | "lead" => {
            call.params.window_frame = WindowFrame::new(Some(true));
            true
        }
        _ => call.params.window_frame.units == WindowFrameUnits::Rows,
    }
}
