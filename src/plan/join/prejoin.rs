//! Lets DataFusion join some inputs first, so that a predicate across them becomes a filter of one input.

use std::collections::{BTreeSet, HashMap, VecDeque};

use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, binary_expr, ident, lit};
use renum::LinkKind;

use crate::costs::order::MOST_PREJOINS;
use crate::plan::analysis::operator_of;
use crate::spec::obstacle::SELECTIVE;
use crate::spec::{ColumnRef, Comparison, Input, Link, LogicalJoin, links_above};
use crate::support::logical::{all_columns, project};

/// Some of a join's inputs, and the predicates that they could check by themselves.
pub(in crate::plan) struct Prejoin {
    pub predicate: Expr,
    /// Ascending. With each input come all those to which it is attached.
    pub inputs: Vec<usize>,
}

impl Prejoin {
    /// The prejoins for the predicates `across` the inputs of `join`, the smallest first.
    pub(in crate::plan) fn all(join: &LogicalJoin, across: &[Expr]) -> Result<Vec<Self>> {
        let mut prejoins: Vec<Self> = Vec::new();
        for predicate in across {
            let mut read = BTreeSet::new();
            for column in predicate.column_refs() {
                read.insert(join.columns[join.schema.index_of(&column.name)?].input);
            }
            let inputs = Vec::from_iter(needed_for(join, &read));
            match prejoins.iter_mut().find(|known| known.inputs == inputs) {
                Some(known) => known.predicate = known.predicate.clone().and(predicate.clone()),
                None => prejoins.push(Self { predicate: predicate.clone(), inputs }),
            }
        }
        // DataFusion would look at far more pairs than a band has slots.
        prejoins.retain(|prejoin| {
            prejoin.inputs.len() < join.inputs.len() || !join.links.iter().any(Link::is_band)
        });
        prejoins.sort_by_key(|prejoin| prejoin.inputs.len());
        prejoins.truncate(MOST_PREJOINS);
        Ok(prejoins)
    }

    /// `join` with these inputs as its first one. Their keys are then keys within that input, and so its filters.
    pub(in crate::plan) fn applied_to(&self, join: &LogicalJoin) -> Result<LogicalJoin> {
        let roots = self.inputs.iter().filter(|&&input| links_above(&join.links, input).next().is_none());
        let mut trees = roots.map(|&root| self.tree(join, root));
        let first = trees.next().unwrap_or_else(|| LogicalPlanBuilder::empty(true).build())?;
        let plan =
            trees.try_fold(LogicalPlanBuilder::new(first), |plan, tree| plan.cross_join(tree?))?.build()?;

        let others: Vec<usize> =
            (0..join.inputs.len()).filter(|input| !self.inputs.contains(input)).collect();
        let merged = |place: ColumnRef| plan.schema().index_of_column_by_name(None, &name_of(place));
        let number = |input: usize| others.binary_search(&input).map_or(0, |rank| rank + 1);
        let moved = |place: ColumnRef| ColumnRef {
            input: number(place.input),
            column: merged(place).unwrap_or(place.column),
        };

        let mut joined = join.clone();
        joined.columns.iter_mut().for_each(|place| *place = moved(*place));
        for key in &mut joined.keys {
            key.places.iter_mut().for_each(|place| *place = moved(*place));
            key.places.sort_by_key(|place| place.input);
        }
        joined.links.retain(|link| others.contains(&link.child));
        for link in &mut joined.links {
            for Comparison { parent, .. } in &mut link.comparisons {
                *parent = moved(ColumnRef { input: link.parent, column: *parent }).column;
            }
            (link.parent, link.child) = (number(link.parent), number(link.child));
        }
        let visible_in = |&input: &usize| {
            join.inputs[input].visible.iter().map(move |&column| ColumnRef { input, column })
        };
        let labels: Vec<&str> = self.inputs.iter().map(|&input| join.inputs[input].label.as_str()).collect();
        let visible = self.inputs.iter().flat_map(visible_in).filter_map(merged).collect();
        let first = Input { label: labels.join(" with "), plan, visible, obstacle: Some(SELECTIVE) };
        joined.inputs =
            [first].into_iter().chain(others.iter().map(|&input| join.inputs[input].clone())).collect();
        Ok(joined)
    }

    /// The join of `input` with those of these inputs that are attached to it.
    fn tree(&self, join: &LogicalJoin, input: usize) -> Result<LogicalPlan> {
        let rows = &join.inputs[input].plan;
        let named = |(column, value): (usize, Expr)| value.alias(name_of(ColumnRef { input, column }));
        let mut plan = LogicalPlanBuilder::new(project(
            rows.clone(),
            all_columns(rows).into_iter().enumerate().map(named),
        )?);
        for link in join.links.iter().filter(|link| link.parent == input && self.inputs.contains(&link.child))
        {
            plan = plan.join_on(
                self.tree(join, link.child)?,
                join_type(link.kind),
                conditions(link).chain([lit(true)]),
            )?;
        }
        plan.build()
    }
}

fn name_of(place: ColumnRef) -> String {
    format!("column#{}#{}", place.input, place.column)
}

fn join_type(kind: LinkKind) -> JoinType {
    match kind {
        LinkKind::Inner => JoinType::Inner,
        LinkKind::Optional => JoinType::Left,
        LinkKind::Semi => JoinType::LeftSemi,
        LinkKind::Anti => JoinType::LeftAnti,
    }
}

fn conditions(link: &Link) -> impl Iterator<Item = Expr> {
    let value = |input, column| ident(name_of(ColumnRef { input, column }));
    link.comparisons.iter().map(move |&Comparison { child, relation, parent, .. }| {
        binary_expr(value(link.child, child), operator_of(relation), value(link.parent, parent))
    })
}

/// The inputs that are `read`, those that connect them, and those that decide whether they are present.
fn needed_for(join: &LogicalJoin, read: &BTreeSet<usize>) -> BTreeSet<usize> {
    let above = |input: usize| links_above(&join.links, input);
    let mut needed: BTreeSet<usize> =
        read.iter().flat_map(|&input| above(input).map(|link| link.parent)).collect();
    needed.extend(read);
    let roots: Vec<usize> = needed.iter().copied().filter(|&input| above(input).next().is_none()).collect();
    for (place, &root) in roots.iter().enumerate() {
        needed.extend(path_between(join, root, &roots[..place]));
    }
    let is_under_optional = |&input: &usize| {
        above(input).any(|link| link.kind == LinkKind::Optional && needed.contains(&link.child))
    };
    let deciding: Vec<usize> = (0..join.inputs.len()).filter(is_under_optional).collect();
    needed.extend(deciding);
    needed
}

/// The inputs on a shortest way along keys from `start` to one of the `goals`, or none if there is no way.
fn path_between(join: &LogicalJoin, start: usize, goals: &[usize]) -> Vec<usize> {
    let (mut earlier, mut queue) = (HashMap::new(), VecDeque::from([start]));
    while let Some(input) = queue.pop_front() {
        if goals.contains(&input) {
            return std::iter::successors(Some(input), |input| earlier.get(input).copied()).collect();
        }
        let keys = join.keys.iter().filter(|key| key.places.iter().any(|place| place.input == input));
        for next in keys.flat_map(|key| &key.places).map(|place| place.input) {
            if next != start && !earlier.contains_key(&next) {
                earlier.insert(next, input);
                queue.push_back(next);
            }
        }
    }
    Vec::new()
}
