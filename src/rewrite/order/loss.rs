//! Finds a random order that is lost on its way up to a `LIMIT`, or to whatever else depends on it.
//!
//! A join, a subquery, a union or an aggregate above a call reorders its rows. Such operators become part of
//! a new request, which keeps the call's order or shuffles again.

use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Distinct, LogicalPlan};

use super::operators::is_by_row;
use crate::plan::RequestTable;
use crate::rewrite::lineage::is_shuffle;
use crate::spec::{Design, Draw, Options, Request, Weighting};

/// The worst that has happened to the order of some rows on their way up a plan.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::rewrite) enum OrderLoss {
    None,
    /// The rows are the same, in another order.
    Reordered,
    /// The rows were joined with other rows, or put beside them by a union.
    Joined,
    /// Groups of the rows became one row each.
    Grouped,
}

/// Whether `plan` has a plain shuffle whose order does not reach its top.
pub(in crate::rewrite) fn loses_a_shuffle(plan: &LogicalPlan, config: &ConfigOptions) -> bool {
    let is_lost =
        |(node, _): &(&LogicalPlan, OrderLoss)| matches!(node, LogicalPlan::Sort(sort) if is_shuffle(sort));
    order_sources(plan, OrderLoss::None, config).iter().any(is_lost)
}

/// Returns the draw and the options that restore the order of a sample in `plan`, if that is lost by no more
/// than `worst`. A plain sort by weight is no such sample: SQL lets it lose its order.
pub(in crate::rewrite) fn restoring_draw(
    plan: &LogicalPlan,
    worst: OrderLoss,
    config: &ConfigOptions,
) -> Option<(Draw, Options)> {
    let sources = order_sources(plan, OrderLoss::None, config).into_iter().filter(|&(_, loss)| loss <= worst);
    let restoring = |table: RequestTable| match *table.request() {
        Request { design: Design { weight: Some(Weighting::Sorted { .. }), .. }, .. } => None,
        Request { design, options, .. } if design.is_order() => Some((Draw::KeptOrRefused, options)),
        Request { draw, options, .. } => draw.is_shuffle().then_some((Draw::Kept, options)),
    };
    let lost = sources.filter_map(|(node, _)| RequestTable::scanned_by(node)).filter_map(restoring);
    lost.min_by_key(|&(draw, _)| draw == Draw::Kept)
}

/// Returns the options of a request whose rows come by ascending number, if `plan` has lost that order by no
/// more than `worst`.
pub(in crate::rewrite) fn numbered_request_options(
    plan: &LogicalPlan,
    worst: OrderLoss,
    config: &ConfigOptions,
) -> Option<Options> {
    let sources =
        order_sources(plan, OrderLoss::Reordered, config).into_iter().filter(|&(_, loss)| loss <= worst);
    let mut tables = sources.filter_map(|(node, _)| RequestTable::scanned_by(node));
    tables.find(|table| table.request().draw == Draw::Numbered).map(|table| table.request().options)
}

/// The requests whose order `plan` has, or would have but for joins and subqueries.
pub(in crate::rewrite) fn samples_in(plan: &LogicalPlan, config: &ConfigOptions) -> Vec<RequestTable> {
    let sources = order_sources(plan, OrderLoss::Reordered, config).into_iter();
    let tables = sources
        .filter(|&(_, loss)| loss <= OrderLoss::Joined)
        .filter_map(|(node, _)| RequestTable::scanned_by(node));
    tables.filter(|table| table.request().draw != Draw::Times && !table.request().draw.is_summary()).collect()
}

/// Whether one of the [`samples_in`] `plan` is in an order that a shuffle would undo, such as one by weight.
pub(in crate::rewrite) fn has_weights(plan: &LogicalPlan, config: &ConfigOptions) -> bool {
    samples_in(plan, config).iter().any(|table| table.request().design.is_order())
}

/// Whether a join with `plan` would undo such an order, because the sample has no limit of its own.
pub(in crate::rewrite) fn would_lose_weights(plan: &LogicalPlan, config: &ConfigOptions) -> bool {
    let is_weighted = |table: RequestTable| {
        let design = table.request().design;
        design.is_order() && !matches!(design.weight, Some(Weighting::Sorted { .. }))
    };
    let sources = order_sources(plan, OrderLoss::Joined, config).into_iter();
    sources
        .filter(|&(_, loss)| loss == OrderLoss::Joined)
        .filter_map(|(node, _)| RequestTable::scanned_by(node))
        .any(is_weighted)
}

/// The nodes whose order `plan` would have had, each with what has happened to it instead.
fn order_sources<'a>(
    plan: &'a LogicalPlan,
    above: OrderLoss,
    config: &ConfigOptions,
) -> Vec<(&'a LogicalPlan, OrderLoss)> {
    let loss_here = match plan {
        // Below a limit of its own a sample is fixed, to be joined like any table.
        LogicalPlan::Limit(limit) if above >= OrderLoss::Joined && limit.fetch.is_some() => {
            return Vec::new();
        }
        // `DISTINCT ON` sorts by its own keys.
        LogicalPlan::Distinct(Distinct::On(on)) if on.sort_expr.is_some() => return Vec::new(),
        // One row has no order.
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => return Vec::new(),
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Unnest(_) => OrderLoss::None,
        _ if is_by_row(plan, config) => OrderLoss::None,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => OrderLoss::Reordered,
        LogicalPlan::Join(_) | LogicalPlan::Union(_) => OrderLoss::Joined,
        LogicalPlan::Distinct(_) | LogicalPlan::Aggregate(_) => OrderLoss::Grouped,
        _ => return Vec::from_iter((above != OrderLoss::None).then_some((plan, above))),
    };
    plan.inputs().into_iter().flat_map(|input| order_sources(input, above.max(loss_here), config)).collect()
}
