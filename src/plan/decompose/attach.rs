//! Attaches one side of an outer, semi or anti join to an input of the other, by a link.
//!
//! That side must then be a tree in which a row with any slots has results, since its parent goes by those.

use std::collections::BTreeSet;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, lit};
use renum::{LinkKind, Relation};

use super::conditions::{InputExpr, LinkCondition, LinkRange};
use super::join_tree::attach_inputs;
use super::partial::PartialBranch;
use super::sources::Sources;
use crate::spec::Link;
use crate::support::logical::{fold, null_of, only_if};

/// The join of `kept` and `other` on some `conditions`, with the columns of both. `None` if no link can make it.
pub(super) fn attach(
    kept: &PartialBranch,
    other: &PartialBranch,
    conditions: &[Expr],
    kind: LinkKind,
    sources: &mut Sources,
) -> Result<Option<PartialBranch>> {
    let mut other = other.clone();
    let Some(On { parent, child, compared }) = On::read(conditions, kept, &mut other, sources)? else {
        return Ok(None);
    };
    let bounds = LinkRange::among(&compared);
    let equalities: Vec<&LinkCondition> =
        compared.iter().filter(|condition| condition.relation == Relation::Equal).collect();
    // Under an optional parent the link is skipped with it, which is right only if NULLs would match nothing.
    let can_attach = kept.inputs.contains(&parent)
        || (kind == LinkKind::Optional
            && kept.all_inputs().contains(&parent)
            && compared.iter().any(|condition| is_null_without_a_row(&condition.parent, sources)));
    if !can_attach
        || equalities.len() + bounds.0.len() < compared.len()
        || !make_tree(&mut other, child, sources)?
    {
        return Ok(None);
    }
    let comparisons =
        equalities.into_iter().chain(&bounds.0).map(|condition| condition.between_columns(sources));
    other.links.push(Link { parent, child, kind, comparisons: comparisons.collect::<Result<_>>()? });

    let residuals = std::mem::take(&mut other.residuals).into_iter().chain(bounds.approximate().cloned());
    for residual in residuals.filter(|_| kind.gives_rows()) {
        other.residuals.push(only_if(sources.presence(child)?, residual).is_not_false());
    }
    for column in other.columns.iter_mut().filter(|column| kind.gives_rows() && column.try_as_col().is_none())
    {
        *column = only_if(sources.presence(child)?, column.clone());
    }
    Ok(Some(kept.clone().beside(other)))
}

/// The conditions of a join as comparisons between two inputs.
struct On {
    parent: usize,
    child: usize,
    compared: Vec<LinkCondition>,
}

impl On {
    /// Conditions on the `other` side alone go to that. Those on the parent alone become a key that is NULL
    /// where they fail.
    fn read(
        conditions: &[Expr],
        kept: &PartialBranch,
        other: &mut PartialBranch,
        sources: &mut Sources,
    ) -> Result<Option<Self>> {
        let (other_inputs, mut gates, mut compared) = (other.all_inputs(), Vec::new(), Vec::new());
        for condition in conditions {
            let inputs = sources.inputs_of(condition);
            if inputs.is_subset(&other_inputs) {
                other.require(condition.clone(), sources);
            } else if inputs.is_disjoint(&other_inputs) {
                gates.push(condition.clone());
            } else {
                compared.push(LinkCondition::of(condition, |input| other.inputs.contains(&input), sources));
            }
        }
        let child = compared.iter().flatten().next().map_or(other.inputs[0], |first| first.child.input);
        if let Some(gate) = conjunction(gates) {
            let key = sources.presence(child)?.eq(only_if(gate, lit(true)));
            compared.push(LinkCondition::of(&key, |input| input == child, sources));
        }
        let Some(compared) = compared.into_iter().collect::<Option<Vec<LinkCondition>>>() else {
            return Ok(None);
        };
        let pairs: BTreeSet<_> =
            compared.iter().map(|condition| (condition.parent.input, condition.child.input)).collect();
        let parent = pairs.first().map_or(kept.inputs[0], |pair| pair.0);
        Ok((pairs.len() <= 1).then_some(Self { parent, child, compared }))
    }
}

/// Attaches all inputs of `branch` to `root`, and gives each its conditions. Tells whether nothing is then left to check.
fn make_tree(branch: &mut PartialBranch, root: usize, sources: &mut Sources) -> Result<bool> {
    let required = branch.inputs.clone();
    if !branch.lookups.is_empty() || !attach_inputs(branch, Some(root), sources)? {
        return Ok(false);
    }
    for [a, b] in std::mem::take(&mut branch.equalities) {
        branch.conditions.push(a.value.eq(b.value));
    }
    for value in std::mem::take(&mut branch.conditions) {
        let input = if value.any_column_refs() { sources.sole_input(&value) } else { Some(root) };
        match input.filter(|input| required.contains(input)) {
            Some(input) => branch.filters.push(InputExpr { input, value }),
            None => return Ok(false),
        }
    }
    branch.inputs.clear();
    Ok(true)
}

/// Whether `side` is NULL where all of its columns are.
fn is_null_without_a_row(side: &InputExpr, sources: &Sources) -> bool {
    let emptied = side.value.clone().transform_up(|term| {
        let data_type = term.try_as_col().and_then(|_| sources.type_of(side.input, &term));
        Ok(data_type.map_or(Transformed::no(term), |data_type| Transformed::yes(null_of(&data_type))))
    });
    side.value.try_as_col().is_some()
        || matches!(emptied.and_then(|emptied| fold(emptied.data, &ConfigOptions::new())), Ok(Expr::Literal(value, _)) if value.is_null())
}
