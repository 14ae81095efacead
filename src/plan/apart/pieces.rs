//! A branch in the form in which it is planned: a join, and the steps above it.

use std::collections::BTreeSet;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::branch::Branch;
use super::conditions::{Side, equal_classes, text_of};
use super::parts::Parts;
use super::sources::Sources;
use crate::spec::{JoinSpec, Link, Place};

/// All expressions are over the join's columns and the marks of the matches.
pub(in crate::plan) struct Pieces {
    pub join: JoinSpec,
    /// What the join's rows must satisfy.
    pub predicates: Vec<Expr>,
    pub matches: Vec<Match>,
    /// What they must satisfy after the matches. A branch may have no row that does while another has plenty, so
    /// these wait until the branches are merged.
    pub last_predicates: Vec<Expr>,
    /// The columns of the rows that were taken apart.
    pub columns: Vec<Expr>,
}

/// An input outside the join, in which each drawn row may have a match.
#[derive(Debug)]
pub(in crate::plan) struct Match {
    /// No drawn column has the name of one of its own.
    pub other: LogicalPlan,
    pub conditions: Vec<Expr>,
    /// The name of the column that says whether there is a match.
    pub mark: String,
}

impl Pieces {
    /// `None` if it has too many inputs or keys, or a key whose types do not go together.
    pub(super) fn of(branch: Branch, sources: &mut Sources) -> Result<Option<Self>> {
        let inputs = Vec::from_iter(branch.all_inputs());
        let Some(mut parts) = joined(&branch, &inputs, sources)? else {
            return Ok(None);
        };
        let Branch { conditions, trims, overlaps, matches, columns, .. } = branch;
        let compared = matches.iter().flat_map(|(_, conditions)| conditions);
        let used = [&columns, &conditions, &trims, &overlaps].into_iter().flatten().chain(compared);
        for name in
            used.flat_map(Expr::column_refs).map(|column| column.name.as_str()).collect::<BTreeSet<_>>()
        {
            let place = sources.place(name);
            if let Ok(input) = inputs.binary_search(&place.input) {
                parts.select(name, Place { input, ..place });
            }
        }
        let is_on_join =
            |condition: &Expr| sources.inputs_of(condition).iter().all(|input| inputs.contains(input));
        let (predicates, on_marks): (Vec<Expr>, Vec<Expr>) =
            conditions.into_iter().chain(trims).partition(is_on_join);
        let matched = |(other, conditions): (usize, Vec<Expr>)| {
            let mark = sources.presence(other)?.qualified_name().1;
            Ok(Match { other: sources.renamed(other)?, conditions, mark })
        };
        let matches = matches.into_iter().map(matched).collect::<Result<_>>()?;
        let last_predicates = [overlaps, on_marks].concat();
        Ok(parts.finish().ok().map(|join| Self { join, predicates, matches, last_predicates, columns }))
    }
}

/// The inputs, links and keys of `branch`, renumbered by their places among its `inputs`.
fn joined(branch: &Branch, inputs: &[usize], sources: &mut Sources) -> Result<Option<Parts>> {
    let number = |input: usize| inputs.partition_point(|&other| other < input);
    let mut keys = Vec::new();
    for class in equal_classes(&branch.equalities) {
        let mut places = Vec::new();
        for Side { input, value } in &class {
            places.push(Place { input: number(*input), column: sources.column_for(*input, value)? });
        }
        places.sort_by_key(|place| place.input);
        let mut texts: Vec<String> = class.iter().map(|side| text_of(&side.value)).collect();
        texts.dedup();
        keys.push((texts.join(" = "), places));
    }

    let mut parts = Parts::default();
    for &input in inputs {
        let filters = branch.filters.iter().filter(|filter| filter.input == input);
        parts.inputs.push(sources.finished(input, filters.map(|filter| filter.value.clone()))?);
    }
    let renumbered =
        |link: &Link| Link { parent: number(link.parent), child: number(link.child), ..link.clone() };
    parts.links = branch.links.iter().map(renumbered).collect();
    Ok(keys.into_iter().all(|(name, places)| parts.equate(name, places).is_ok()).then_some(parts))
}
