//! Pulls a shuffle that has no `LIMIT` of its own, as in a CTE or a view, up to where its order is used.
//!
//! A join or an aggregate above a shuffle loses the order. So the shuffle is dropped there, and a
//! `LIMIT` or a window further up gets a shuffle of its own. SQL leaves the order of such rows open, so this changes
//! no answer that SQL defines.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::random;
use datafusion::logical_expr::{Distinct, LogicalPlan, Sort};

use crate::rewrite::builder::RequestBuilder;
use crate::rewrite::lineage::is_shuffle;
use crate::rewrite::order::{is_by_row, loses_a_shuffle};
use crate::support::logical::{calls_of, has_random, ignores_order, is_random, is_row_wise};

/// Drops the shuffles below `node` if it discards their order, and adds one if it needs an order that was
/// lost.
pub(in crate::rewrite) fn move_shuffles(
    node: LogicalPlan,
    builder: &RequestBuilder<'_>,
) -> Result<Transformed<LogicalPlan>> {
    let config = builder.config;
    match &node {
        // A subquery here would run as a join, but the rows are still those of the shuffle.
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) if !is_by_row(&node, config) => {
            let unshuffled = without_shuffle(node, builder)?;
            Ok(if unshuffled.transformed { unshuffled.update_data(shuffled) } else { unshuffled })
        }
        _ if discards_input_order(&node) => node.map_children(|input| without_shuffle(input, builder)),
        LogicalPlan::Limit(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Aggregate(_)
        | LogicalPlan::Distinct(_) => {
            let is_limit = matches!(node, LogicalPlan::Limit(_));
            node.map_children(|input| {
                let is_lost = loses_a_shuffle(&input, config) || (is_limit && is_drawn_by_group(&input));
                Ok(if is_lost { Transformed::yes(shuffled(input)) } else { Transformed::no(input) })
            })
        }
        _ => Ok(Transformed::no(node)),
    }
}

/// Whether the rows of `plan` come from a window that orders each group by `random()`. They come group by
/// group, from whichever partition is quickest.
fn is_drawn_by_group(plan: &LogicalPlan) -> bool {
    match plan {
        _ if is_row_wise(plan) => is_drawn_by_group(plan.inputs()[0]),
        LogicalPlan::Window(window) => calls_of(window).iter().any(|call| {
            !call.params.partition_by.is_empty()
                && call.params.order_by.iter().any(|key| has_random(&key.expr))
        }),
        _ => false,
    }
}

/// Drops the shuffle that would decide the order of `plan`. A shuffle that gives a column its seeded values
/// stays.
pub(in crate::rewrite) fn without_shuffle(
    plan: LogicalPlan,
    builder: &RequestBuilder<'_>,
) -> Result<Transformed<LogicalPlan>> {
    let gives_values = |sort: &Sort| !is_random(&sort.expr[0].expr) && builder.is_seeded(&sort.input);
    match plan {
        LogicalPlan::Sort(sort) if sort.fetch.is_none() && is_shuffle(&sort) && !gives_values(&sort) => {
            Ok(Transformed::yes(without_shuffle(Arc::unwrap_or_clone(sort.input), builder)?.data))
        }
        _ if is_row_wise(&plan) => plan.map_children(|input| without_shuffle(input, builder)),
        _ => Ok(Transformed::no(plan)),
    }
}

fn shuffled(rows: LogicalPlan) -> LogicalPlan {
    LogicalPlan::Sort(Sort { expr: vec![random().sort(true, false)], input: Arc::new(rows), fetch: None })
}

fn discards_input_order(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::Join(_)
        | LogicalPlan::Union(_)
        | LogicalPlan::Subquery(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => true,
        LogicalPlan::Sort(sort) => is_shuffle(sort),
        LogicalPlan::Aggregate(aggregate) => aggregate.aggr_expr.iter().all(ignores_order),
        _ => false,
    }
}
