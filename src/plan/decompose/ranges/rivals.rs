//! The conditions among which a join must choose, since a link follows one range between its two inputs.

use datafusion::logical_expr::{BinaryExpr, Expr, Operator, binary_expr};

use crate::plan::decompose::conditions::LinkCondition;
use crate::plan::decompose::partial::PartialBranch;
use crate::plan::decompose::sources::Sources;
use crate::spec::hides_floats;

/// A condition, and the branches that together have the rows of their original and can follow nothing else in its place.
type Rival = (Expr, Vec<PartialBranch>);

/// `condition` seen from each of its inputs, if it compares two that are not attached by a link.
fn compared(condition: &Expr, branch: &PartialBranch, sources: &Sources) -> Vec<LinkCondition> {
    let inputs = sources.inputs_of(condition);
    let is_free = inputs.iter().all(|input| branch.inputs.contains(input));
    let seen_from = |child: &usize| LinkCondition::of(condition, |input| input == *child, sources);
    inputs.iter().filter(|_| is_free).filter_map(seen_from).collect()
}

/// Each upper and lower bound on one value.
pub(in crate::plan::decompose) fn bands(branch: &PartialBranch, sources: &Sources) -> Vec<[Expr; 2]> {
    let bounds: Vec<_> =
        branch.conditions.iter().flat_map(|condition| compared(condition, branch, sources)).collect();
    let mut bands = Vec::new();
    for upper in bounds.iter().filter(|bound| bound.relation.is_upper()) {
        let lowers = bounds.iter().filter(|lower| lower.relation.is_lower() && lower.child == upper.child);
        let lowers = lowers.filter(|lower| lower.parent.input == upper.parent.input);
        bands.extend(lowers.map(|lower| [upper.condition.clone(), lower.condition.clone()]));
    }
    bands
}

/// The bands that share their two inputs with another.
pub(in crate::plan::decompose) fn rival_bands(branch: &PartialBranch, sources: &Sources) -> Vec<Rival> {
    let bands = bands(branch, sources);
    let inputs = |band: &[Expr; 2]| sources.inputs_of(&band[0]);
    let has_rival =
        |band: &&[Expr; 2]| bands.iter().any(|other| other != *band && inputs(other) == inputs(band));
    let rival =
        |band: &[Expr; 2]| (band[0].clone().and(band[1].clone()), vec![following(band, branch, sources)]);
    bands.iter().filter(has_rival).map(rival).collect()
}

/// Each `a <> b` as `a < b` and `a > b`.
pub(in crate::plan::decompose) fn sides_of_inequalities(
    branch: &PartialBranch,
    sources: &Sources,
) -> impl Iterator<Item = Rival> {
    branch.conditions.iter().filter_map(|condition| {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::NotEq, right }) = condition.clone() else {
            return None;
        };
        let sides = [Operator::Lt, Operator::Gt].map(|op| binary_expr(*left.clone(), op, *right.clone()));
        // DataFusion need not agree with a link on the two zeros.
        compared(&sides[0], branch, sources)
            .first()?
            .child
            .data_type(sources)
            .filter(|compared| !hides_floats(compared))?;
        Some((condition.clone(), sides.map(|side| following(&[side], branch, sources)).into()))
    })
}

/// `branch` with these `ranges` as the only ones that a link between their inputs can follow.
fn following(ranges: &[Expr], branch: &PartialBranch, sources: &Sources) -> PartialBranch {
    let (inputs, mut branch) = (sources.inputs_of(&ranges[0]), branch.clone());
    branch
        .residuals
        .extend(branch.conditions.extract_if(.., |condition| sources.inputs_of(condition) == inputs));
    branch.conditions.extend_from_slice(ranges);
    branch
}
