//! Gives a join alternatives for the case that few of its rows pass a predicate across its inputs.
//!
//! Such a predicate is checked on drawn rows, which is rejection sampling. Only a pilot sample can tell how many it
//! rejects, so the join draws one before its first row, and asks for an alternative if too few rows pass.
//!
//! | The predicate | The alternative |
//! |---|---|
//! | Ranges of an inner join | The same join with those ranges as links, which takes more indexing and rejects nothing |
//! | Several bands, or a `<>` | The join that follows the narrowest. A `<>` is two ranges, whose joins are merged |
//! | Any other | DataFusion joins the inputs that it reads, so that it becomes a filter of one input |

use datafusion::error::Result;
use datafusion::logical_expr::lit;
use datafusion::logical_expr::utils::conjunction;

use crate::plan::children::ChildPlanner;
use crate::plan::join::{Predicates, Prejoin, RivalRange, Unlinked};
use crate::plan::tree::{JoinNode, Operator, SamplePlan};
use crate::run::SwitchPlan;
use crate::spec::{Alternative, LogicalJoin, Role};

pub(super) fn try_ranges_unlinked(plan: SamplePlan, _: &ChildPlanner<'_>) -> Result<SamplePlan> {
    let Operator::Join(node) = &plan.operator else {
        return Ok(plan);
    };
    let Some(Unlinked { join, ranges, mut rivals }) = node.unlinked.clone() else {
        return Ok(plan);
    };
    let linked = JoinNode { unlinked: None, ..JoinNode::clone(node) };
    let has_strata = linked.design.strata.is_some();
    rivals.retain(|rival| rival.joins.len() == 1 || !(has_strata || linked.slice.is_scattered));
    let predicates = [linked.predicates.clone(), ranges.clone()].concat();
    let tested = if has_strata {
        // A stratum with no row in range would cost a draw for each of its slots, so the pilot only picks the band.
        (!rivals.is_empty()).then(|| lit(false))
    } else if ranges.is_empty() {
        conjunction(rivals.iter().map(|rival| rival.condition.clone()))
    } else {
        conjunction(Predicates::place(&join, &predicates)?.across).or(Some(lit(true)))
    };
    let as_linked = SamplePlan::join(linked.clone())?;
    // A pilot sample of one shard says nothing about the others.
    let Some(tested) = tested.filter(|_| !linked.options.is_sharded()) else {
        return Ok(as_linked);
    };
    let mut choices = vec![((tested, Alternative::Ranges), as_linked.clone())];
    let followed = conjunction(ranges.clone()).filter(|_| !rivals.is_empty());
    choices.extend(followed.map(|condition| ((condition, Alternative::Band), as_linked)));
    let checking_all = JoinNode { predicates, ..linked };
    for RivalRange { condition, joins } in rivals {
        choices.push(((condition, Alternative::Band), following(joins, &checking_all)?));
    }
    let (pilots, alternatives): (_, Vec<_>) = choices.into_iter().unzip();
    let prejoin_depth = if ranges.is_empty() { checking_all.prejoin_depth } else { 0 };
    let first = SamplePlan::join(JoinNode { join, pilots, prejoin_depth, ..checking_all })?;
    Ok(first.or_on_signal("few rows are in range", (0..).map(SwitchPlan).zip(alternatives).collect()))
}

/// The rows of `node`, from some disjoint `joins` that together have them all.
fn following(mut joins: Vec<LogicalJoin>, node: &JoinNode) -> Result<SamplePlan> {
    if joins.len() == 1 {
        return SamplePlan::join(JoinNode { join: joins.remove(0), ..node.clone() });
    }
    let side = |(number, join): (i64, _)| {
        let options = node.options.for_stream(number << 12);
        SamplePlan::join(JoinNode { join, options, role: Role::Branch, ..node.clone() })
    };
    SamplePlan::merge((1..).zip(joins).map(side).collect::<Result<_>>()?)
}

pub(super) fn add_prejoins(plan: SamplePlan, _: &ChildPlanner<'_>) -> Result<SamplePlan> {
    let node = match &plan.operator {
        Operator::Join(node) if node.prejoin_depth > 0 && !node.predicates.is_empty() => node,
        _ => return Ok(plan),
    };
    let across = Predicates::place(&node.join, &node.predicates)?.across;
    let (mut pilots, mut alternatives) = (node.pilots.clone(), Vec::new());
    for prejoin in Prejoin::all(&node.join, &across)? {
        let (join, prejoin_depth) = (prejoin.applied_to(&node.join)?, node.prejoin_depth - 1);
        let prejoined =
            SamplePlan::join(JoinNode { join, prejoin_depth, pilots: Vec::new(), ..JoinNode::clone(node) })?;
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
