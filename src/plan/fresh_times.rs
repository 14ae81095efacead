//! Arrival times that follow no seed, as a column of DataFusion's own plans.
//!
//! DataFusion's sort by `random()` is never used: it evaluates the function several times for a row, which biases the
//! order.

use datafusion::error::Result;
use datafusion::functions::math::expr_fn::{ln, random};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, lit};

use crate::spec::{Slice, arrival_field};
use crate::support::logical::{all_columns, filtered, last_column, project};

/// `rows`, with a last column of arrival times that follow no seed.
pub(crate) fn with_fresh_times(rows: LogicalPlan) -> Result<LogicalPlan> {
    let mut columns = all_columns(&rows);
    let time = lit(0.0) - ln(lit(1.0) - random());
    columns.push(time.alias(arrival_field(columns.len()).name()));
    project(rows, columns)
}

/// `rows` with fresh times, without those that are outside the fraction of `slice`.
pub(crate) fn fraction_by_fresh_times(rows: LogicalPlan, slice: Slice) -> Result<LogicalPlan> {
    let timed = with_fresh_times(rows)?;
    let (time, deadline) = (last_column(&timed), slice.deadline());
    let after = slice.start().map(|start| time.clone().gt(lit(start)));
    let before = deadline.is_finite().then(|| time.lt(lit(deadline)));
    filtered(timed, &after.into_iter().chain(before).collect::<Vec<_>>())
}

/// `timed` rows in the order of the times in their last column.
pub(crate) fn earliest_first(timed: LogicalPlan) -> Result<LogicalPlan> {
    let key = last_column(&timed).sort(true, false);
    LogicalPlanBuilder::new(timed).sort([key])?.build()
}
