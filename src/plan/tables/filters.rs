//! What a request does with the filters above it. None may change which rows a seeded sample has.
//!
//! A seeded order depends on all of its rows, so a filter that reaches the inputs gives another order. That is
//! harmless for a whole order, and wrong for a fraction or a part of one.

use datafusion::common::Column;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown};

use crate::plan::analysis::Bounds;
use crate::plan::functions::InternalFunction;
use crate::spec::{Design, Draw, Fraction, Request, Rows, Slice, arrival_field};
use crate::support::logical::{has_subquery, unaliased};

/// How far `request` takes `filter` over. Taking it wholly lets the limit above it reach the request. `arrival` names
/// the column of times, if there is one: a filter on that must wait until the row is drawn.
pub(super) fn support(
    filter: &Expr,
    request: &Request,
    arrival: Option<&String>,
) -> TableProviderFilterPushDown {
    let reads_arrival = filter.column_refs().iter().any(|column| Some(&column.name) == arrival);
    if fraction_passing(filter, request).is_some() {
        TableProviderFilterPushDown::Inexact
    } else if reads_arrival
        || filter.contains_outer()
        || has_subquery(filter)
        || !may_run_first(filter, request)
    {
        TableProviderFilterPushDown::Unsupported
    } else {
        TableProviderFilterPushDown::Exact
    }
}

/// Whether a filter above `request` gives the same sample if it runs before that is drawn.
fn may_run_first(filter: &Expr, request: &Request) -> bool {
    let Request { rows, draw, design, .. } = request;
    match (rows, draw) {
        // Fewer rows would get other times from a seed, and two filters over one view would disagree.
        (_, Draw::Count | Draw::Estimate(_))
        | (Rows::Picks(_), _)
        | (Rows::Query(_), Draw::TimedShuffle | Draw::Times | Draw::Numbered) => false,
        _ if has_fixed_rows(request) => false,
        (Rows::Query(query), Draw::Ranked) => {
            let mut columns = filter.column_refs().into_iter();
            request.resolved_options().seed.is_none() && columns.all(|column| is_key(column, query, *design))
        }
        _ => !design.is_subset(),
    }
}

/// Whether the slice of `request` keeps particular rows, and would keep others if there were fewer to begin with.
pub(crate) fn has_fixed_rows(request: &Request) -> bool {
    let is_seeded = request.resolved_options().seed.is_some();
    request.slice.offset > 0 || (is_seeded && request.slice != Slice::default() && !request.awaits_filter)
}

/// Whether `column` of `query` has the values of one of the keys of its `design`.
fn is_key(column: &Column, query: &LogicalPlan, design: Design) -> bool {
    let values = query.expressions();
    let value =
        query.schema().index_of_column_by_name(None, &column.name).and_then(|place| values.get(place));
    design.split(&values).keys.iter().any(|key| Some(unaliased(key)) == value.map(unaliased))
}

/// The only rows of `request` that can pass `filter`, if that bounds their numbers. The others need not be drawn.
pub(in crate::plan) fn fraction_passing(filter: &Expr, request: &Request) -> Option<Fraction> {
    let Request {
        rows: Rows::Query(query), draw: Draw::Numbered | Draw::TimedShuffle, slice, design, ..
    } = request
    else {
        return None;
    };
    let arrival = arrival_field(query.schema().fields().len());
    let is_arrival = |time: &Expr| time.try_as_col().is_some_and(|column| column.name == *arrival.name());
    let is_number = |value: &Expr| {
        InternalFunction::Number.arguments_in(value).is_some_and(|times| is_arrival(&times[0]))
    };
    // The optimizer has folded the constants, so no setting matters.
    let passing = Bounds::of(filter, &is_number, &ConfigOptions::default()).fraction();
    (passing != Fraction::ALL && slice.offset == 0 && *design == Design::default()).then_some(passing)
}
