//! Which of the filters above a request give the same sample if they run before it is drawn.

use datafusion::common::Column;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::spec::{Draw, Request, Rows};
use crate::support::logical::unaliased;

pub(super) fn may_run_first(filter: &Expr, request: &Request) -> bool {
    let Request { rows, draw, cut, design, options, .. } = request;
    let is_seeded = options.seed.is_some();
    match (rows, draw) {
        _ if cut.offset > 0 => false,
        // Fewer rows would get other times from a seed, and two filters over one view would disagree.
        (_, Draw::Count) | (Rows::Query(_), Draw::TimedShuffle | Draw::Times) => false,
        (Rows::Query(query), Draw::Ranked) => {
            !is_seeded
                && filter
                    .column_refs()
                    .into_iter()
                    .all(|column| is_key(column, query, design.hidden_columns()))
        }
        (Rows::Query(_), _) => design.groups.is_none() && !(is_seeded && cut.fraction.is_some()),
        (Rows::Natural(_), _) => true,
    }
}

/// Whether `column` of `query` has the values of one of so many `keys`, which are its last columns.
fn is_key(column: &Column, query: &LogicalPlan, keys: usize) -> bool {
    let values = query.expressions();
    let value =
        query.schema().index_of_column_by_name(None, &column.name).and_then(|place| values.get(place));
    values.iter().rev().take(keys).any(|key| Some(unaliased(key)) == value.map(unaliased))
}
