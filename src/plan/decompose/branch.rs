//! A finished branch: a join, and the steps above it.

use std::collections::BTreeSet;

use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::conditions::{InputExpr, equal_classes};
use super::join_tree::attach_inputs;
use super::partial::{PartialBranch, PartialLookup};
use super::ranges::{rival_bands, sides_of_inequalities};
use super::sources::Sources;
use crate::costs::order::MOST_RIVAL_RANGES;
use crate::plan::analysis::{is_repeatable, text_of};
use crate::plan::join::{JoinBuilder, JoinDesign, Lookup, RivalRange, Unlinked};
use crate::spec::{ColumnRef, Link, LogicalJoin, LookupPurpose};
use crate::support::logical::has_join;

/// All expressions are over the join's columns and the marks of the lookups.
#[derive(Clone)]
pub(in crate::plan) struct Branch {
    pub join: LogicalJoin,
    pub unlinked: Option<Unlinked>,
    /// What the join's rows must satisfy.
    pub predicates: Vec<Expr>,
    pub lookups: Vec<Lookup>,
    /// What the rows must satisfy after the lookups. These wait until the branches are merged, or a branch with no row
    /// that passes would hold the merge up until all of its slots were drawn.
    pub last_predicates: Vec<Expr>,
    /// The columns of the rows that were decomposed.
    pub columns: Vec<Expr>,
    pub design: JoinDesign,
}

/// What a join does about the ranges between its inputs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ranges {
    /// It checks them on drawn rows.
    Checked,
    /// It can follow the first, as in order version 1.
    First,
    /// It can follow the one that a pilot sample shows to be narrowest.
    Narrowest,
}

impl Branch {
    /// A branch with nothing above its `join`, and no columns.
    pub(in crate::plan) fn of_join(join: LogicalJoin) -> Self {
        let (predicates, lookups, last_predicates, columns, design) = Default::default();
        Self { join, unlinked: None, predicates, lookups, last_predicates, columns, design }
    }

    pub(in crate::plan) fn is_one_input(&self) -> bool {
        self.join.inputs.len() == 1 && self.lookups.is_empty()
    }

    /// The plans that the branch reads: the inputs of its join, and the other sides of its lookups.
    pub(in crate::plan) fn plans(&self) -> impl Iterator<Item = &LogicalPlan> {
        let others = self.lookups.iter().flat_map(|lookup| &lookup.others);
        self.join.inputs.iter().map(|input| &input.plan).chain(others)
    }

    /// Whether the branch gives the same rows each time.
    pub(in crate::plan) fn is_repeatable(&self) -> bool {
        self.plans().all(is_repeatable) && !self.predicates.iter().any(Expr::is_volatile)
    }

    /// Whether reading the branch once more costs about as much as reading its tables.
    pub(in crate::plan) fn is_cheap_to_repeat(&self) -> bool {
        self.is_repeatable() && !self.plans().any(has_join)
    }

    /// Finishes `branch`. `None` if it has too many inputs or keys, or a key whose types do not go together.
    pub(super) fn of(
        mut branch: PartialBranch,
        ranges: Ranges,
        sources: &mut Sources,
    ) -> Result<Option<Self>> {
        let plain = branch.clone();
        if ranges != Ranges::Checked {
            attach_inputs(&mut branch, None, sources)?;
        }
        let Some(join) = joined(&branch, &plain, sources)? else {
            return Ok(None);
        };
        let unlinked = unlinked(&branch, &plain, ranges, sources)?;
        let inputs = branch.all_inputs();
        let PartialBranch { conditions, residuals, overlaps, lookups, columns, .. } = branch;
        let is_on_join =
            |condition: &Expr| sources.inputs_of(condition).iter().all(|input| inputs.contains(input));
        let (predicates, on_marks): (Vec<Expr>, Vec<Expr>) =
            conditions.into_iter().chain(residuals).partition(is_on_join);
        let lookup = |PartialLookup { inputs, conditions, gives_columns }| {
            let mark = sources.presence(inputs[0])?.qualified_name().1;
            let others = inputs.into_iter().map(|input| sources.renamed(input)).collect::<Result<_>>()?;
            Ok(Lookup {
                others,
                conditions,
                mark,
                purpose: LookupPurpose { is_lookup: gives_columns, keeps: None },
            })
        };
        let lookups = lookups.into_iter().map(lookup).collect::<Result<_>>()?;
        let last_predicates = [overlaps, on_marks].concat();
        Ok(Some(Self {
            join,
            unlinked,
            predicates,
            lookups,
            last_predicates,
            columns,
            design: JoinDesign::default(),
        }))
    }
}

/// `plan` as a join of one input, which is computed in full.
pub(in crate::plan) fn as_one_input(plan: &LogicalPlan) -> Result<Branch> {
    let mut sources = Sources::default();
    let branch = match plan {
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
            PartialBranch::of_scan(scan, scan.table_name.table(), &mut sources)?
        }
        _ => PartialBranch::whole(plan, "query", None, &mut sources),
    };
    Branch::of(branch, Ranges::Checked, &mut sources)?
        .ok_or_else(|| internal_datafusion_err!("one input was refused"))
}

/// The join of a `plain` branch, if a pilot sample of that should decide whether its `linked` form or a rival runs.
fn unlinked(
    linked: &PartialBranch,
    plain: &PartialBranch,
    choice: Ranges,
    sources: &mut Sources,
) -> Result<Option<Unlinked>> {
    let ranges: Vec<Expr> =
        plain.conditions.iter().filter(|condition| !linked.conditions.contains(condition)).cloned().collect();
    let new_links = &linked.links[plain.links.len()..];
    let (mut candidates, mut rivals) = (Vec::new(), Vec::new());
    if choice == Ranges::Narrowest {
        candidates = rival_bands(plain, sources);
        candidates.truncate(MOST_RIVAL_RANGES);
        if !new_links.iter().any(Link::is_band) {
            candidates.extend(sides_of_inequalities(plain, sources).take(MOST_RIVAL_RANGES));
        }
    }
    for (condition, sides) in candidates {
        let joins = sides.into_iter().map(|side| following_its_last_range(side, plain, sources));
        let joins: Option<_> = joins.collect::<Result<_>>()?;
        rivals.extend(joins.map(|joins| RivalRange { condition, joins }));
    }
    // A band with no key beside it nearly always keeps few rows.
    let is_narrow = |link: &Link| link.is_band() && link.comparisons.len() == 2;
    if rivals.is_empty() && (ranges.is_empty() || new_links.iter().any(is_narrow)) {
        return Ok(None);
    }
    Ok(joined(plain, plain, sources)?.map(|join| Unlinked { join, ranges, rivals }))
}

/// The join of `branch` with its ranges as links. `None` if its last condition does not become one.
fn following_its_last_range(
    mut branch: PartialBranch,
    plain: &PartialBranch,
    sources: &mut Sources,
) -> Result<Option<LogicalJoin>> {
    let range = branch.conditions.last().cloned();
    attach_inputs(&mut branch, None, sources)?;
    if branch.conditions.last() == range.as_ref() { Ok(None) } else { joined(&branch, plain, sources) }
}

/// The join of `branch`, with the columns that the `plain` branch uses from which it was made.
fn joined(
    branch: &PartialBranch,
    plain: &PartialBranch,
    sources: &mut Sources,
) -> Result<Option<LogicalJoin>> {
    let inputs = Vec::from_iter(branch.all_inputs());
    let number = |input: usize| inputs.partition_point(|&other| other < input);
    let mut keys = Vec::new();
    for class in equal_classes(&branch.equalities) {
        let mut places = Vec::new();
        for InputExpr { input, value } in &class {
            places.push(ColumnRef { input: number(*input), column: sources.column_for(*input, value)? });
        }
        places.sort_by_key(|place| place.input);
        let mut texts: Vec<String> = class.iter().map(|side| text_of(&side.value)).collect();
        texts.dedup();
        keys.push((texts.join(" = "), places));
    }

    let mut builder = JoinBuilder::default();
    for &input in &inputs {
        let filters = branch.filters.iter().filter(|filter| filter.input == input);
        builder.inputs.push(sources.finished(input, filters.map(|filter| filter.value.clone()))?);
    }
    let renumbered =
        |link: &Link| Link { parent: number(link.parent), child: number(link.child), ..link.clone() };
    builder.links = branch.links.iter().map(renumbered).collect();
    if !keys.into_iter().all(|(name, places)| builder.equate(name, places).is_ok()) {
        return Ok(None);
    }
    let PartialBranch { conditions, residuals, overlaps, lookups, columns, .. } = plain;
    let compared = lookups.iter().flat_map(|lookup| &lookup.conditions);
    let used = [columns, conditions, residuals, overlaps].into_iter().flatten().chain(compared);
    for name in used.flat_map(Expr::column_refs).map(|column| column.name.as_str()).collect::<BTreeSet<_>>() {
        let place = sources.place(name);
        if inputs.contains(&place.input) {
            builder.select(name, ColumnRef { input: number(place.input), ..place });
        }
    }
    Ok(builder.finish().ok())
}
