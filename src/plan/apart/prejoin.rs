//! Lets DataFusion join some inputs first, so that a predicate across them becomes a filter of one input.

use std::collections::{BTreeSet, HashMap, VecDeque};

use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, binary_expr, ident, lit};
use renum::LinkKind;

use super::conditions::operator_of;
use crate::spec::{Comparison, Input, JoinSpec, Link, Place, links_above};
use crate::support::logical::{all_columns, project};

/// The most of one join. Each has a plan of its own.
const MAX_PREJOINS: usize = 4;

/// Some of a join's inputs, and the predicates that they could check by themselves.
pub(in crate::plan) struct Prejoin {
    pub predicate: Expr,
    /// Ascending. With each are all that it hangs from.
    pub inputs: Vec<usize>,
}

impl Prejoin {
    /// Those for the predicates `across` the inputs of `spec`, the smallest first.
    pub(in crate::plan) fn all(spec: &JoinSpec, across: &[Expr]) -> Result<Vec<Self>> {
        let mut prejoins: Vec<Self> = Vec::new();
        for predicate in across {
            let mut read = BTreeSet::new();
            for column in predicate.column_refs() {
                read.insert(spec.columns[spec.schema.index_of(&column.name)?].input);
            }
            let inputs = Vec::from_iter(needed_for(spec, &read));
            match prejoins.iter_mut().find(|known| known.inputs == inputs) {
                Some(known) => known.predicate = known.predicate.clone().and(predicate.clone()),
                None => prejoins.push(Self { predicate: predicate.clone(), inputs }),
            }
        }
        // DataFusion would look at far more pairs than a band has slots.
        prejoins.retain(|prejoin| {
            prejoin.inputs.len() < spec.inputs.len() || !spec.links.iter().any(Link::is_band)
        });
        prejoins.sort_by_key(|prejoin| prejoin.inputs.len());
        prejoins.truncate(MAX_PREJOINS);
        Ok(prejoins)
    }

    /// `spec` with these inputs as its first one. Their keys are then keys within that input, and so its filters.
    pub(in crate::plan) fn applied_to(&self, spec: &JoinSpec) -> Result<JoinSpec> {
        let roots = self.inputs.iter().filter(|&&input| links_above(&spec.links, input).next().is_none());
        let mut trees = roots.map(|&root| self.tree(spec, root));
        let first = trees.next().unwrap_or_else(|| LogicalPlanBuilder::empty(true).build())?;
        let plan =
            trees.try_fold(LogicalPlanBuilder::new(first), |plan, tree| plan.cross_join(tree?))?.build()?;

        let others: Vec<usize> =
            (0..spec.inputs.len()).filter(|input| !self.inputs.contains(input)).collect();
        let merged = |place: Place| plan.schema().index_of_column_by_name(None, &name_of(place));
        let number = |input: usize| others.binary_search(&input).map_or(0, |rank| rank + 1);
        let moved = |place: Place| Place {
            input: number(place.input),
            column: merged(place).unwrap_or(place.column),
        };

        let mut joined = spec.clone();
        joined.columns.iter_mut().for_each(|place| *place = moved(*place));
        for key in &mut joined.keys {
            key.places.iter_mut().for_each(|place| *place = moved(*place));
            key.places.sort_by_key(|place| place.input);
        }
        joined.links.retain(|link| others.contains(&link.child));
        for link in &mut joined.links {
            for Comparison { parent, .. } in &mut link.comparisons {
                *parent = moved(Place { input: link.parent, column: *parent }).column;
            }
            (link.parent, link.child) = (number(link.parent), number(link.child));
        }
        let visible_in =
            |&input: &usize| spec.inputs[input].visible.iter().map(move |&column| Place { input, column });
        let labels: Vec<&str> = self.inputs.iter().map(|&input| spec.inputs[input].label.as_str()).collect();
        let visible = self.inputs.iter().flat_map(visible_in).filter_map(merged).collect();
        let first =
            Input { label: labels.join(" with "), plan, visible, obstacle: Some("a selective predicate") };
        joined.inputs =
            [first].into_iter().chain(others.iter().map(|&input| spec.inputs[input].clone())).collect();
        Ok(joined)
    }

    /// The join of `input` with those of these inputs that hang from it.
    fn tree(&self, spec: &JoinSpec, input: usize) -> Result<LogicalPlan> {
        let own = &spec.inputs[input].plan;
        let named = |(column, value): (usize, Expr)| value.alias(name_of(Place { input, column }));
        let mut plan = LogicalPlanBuilder::new(project(
            own.clone(),
            all_columns(own).into_iter().enumerate().map(named),
        )?);
        for link in spec.links.iter().filter(|link| link.parent == input && self.inputs.contains(&link.child))
        {
            plan = plan.join_on(
                self.tree(spec, link.child)?,
                join_type(link.kind),
                conditions(link).chain([lit(true)]),
            )?;
        }
        plan.build()
    }
}

fn name_of(place: Place) -> String {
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
    let value = |input, column| ident(name_of(Place { input, column }));
    link.comparisons.iter().map(move |own| {
        binary_expr(value(link.child, own.child), operator_of(own.relation), value(link.parent, own.parent))
    })
}

/// The inputs that are `read`, those that connect them, and those that decide whether they are present.
fn needed_for(spec: &JoinSpec, read: &BTreeSet<usize>) -> BTreeSet<usize> {
    let above = |input: usize| links_above(&spec.links, input);
    let mut needed: BTreeSet<usize> =
        read.iter().flat_map(|&input| above(input).map(|link| link.parent)).collect();
    needed.extend(read);
    let roots: Vec<usize> = needed.iter().copied().filter(|&input| above(input).next().is_none()).collect();
    for (place, &root) in roots.iter().enumerate() {
        needed.extend(path_between(spec, root, &roots[..place]));
    }
    let is_under_optional = |&input: &usize| {
        above(input).any(|link| link.kind == LinkKind::Optional && needed.contains(&link.child))
    };
    let deciding: Vec<usize> = (0..spec.inputs.len()).filter(is_under_optional).collect();
    needed.extend(deciding);
    needed
}

/// The inputs on a shortest way along keys from `start` to one of the `goals`, or none if there is no way.
fn path_between(spec: &JoinSpec, start: usize, goals: &[usize]) -> Vec<usize> {
    let (mut earlier, mut queue) = (HashMap::new(), VecDeque::from([start]));
    while let Some(input) = queue.pop_front() {
        if goals.contains(&input) {
            return std::iter::successors(Some(input), |input| earlier.get(input).copied()).collect();
        }
        let keys = spec.keys.iter().filter(|key| key.places.iter().any(|place| place.input == input));
        for next in keys.flat_map(|key| &key.places).map(|place| place.input) {
            if next != start && !earlier.contains_key(&next) {
                earlier.insert(next, input);
                queue.push_back(next);
            }
        }
    }
    Vec::new()
}
