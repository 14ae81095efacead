//! The RRATree: prefix range filters, their bounds, `divide` and `children`.
//!
//! A prefix range filter fixes the first few variables and gives the next a range. In indexes that
//! are sorted in the order of the variables, it selects one range of tuples from each relation, and
//! those ranges are all that is stored of it.

use std::ops::Range;
use std::sync::Arc;

use super::bounds::{Bounds, Builder, Relation, Term};
use super::multi_head::{Head, multi_head_search};
use crate::join::Outputs;
use crate::support::Word;
use crate::{Error, Index, Join, Pick, Result, Rows, Workers};

/// Bounds are products of floats, with a relative error below 2^-43. Each is raised by this much
/// for every division that could still come below it. So none falls short of its rows, and each
/// parent's margin exceeds its children's by more than all their errors.
const MARGIN: f64 = 1.0 / (1u64 << 40) as f64;
/// More divisions than any path has: each halves a bound below 2^126 or fixes one of 128 variables.
const DIVISIONS: u16 = 512;

/// A node, without its ranges.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Node {
    /// The paper's `upp`.
    pub bound: u128,
    /// The number of fixed variables.
    pub fixed: u8,
    divisions_left: u16,
}

/// A list of nodes with their ranges.
#[derive(Debug, Default)]
pub(super) struct Filters {
    pub nodes: Vec<Node>,
    /// One for each relation of each node.
    pub ranges: Vec<Range<u32>>,
}

impl Filters {
    pub(super) fn truncate(&mut self, len: usize, width: usize) {
        self.nodes.truncate(len);
        self.ranges.truncate(len * width);
    }

    pub(super) fn push(&mut self, node: Node, ranges: &[Range<u32>]) {
        self.nodes.push(node);
        self.ranges.extend_from_slice(ranges);
    }
}

/// What is needed to divide on one variable.
#[derive(Debug)]
struct Split {
    /// The relations that have the variable, and its column in each.
    heads: Vec<(usize, usize)>,
    /// Each term's factors on other relations, and those on heads, by the head's number.
    terms: Vec<(Term, Term)>,
    /// Whether the terms are just the sizes of the heads, one each.
    by_size: bool,
}

#[derive(Debug)]
pub(crate) struct RraTree {
    relations: Vec<Relation>,
    splits: Vec<Split>,
    pub(super) root: Filters,
    pub(super) outputs: Outputs,
}

/// Room for the divisions of one thread.
#[derive(Default)]
pub(super) struct Scratch<'a> {
    heads: Vec<Head<'a>>,
    /// By term: the product of the factors that a division leaves alone.
    constants: Vec<f64>,
    /// The middle and right parts that wait for their turn.
    waiting: Filters,
    ranges: Vec<Range<u32>>,
}

impl RraTree {
    pub(crate) fn new(join: &Join, bounds: Bounds, workers: &Workers) -> Result<Self> {
        let mut builder = Builder::new(join, workers)?;
        let is_empty = builder.relations.iter().any(|relation| relation.index.len() == 0);
        let terms = if is_empty { Vec::new() } else { builder.terms(bounds)? };
        let relations = builder.relations;
        let split = |(variable, terms): (&usize, Vec<Term>)| {
            let column = |(number, relation): (usize, &Relation)| {
                Some((number, relation.variables.iter().position(|v| v == variable)?))
            };
            let heads: Vec<_> = relations.iter().enumerate().filter_map(column).collect();
            let separate = |term: Term| {
                let (mut still, mut moving) = (Term::new(), Term::new());
                for (relation, factor) in term {
                    match heads.iter().position(|head| head.0 == relation) {
                        Some(head) => moving.push((head, factor)),
                        None => still.push((relation, factor)),
                    }
                }
                (still, moving)
            };
            let terms: Vec<_> = terms.into_iter().map(separate).collect();
            let is_size = |(head, (still, moving)): (usize, &(Term, Term))| {
                still.is_empty()
                    && matches!(&moving[..], [(place, factor)] if *place == head && factor.is_size())
            };
            let by_size = terms.len() == heads.len() && terms.iter().enumerate().all(is_size);
            Split { heads, terms, by_size }
        };
        let splits = builder.skeleton.order.iter().zip(terms).map(split).collect();
        let mut tree = Self { relations, splits, root: Filters::default(), outputs: Outputs::of(join) };
        let ranges: Vec<_> = tree.relations.iter().map(|relation| 0..relation.index.len()).collect();
        let root = tree.node(0, DIVISIONS, &ranges);
        if root.bound >= u128::SLOT_LIMIT {
            return Err(Error::TooManySlots);
        }
        tree.root.push(root, &ranges);
        Ok(tree)
    }

    pub(crate) fn slots(&self) -> u128 {
        self.root.nodes[0].bound
    }

    pub(crate) fn primaries(&self) -> Vec<Option<Arc<Index>>> {
        self.atoms().iter().map(|atom| Some(Arc::clone(&atom.index))).collect()
    }

    fn atoms(&self) -> &[Relation] {
        &self.relations[..self.outputs.needs_rows.len()]
    }

    /// The number of ranges in a filter.
    pub(super) fn width(&self) -> usize {
        self.relations.len()
    }

    /// A fully fixed filter has a slot for each of its rows.
    pub(super) fn is_fixed(&self, node: Node) -> bool {
        usize::from(node.fixed) == self.splits.len()
    }

    pub(super) fn is_leaf(&self, node: Node) -> bool {
        node.bound <= 1 || self.is_fixed(node)
    }

    /// The node for a filter, with its bound.
    #[inline]
    fn node(&self, fixed: u8, divisions_left: u16, ranges: &[Range<u32>]) -> Node {
        let bound = match self.splits.get(usize::from(fixed)) {
            _ if ranges.iter().any(Range::is_empty) => 0,
            Some(split) if split.by_size => {
                split.heads.iter().map(|head| ranges[head.0].len() as u128).min().unwrap_or(0)
            }
            Some(split) => {
                let value = |(still, moving): &(Term, Term)| {
                    product(still, |r| ranges[r].clone())
                        * product(moving, |h| ranges[split.heads[h].0].clone())
                };
                let least =
                    split.terms.iter().map(value).fold(f64::INFINITY, f64::min) * margin(divisions_left);
                if least < 1e18 { (least as i64) as u128 } else { least as u128 }
            }
            None => {
                let weights =
                    self.atoms().iter().zip(ranges).map(|(atom, tuples)| atom.index.run(tuples.start).len());
                weights.fold(1u128, |rows, weight| rows.saturating_mul(weight as u128))
            }
        };
        Node { bound, fixed, divisions_left }
    }

    /// Divides a filter at the largest code that leaves at most half of its bound on the left.
    /// Appends the left part to `left`, and the right and then the middle part to `scratch.waiting`.
    /// `scratch.ranges` holds the filter's ranges.
    fn divide<'a>(&'a self, node: Node, scratch: &mut Scratch<'a>, left: &mut Filters) {
        let Scratch { heads, constants, waiting, ranges } = scratch;
        let (split, divisions_left) =
            (&self.splits[usize::from(node.fixed)], node.divisions_left.saturating_sub(1));
        heads.clear();
        heads.extend(split.heads.iter().map(|&(relation, column)| {
            let Range { start, end } = ranges[relation];
            Head::new(&self.relations[relation].index.column(column)[start as usize..end as usize])
        }));
        let point = if split.by_size {
            let half = (node.bound / 2) as usize;
            multi_head_search(heads, |heads| heads.iter().fold(false, |any, head| any | (head.taken <= half)))
        } else {
            constants.clear();
            constants.extend(split.terms.iter().map(|(still, _)| product(still, |r| ranges[r].clone())));

            // The left part's bound is at most half exactly if its value before rounding is below this.
            let half = u64::try_from(node.bound / 2).map_or_else(|_| (node.bound / 2).float(), Word::float);
            let (ceiling, margin) = ((half + 1.0).max(half.next_up()), margin(divisions_left));
            multi_head_search(heads, |heads| {
                let range = |head: usize| {
                    let start = ranges[split.heads[head].0].start;
                    start..start + heads[head].taken as u32
                };
                let fits = |((_, moving), constant): (&(Term, Term), &f64)| {
                    constant * product(moving, range) * margin < ceiling
                };
                heads.iter().any(|head| head.taken == 0)
                    || split.terms.iter().zip(&*constants).fold(false, |any, term| any | fits(term))
            })
        };

        let first = waiting.ranges.len();
        waiting.ranges.extend_from_slice(ranges);
        waiting.ranges.extend_from_slice(ranges);
        let (right, middle) = waiting.ranges[first..].split_at_mut(ranges.len());
        for (head, &(relation, _)) in heads.iter().zip(&split.heads) {
            let Range { start, end } = ranges[relation];
            let equal = point.map_or(head.taken..head.taken, |point| head.run_of(point));
            let equal = start + equal.start as u32..start + equal.end as u32;
            (ranges[relation], right[relation]) = (start..equal.start, equal.end..end);
            middle[relation] = equal;
        }
        waiting.nodes.push(self.node(node.fixed, divisions_left, right));
        waiting.nodes.push(self.node(node.fixed + 1, divisions_left, middle));
        let node = self.node(node.fixed, divisions_left, ranges);
        if node.bound > 0 {
            left.push(node, ranges);
        }
    }

    /// Appends the children of a node that is not a leaf: the left part, the children of the
    /// middle part, and the right part. None has a bound of zero.
    pub(super) fn children<'a>(
        &'a self,
        node: Node,
        ranges: &[Range<u32>],
        scratch: &mut Scratch<'a>,
        children: &mut Filters,
    ) {
        let mut middle = node;
        ranges.clone_into(&mut scratch.ranges);
        while !self.is_leaf(middle) {
            self.divide(middle, scratch, children);
            middle = self.take_waiting(scratch);
        }
        loop {
            if middle.bound > 0 {
                children.push(middle, &scratch.ranges);
            }
            if scratch.waiting.nodes.is_empty() {
                return;
            }
            middle = self.take_waiting(scratch);
        }
    }

    /// Moves the last waiting filter's ranges to `scratch.ranges`.
    fn take_waiting(&self, scratch: &mut Scratch<'_>) -> Node {
        let rest = scratch.waiting.nodes.len() - 1;
        let node = scratch.waiting.nodes[rest];
        scratch.waiting.ranges[rest * self.width()..].clone_into(&mut scratch.ranges);
        scratch.waiting.truncate(rest, self.width());
        node
    }

    /// The tuples of a leaf's rows, if it has any. Under a bound of 1, at most one code of each
    /// variable can have a bound above 0, and dividing finds it.
    pub(super) fn resolve<'a, 's>(
        &'a self,
        mut leaf: Node,
        ranges: &[Range<u32>],
        scratch: &'s mut Scratch<'a>,
    ) -> Option<&'s [Range<u32>]> {
        ranges.clone_into(&mut scratch.ranges);
        while leaf.bound > 0 && !self.is_fixed(leaf) {
            self.divide(leaf, scratch, &mut Filters::default());
            leaf = self.take_waiting(scratch);
            scratch.waiting.truncate(0, 0);
        }
        (leaf.bound > 0).then_some(&scratch.ranges)
    }

    /// Appends the row at `offset` among those of a fully fixed filter.
    pub(super) fn emit(&self, tuples: &[Range<u32>], mut offset: u128, rows: &mut Rows) {
        for (number, (atom, tuple)) in self.atoms().iter().zip(tuples).enumerate() {
            for (column, &variable) in atom.variables.iter().enumerate() {
                if rows.codes[variable].len() == rows.len {
                    rows.codes[variable].push(atom.index.column(column)[tuple.start as usize]);
                }
            }
            let mut copy = 0;
            if offset > 0 {
                let copies = atom.index.run(tuple.start).len() as u128;
                (copy, offset) = ((offset % copies) as u32, offset / copies);
            }
            if self.outputs.needs_rows[number] {
                rows.picks[number].push(Pick { tuple: tuple.start, copy });
            }
        }
        rows.len += 1;
    }
}

#[inline]
fn product(term: &Term, range: impl Fn(usize) -> Range<u32>) -> f64 {
    term.iter().map(|(place, factor)| factor.of(range(*place))).product()
}

#[inline]
fn margin(divisions_left: u16) -> f64 {
    1.0 + MARGIN * f64::from(divisions_left + 1)
}
