//! Finds a random order that is lost on its way up to a `LIMIT`, or to whatever else depends on it.

use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Distinct, LogicalPlan};

use super::trace::is_shuffle;
use crate::plan::RequestTable;
use crate::rewrite::order::is_by_row;
use crate::spec::{Design, Draw, Options, Request, Weighting};

/// The worst that has happened to the order of some rows on their way up.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mixing {
    None,
    /// They are the same rows, in another order.
    Reordered,
    /// They were joined with other rows, or put beside them.
    Joined,
    /// Groups of them became one row each.
    Grouped,
}

/// Whether `plan` has a plain shuffle whose order does not reach its top.
pub(super) fn loses_a_shuffle(plan: &LogicalPlan, config: &ConfigOptions) -> bool {
    let is_lost =
        |(node, _): &(&LogicalPlan, Mixing)| matches!(node, LogicalPlan::Sort(sort) if is_shuffle(sort));
    mixed_sources(plan, Mixing::None, config).iter().any(is_lost)
}

/// How to get back the order of a sample in `plan` that does not reach its top, and is mixed no worse than `worst`.
/// A plain sort by weight is no such sample: SQL lets it lose its order.
pub(super) fn lost_sample(
    plan: &LogicalPlan,
    worst: Mixing,
    config: &ConfigOptions,
) -> Option<(Draw, Options)> {
    let sources =
        mixed_sources(plan, Mixing::None, config).into_iter().filter(|&(_, mixing)| mixing <= worst);
    let keeping = |table: RequestTable| match *table.request() {
        Request { design: Design { weight: Some(Weighting::Sorted { .. }), .. }, .. } => None,
        Request { design: Design { weight: Some(_), groups: None }, options, .. } => {
            Some((Draw::KeptOrRefused, options))
        }
        Request { draw, options, .. } => draw.is_shuffle().then_some((Draw::Kept, options)),
    };
    let lost = sources.filter_map(|(node, _)| RequestTable::scanned_by(node)).filter_map(keeping);
    lost.min_by_key(|&(draw, _)| draw == Draw::Kept)
}

/// The options of a request whose rows are in `plan` by their ascending numbers, mixed no worse than `worst`.
pub(super) fn by_ascending_numbers(
    plan: &LogicalPlan,
    worst: Mixing,
    config: &ConfigOptions,
) -> Option<Options> {
    let sources =
        mixed_sources(plan, Mixing::Reordered, config).into_iter().filter(|&(_, mixing)| mixing <= worst);
    let mut tables = sources.filter_map(|(node, _)| RequestTable::scanned_by(node));
    tables.find(|table| table.request().draw == Draw::Numbered).map(|table| table.request().options)
}

/// The requests whose order `plan` has, or would have but for joins and subqueries.
pub(super) fn samples_in(plan: &LogicalPlan, config: &ConfigOptions) -> Vec<RequestTable> {
    let sources = mixed_sources(plan, Mixing::Reordered, config).into_iter();
    let tables = sources
        .filter(|&(_, mixing)| mixing <= Mixing::Joined)
        .filter_map(|(node, _)| RequestTable::scanned_by(node));
    tables.filter(|table| !matches!(table.request().draw, Draw::Times | Draw::Count)).collect()
}

/// Whether one of those draws by weight.
pub(super) fn has_weights(plan: &LogicalPlan, config: &ConfigOptions) -> bool {
    samples_in(plan, config)
        .iter()
        .any(|table| matches!(table.request().design, Design { weight: Some(_), groups: None }))
}

/// The nodes whose order `plan` would have had, each with what has happened to it instead.
fn mixed_sources<'a>(
    plan: &'a LogicalPlan,
    above: Mixing,
    config: &ConfigOptions,
) -> Vec<(&'a LogicalPlan, Mixing)> {
    let own = match plan {
        // Below a limit of its own a sample is fixed, to be joined like any table.
        LogicalPlan::Limit(limit) if above >= Mixing::Joined && limit.fetch.is_some() => return Vec::new(),
        // It has an order of its own.
        LogicalPlan::Distinct(Distinct::On(on)) if on.sort_expr.is_some() => return Vec::new(),
        // One row has no order.
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => return Vec::new(),
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Unnest(_) => Mixing::None,
        _ if is_by_row(plan, config) => Mixing::None,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => Mixing::Reordered,
        LogicalPlan::Join(_) | LogicalPlan::Union(_) => Mixing::Joined,
        LogicalPlan::Distinct(_) | LogicalPlan::Aggregate(_) => Mixing::Grouped,
        _ => return Vec::from_iter((above != Mixing::None).then_some((plan, above))),
    };
    plan.inputs().into_iter().flat_map(|input| mixed_sources(input, above.max(own), config)).collect()
}
