//! Gives a join alternatives for the case that few of its rows pass a predicate across its inputs.
//!
//! Such a predicate is checked on drawn rows, which is rejection sampling. Only a pilot sample can tell how many it
//! rejects, so the join draws one before its first row, and asks for an alternative if too few rows pass.
//!
//! | The predicate | The alternative |
//! |---|---|
//! | Ranges of an inner join | The same join with those ranges as links, which takes more indexing and rejects nothing |
//! | Any other | DataFusion joins the inputs that it reads, so that it becomes a filter of one input |

use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;

use crate::plan::children::ChildPlanner;
use crate::plan::join::{Predicates, Prejoin, Unlinked};
use crate::plan::tree::{JoinNode, Operator, SamplePlan};
use crate::run::SwitchPlan;
use crate::spec::Alternative;

pub(super) fn try_ranges_unlinked(plan: SamplePlan, _: &ChildPlanner<'_>) -> Result<SamplePlan> {
    let Operator::Join(node) = &plan.operator else {
        return Ok(plan);
    };
    let Some(Unlinked { join, ranges }) = node.unlinked.clone() else {
        return Ok(plan);
    };
    let linked = JoinNode { unlinked: None, ..JoinNode::clone(node) };
    let predicates = [linked.predicates.clone(), ranges].concat();
    let across = conjunction(Predicates::place(&join, &predicates)?.across);
    let pilots = Vec::from_iter(across.map(|predicate| (predicate, Alternative::Ranges)));
    let first = SamplePlan::join(JoinNode { join, predicates, pilots, prejoin_depth: 0, ..linked.clone() })?;
    Ok(first.or_on_signal("few rows are in range", vec![(SwitchPlan(0), SamplePlan::join(linked)?)]))
}

pub(super) fn add_prejoins(plan: SamplePlan, _: &ChildPlanner<'_>) -> Result<SamplePlan> {
    let node = match &plan.operator {
        Operator::Join(node) if node.prejoin_depth > 0 && !node.predicates.is_empty() => node,
        _ => return Ok(plan),
    };
    let across = Predicates::place(&node.join, &node.predicates)?.across;
    let (mut pilots, mut alternatives) = (Vec::new(), Vec::new());
    for prejoin in Prejoin::all(&node.join, &across)? {
        let (join, prejoin_depth) = (prejoin.applied_to(&node.join)?, node.prejoin_depth - 1);
        let prejoined = SamplePlan::join(JoinNode { join, prejoin_depth, ..JoinNode::clone(node) })?;
        alternatives.push((SwitchPlan(pilots.len()), prejoined));
        pilots.push((prejoin.predicate, Alternative::Prejoin(prejoin.inputs)));
    }
    let first = SamplePlan::join(JoinNode { pilots, prejoin_depth: 0, ..JoinNode::clone(node) })?;
    Ok(if alternatives.is_empty() {
        first
    } else {
        first.or_on_signal("few rows pass the filter", alternatives)
    })
}
