//! `ORDER BY random()`, and the same by a `random()` that is selected.

use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, SortExpr};

use super::requests::{Requests, uniform};
use super::selected::{over_sample, with_further_draws};
use super::trace::Trace;
use crate::plan::{Helper, RequestTable};
use crate::rewrite::order::is_by_row;
use crate::spec::Draw;
use crate::support::logical::{is_random, last_column, with_input};

/// `rows` in the order of `key`, if that is a shuffle.
pub(super) fn shuffled_by(
    key: &SortExpr,
    rows: &LogicalPlan,
    requests: &Requests<'_>,
) -> Result<Option<LogicalPlan>> {
    if is_random(&key.expr) {
        let shuffled = |rows| requests.draw(rows, Draw::Shuffle).map(Some);
        return over_sample(rows, requests, &shuffled)?
            .map_or_else(|| shuffled(rows.clone()), |plan| Ok(Some(plan)));
    }
    let is_direct = |trace: &Trace<'_>| {
        trace.path.iter().chain([&trace.origin]).all(|node| is_by_row(node, requests.config))
    };
    let Some(trace) = Trace::of_expr(&key.expr, rows).filter(is_direct) else {
        return Ok(None);
    };
    let sorted = if trace.value().is_some_and(is_random) {
        let timed = requests.timed(trace.input(), Draw::TimedShuffle)?;
        Some(trace.with_value(uniform(last_column(&timed), key.asc), timed)?)
    } else if key.asc {
        by_their_numbers(&trace, requests)?
    } else {
        None
    };
    sorted.map(|sorted| with_further_draws(sorted, requests)).transpose()
}

/// The traced rows in the order of their numbers, if the column shows those.
fn by_their_numbers(trace: &Trace<'_>, requests: &Requests<'_>) -> Result<Option<LogicalPlan>> {
    let time = trace.value().and_then(|value| Helper::Number.arguments_in(value));
    let source = time.and_then(|time| Trace::of_expr(&time[0], trace.origin.inputs()[0]));
    let Some(source) =
        source.filter(|source| source.path.iter().all(|node| is_by_row(node, requests.config)))
    else {
        return Ok(None);
    };
    let numbered =
        RequestTable::scanned_by(source.origin).filter(|table| table.request().draw == Draw::Numbered);
    let (LogicalPlan::TableScan(scan), Some(table)) = (source.origin, numbered) else {
        return Ok(None);
    };
    let timed =
        source.with_origin(table.changed(|request| request.draw = Draw::TimedShuffle)?.in_place_of(scan)?)?;
    trace.with_origin(with_input(trace.origin, &timed)?).map(Some)
}
