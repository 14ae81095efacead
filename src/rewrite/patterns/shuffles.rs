//! `ORDER BY random()`, and `ORDER BY` a column that selects `random()`.

use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, SortExpr};

use super::select_lists::{over_sample, with_further_draws};
use crate::plan::{InternalFunction, RequestTable};
use crate::rewrite::builder::{RequestBuilder, uniform};
use crate::rewrite::lineage::ColumnLineage;
use crate::rewrite::order::{is_by_row, is_computed_by_row};
use crate::spec::Draw;
use crate::support::logical::{is_random, last_column, with_input};

/// Puts `rows` in the order of `key`, if that is a shuffle.
pub(in crate::rewrite) fn shuffled_by(
    key: &SortExpr,
    rows: &LogicalPlan,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    if is_random(&key.expr) {
        let shuffled = |rows| builder.draw(rows, Draw::Shuffle).map(Some);
        return over_sample(rows, builder, &shuffled)?
            .map_or_else(|| shuffled(rows.clone()), |plan| Ok(Some(plan)));
    }
    let Some(lineage) =
        ColumnLineage::of_expr(&key.expr, rows).filter(|lineage| is_computed_by_row(lineage, builder.config))
    else {
        return Ok(None);
    };
    let sorted = if lineage.value().is_some_and(is_random) {
        let timed = builder.draw_timed(lineage.input(), Draw::TimedShuffle)?;
        Some(lineage.with_value(uniform(last_column(&timed), key.asc), timed)?)
    } else if key.asc {
        by_their_numbers(&lineage, builder)?
    } else {
        None
    };
    sorted.map(|sorted| with_further_draws(sorted, builder)).transpose()
}

/// Puts rows in the order of their numbers, if the column of `lineage` shows those numbers.
fn by_their_numbers(
    lineage: &ColumnLineage<'_>,
    builder: &RequestBuilder<'_>,
) -> Result<Option<LogicalPlan>> {
    let time = lineage.value().and_then(|value| InternalFunction::Number.arguments_in(value));
    let time_lineage = time.and_then(|time| ColumnLineage::of_expr(&time[0], lineage.source.inputs()[0]));
    let Some(time_lineage) = time_lineage
        .filter(|time_lineage| time_lineage.path.iter().all(|node| is_by_row(node, builder.config)))
    else {
        return Ok(None);
    };
    let numbered =
        RequestTable::scanned_by(time_lineage.source).filter(|table| table.request().draw == Draw::Numbered);
    let (LogicalPlan::TableScan(scan), Some(table)) = (time_lineage.source, numbered) else {
        return Ok(None);
    };
    let timed = time_lineage
        .with_source(table.changed(|request| request.draw = Draw::TimedShuffle)?.in_place_of(scan)?)?;
    lineage.with_source(with_input(lineage.source, &timed)?).map(Some)
}
