//! Arranges the inputs of an inner join as a join tree of links, where a range joins them or where one must be the root.
//!
//! This is the GYO reduction, in which the ranges between two inputs count as a key that only those two have. A
//! range that closes a cycle stays a condition on the results.

use std::cmp::Reverse;

use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use renum::{LinkKind, Relation};

use super::conditions::{InputExpr, LinkCondition, LinkRange, equal_classes};
use super::partial::PartialBranch;
use super::sources::Sources;
use crate::spec::Link;

#[derive(Clone, Copy)]
struct Edge {
    child: usize,
    parent: usize,
}

/// How the inputs of a branch are connected.
struct Graph<'a> {
    branch: &'a PartialBranch,
    sources: &'a Sources,
    classes: Vec<Vec<InputExpr>>,
    /// The pairs of inputs that have ranges between them, each with those ranges.
    ranges: Vec<([usize; 2], Vec<Expr>)>,
}

/// Turns the ranges of `branch` into links, and so all that is joined through them. With a `root`, all other
/// inputs must be attached to that one. Tells whether that could be done, and changes nothing if not.
pub(super) fn attach_inputs(
    branch: &mut PartialBranch,
    root: Option<usize>,
    sources: &mut Sources,
) -> Result<bool> {
    let mut graph = Graph::of(branch, root.is_none(), sources);
    let edges = graph.edges_to_link(root);
    let links: Option<Vec<_>> =
        edges.iter().map(|&edge| Some((edge, graph.equalities(edge)?, graph.bounds(edge)))).collect();
    let Some(links) = links.filter(|links| root.is_none() || links.len() + 1 == branch.inputs.len()) else {
        return Ok(false);
    };
    let classes = graph.classes;
    for (Edge { child, parent }, equalities, bounds) in links {
        branch.inputs.retain(|&input| input != child);
        branch.conditions.retain(|condition| bounds.0.iter().all(|bound| bound.condition != *condition));
        branch.residuals.extend(bounds.approximate().cloned());
        let comparisons =
            equalities.iter().chain(&bounds.0).map(|condition| condition.between_columns(sources));
        branch.links.push(Link {
            parent,
            child,
            kind: LinkKind::Inner,
            comparisons: comparisons.collect::<Result<_>>()?,
        });
    }
    if !edges.is_empty() {
        keep_other_equalities(branch, classes);
    }
    Ok(true)
}

/// Keeps of `classes` what the links do not say: the keys of the inputs that are still free, and the columns of
/// one input that must be equal.
fn keep_other_equalities(branch: &mut PartialBranch, classes: Vec<Vec<InputExpr>>) {
    branch.equalities.clear();
    for class in classes {
        let (free, linked): (Vec<InputExpr>, Vec<InputExpr>) =
            class.into_iter().partition(|side| branch.inputs.contains(&side.input));
        branch.equalities.extend(free.windows(2).map(|pair| [pair[0].clone(), pair[1].clone()]));
        for (place, side) in linked.iter().enumerate() {
            if let Some(first) = linked[..place].iter().find(|first| first.input == side.input) {
                branch
                    .filters
                    .push(InputExpr { input: side.input, value: first.value.clone().eq(side.value.clone()) });
            }
        }
    }
}

impl<'a> Graph<'a> {
    /// If it `has_keys` to go by, a range that one input can check through its keys is left to that input.
    fn of(branch: &'a PartialBranch, has_keys: bool, sources: &'a Sources) -> Self {
        let mut graph =
            Self { branch, sources, classes: equal_classes(&branch.equalities), ranges: Vec::new() };
        for condition in &branch.conditions {
            let Ok(pair @ [first, _]) = <[usize; 2]>::try_from(Vec::from_iter(sources.inputs_of(condition)))
            else {
                continue;
            };
            let is_range = LinkCondition::of(condition, |input| input == first, sources)
                .is_some_and(|compared| compared.relation != Relation::Equal);
            let is_local =
                has_keys && branch.inputs.iter().any(|&input| graph.has_all_columns(input, condition));
            if is_range && !is_local && pair.iter().all(|input| branch.inputs.contains(input)) {
                match graph.ranges.iter_mut().find(|(known, _)| *known == pair) {
                    Some((_, ranges)) => ranges.push(condition.clone()),
                    None => graph.ranges.push((pair, vec![condition.clone()])),
                }
            }
        }
        graph
    }

    /// Whether `input` has each column of `condition`, or one that equals it.
    fn has_all_columns(&self, input: usize, condition: &Expr) -> bool {
        condition.column_refs().into_iter().all(|column| {
            let has_column =
                |class: &&Vec<InputExpr>| class.iter().any(|side| side.value.try_as_col() == Some(column));
            let twins = self.classes.iter().filter(has_column).flatten();
            twins
                .map(|side| side.input)
                .chain([self.sources.place(&column.name).input])
                .any(|holder| holder == input)
        })
    }

    /// The edges that must be links. Each comes after that of its parent.
    fn edges_to_link(&mut self, root: Option<usize>) -> Vec<Edge> {
        let mut edges = self.reduce(root);
        while let Some(weakest) = self.weakest_in_a_cycle(&edges) {
            self.ranges.remove(weakest);
            edges = self.reduce(root);
        }
        let mut linked: Vec<Edge> = Vec::new();
        for edge in edges.into_iter().rev() {
            if root.is_some()
                || !self.bounds(edge).0.is_empty()
                || linked.iter().any(|above| above.child == edge.parent)
            {
                linked.push(edge);
            }
        }
        linked
    }

    fn weakest_in_a_cycle(&self, edges: &[Edge]) -> Option<usize> {
        let is_stuck = |&place: &usize| edges.iter().all(|edge| !self.ranges[place].0.contains(&edge.child));
        (0..self.ranges.len())
            .filter(is_stuck)
            .min_by_key(|&place| (self.ranges[place].1.len(), Reverse(place)))
    }

    /// Takes ears off for as long as there are any. A range comes after the keys, so that as little as possible
    /// is left to an approximate bound.
    fn reduce(&self, root: Option<usize>) -> Vec<Edge> {
        let (mut left, mut edges) = (self.branch.inputs.clone(), Vec::new());
        loop {
            let children = left.iter().copied().filter(|&child| Some(child) != root.or(self.branch.pinned));
            let ears = children
                .filter_map(|child| Some(Edge { child, parent: self.parent_of(child, &left, root)? }));
            let cost = |&edge: &Edge| {
                let bounds = self.bounds(edge);
                (bounds.approximate().is_some(), !bounds.0.is_empty(), Reverse(edge.child))
            };
            let Some(ear) = ears.min_by_key(cost) else {
                return edges;
            };
            left.retain(|&input| input != ear.child);
            edges.push(ear);
        }
    }

    /// One of the inputs that are `left` which has all that `child` shares with the others.
    fn parent_of(&self, child: usize, left: &[usize], root: Option<usize>) -> Option<usize> {
        let others = || left.iter().copied().filter(|&other| other != child);
        let keys = self.classes.iter().map(|class| class.iter().map(|side| side.input).collect::<Vec<_>>());
        let groups = keys.chain(self.ranges.iter().map(|(pair, _)| pair.to_vec()));
        let shared: Vec<_> = groups
            .filter(|group| group.contains(&child) && others().any(|other| group.contains(&other)))
            .collect();
        if shared.is_empty() {
            return root;
        }
        others().find(|parent| shared.iter().all(|group| group.contains(parent)))
    }

    fn bounds(&self, Edge { child, parent }: Edge) -> LinkRange {
        let between = self.ranges.iter().filter(|(pair, _)| pair.contains(&child) && pair.contains(&parent));
        let conditions = between.flat_map(|(_, conditions)| conditions);
        let compared = conditions
            .filter_map(|condition| LinkCondition::of(condition, |input| input == child, self.sources));
        LinkRange::among(&compared.collect::<Vec<_>>())
    }

    /// `None` if a link cannot compare the types of one.
    fn equalities(&self, Edge { child, parent }: Edge) -> Option<Vec<LinkCondition>> {
        let equality = |class: &Vec<InputExpr>| {
            let value_in = |input| Some(class.iter().find(|side| side.input == input)?.value.clone());
            Some(value_in(child)?.eq(value_in(parent)?))
        };
        let equalities = self.classes.iter().filter_map(equality);
        equalities
            .map(|equality| LinkCondition::of(&equality, |input| input == child, self.sources))
            .collect()
    }
}
