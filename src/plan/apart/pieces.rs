//! A branch in the form in which it is planned: a join, and the steps above it.

use std::collections::BTreeSet;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use renum::Quota;

use super::branch::Branch;
use super::conditions::{Side, equal_classes, text_of};
use super::obstacles::is_repeatable;
use super::parts::Parts;
use super::sources::Sources;
use super::tree::hang_inputs;
use crate::spec::{JoinSpec, Link, Place, Weighting};

/// All expressions are over the join's columns and the marks of the matches.
pub(in crate::plan) struct Pieces {
    pub join: JoinSpec,
    pub unlinked: Option<Unlinked>,
    /// What the join's rows must satisfy.
    pub predicates: Vec<Expr>,
    pub matches: Vec<Match>,
    /// What they must satisfy after the matches. A branch may have no row that does while another has plenty, so
    /// these wait until the branches are merged.
    pub last_predicates: Vec<Expr>,
    /// The columns of the rows that were taken apart.
    pub columns: Vec<Expr>,
    /// What the join draws by, if not uniformly.
    pub aim: Option<Aim>,
}

/// A design, in terms of the columns of one join.
#[derive(Debug, Clone)]
pub(in crate::plan) enum Aim {
    Weight {
        /// Floats, none of which reads more than one input.
        factors: Vec<Expr>,
        weighting: Weighting,
    },
    /// The join must know which rows count, so it takes over all conditions on them.
    Groups {
        /// An input that hangs from no other has them all.
        keys: Vec<Expr>,
        quota: Quota,
        predicates: Vec<Expr>,
        matches: Vec<Match>,
        on_marks: Vec<Expr>,
    },
}

/// The same join with its ranges as conditions on the drawn rows. That takes less indexing, and more draws.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Unlinked {
    /// It has the same columns.
    pub join: JoinSpec,
    pub ranges: Vec<Expr>,
}

/// An input outside the join, in which each drawn row may have a match.
#[derive(Debug, Clone)]
pub(in crate::plan) struct Match {
    /// No drawn column has the name of one of its own.
    pub other: LogicalPlan,
    pub conditions: Vec<Expr>,
    /// The name of the column that says whether there is a match.
    pub mark: String,
}

impl Pieces {
    /// With nothing above the join, and no columns.
    pub(in crate::plan) fn of_join(join: JoinSpec) -> Self {
        let (predicates, matches, last_predicates, columns) = Default::default();
        Self { join, unlinked: None, predicates, matches, last_predicates, columns, aim: None }
    }

    /// Whether it gives the same rows each time.
    pub(in crate::plan) fn is_repeatable(&self) -> bool {
        let others = self.matches.iter().map(|wanted| &wanted.other);
        self.join.inputs.iter().map(|input| &input.plan).chain(others).all(is_repeatable)
            && !self.predicates.iter().any(Expr::is_volatile)
    }

    /// `None` if it has too many inputs or keys, or a key whose types do not go together.
    pub(super) fn of(
        mut branch: Branch,
        follows_ranges: bool,
        sources: &mut Sources,
    ) -> Result<Option<Self>> {
        let plain = branch.clone();
        if follows_ranges {
            hang_inputs(&mut branch, None, sources)?;
        }
        let Some(join) = joined(&branch, &plain, sources)? else {
            return Ok(None);
        };
        let ranges: Vec<Expr> =
            plain.conditions.iter().filter(|own| !branch.conditions.contains(own)).cloned().collect();
        // A band with no key beside it nearly always keeps few rows.
        let is_narrow = |link: &Link| link.is_band() && link.comparisons.len() == 2;
        let is_worth_trying = !ranges.is_empty() && !branch.links[plain.links.len()..].iter().any(is_narrow);
        let unlinked = if is_worth_trying { joined(&plain, &plain, sources)? } else { None };
        let unlinked = unlinked.map(|join| Unlinked { join, ranges });

        let inputs = branch.all_inputs();
        let Branch { conditions, trims, overlaps, matches, columns, .. } = branch;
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
        Ok(Some(Self { join, unlinked, predicates, matches, last_predicates, columns, aim: None }))
    }
}

/// The join of `branch`, with the columns that the `plain` branch uses from which it was made.
fn joined(branch: &Branch, plain: &Branch, sources: &mut Sources) -> Result<Option<JoinSpec>> {
    let inputs = Vec::from_iter(branch.all_inputs());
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
    for &input in &inputs {
        let filters = branch.filters.iter().filter(|filter| filter.input == input);
        parts.inputs.push(sources.finished(input, filters.map(|filter| filter.value.clone()))?);
    }
    let renumbered =
        |link: &Link| Link { parent: number(link.parent), child: number(link.child), ..link.clone() };
    parts.links = branch.links.iter().map(renumbered).collect();
    if !keys.into_iter().all(|(name, places)| parts.equate(name, places).is_ok()) {
        return Ok(None);
    }
    let Branch { conditions, trims, overlaps, matches, columns, .. } = plain;
    let compared = matches.iter().flat_map(|(_, conditions)| conditions);
    let used = [columns, conditions, trims, overlaps].into_iter().flatten().chain(compared);
    for name in used.flat_map(Expr::column_refs).map(|column| column.name.as_str()).collect::<BTreeSet<_>>() {
        let place = sources.place(name);
        if inputs.contains(&place.input) {
            parts.select(name, Place { input: number(place.input), ..place });
        }
    }
    Ok(parts.finish().ok())
}
