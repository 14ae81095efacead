//! A tree of bags, in which those that have a variable are connected, and every tuple joins with some of all other bags.

use std::collections::VecDeque;
use std::sync::Arc;

use super::constraint::Constraint;
use super::relation::Relation;
use crate::join::{VariableSet, members_of};
use crate::{Result, Workers};

/// It is a forest if the join is a cross product.
#[derive(Clone, Default)]
pub(super) struct BagTree {
    pub bags: Vec<Arc<Relation>>,
    edges: Vec<[usize; 2]>,
    /// The tuples that have been read or made, which is the unit of all costs here.
    pub work: usize,
}

impl BagTree {
    pub(super) fn add(&mut self, bag: Arc<Relation>, parent: Option<usize>) {
        self.edges.extend(parent.map(|parent| [parent, self.bags.len()]));
        self.bags.push(bag);
    }

    pub(super) fn tuples(&self) -> usize {
        self.bags.iter().map(|bag| bag.len()).sum()
    }

    fn neighbours(&self, bag: usize) -> impl Iterator<Item = usize> {
        self.edges.iter().filter(move |ends| ends.contains(&bag)).map(move |ends| ends[0] + ends[1] - bag)
    }

    fn holders(&self, variables: VariableSet) -> impl Iterator<Item = usize> {
        (0..self.bags.len()).filter(move |&bag| variables & !self.bags[bag].variables == 0)
    }

    /// The bags that can be reached from some `starts`, the nearest first, each with the one before it.
    pub(super) fn search(&self, starts: impl Iterator<Item = usize>) -> Vec<(usize, Option<usize>)> {
        let mut reached: Vec<_> = starts.map(|start| (start, None)).collect();
        let mut is_reached = vec![false; self.bags.len()];
        for &(bag, _) in &reached {
            is_reached[bag] = true;
        }
        let mut next = 0;
        while let Some(&(bag, _)) = reached.get(next) {
            let new = self.neighbours(bag).filter(|&other| !std::mem::replace(&mut is_reached[other], true));
            reached.extend(new.map(|other| (other, Some(bag))));
            next += 1;
        }
        reached
    }

    /// The shortest path from a bag that has all variables `from` to one that has all of `to`.
    pub(super) fn path(&self, from: VariableSet, to: VariableSet) -> Option<Vec<usize>> {
        let reached = self.search(self.holders(to));
        let &(first, _) = reached.iter().find(|(bag, _)| from & !self.bags[*bag].variables == 0)?;
        Some(
            std::iter::successors(Some(first), |&bag| reached.iter().find(|step| step.0 == bag)?.1).collect(),
        )
    }

    /// Takes `constraint` in, unless a bag would get more than `most` tuples on the way. Returns whether it did.
    pub(super) fn enforce(
        &mut self,
        constraint: &Constraint,
        most: usize,
        workers: &Workers,
    ) -> Result<bool> {
        let (before, mut together) = (self.bags.clone(), 0);
        for variable in members_of(constraint.variables) {
            if together != 0 && !self.bring_together(together, 1 << variable, most, workers)? {
                self.bags = before;
                return Ok(false);
            }
            together |= 1 << variable;
        }
        let mut shrunk = Vec::new();
        if let Some(bag) = self.holders(together).min_by_key(|&bag| self.bags[bag].len()) {
            self.work += self.bags[bag].len();
            if let Some(filtered) = constraint.applied_to(&self.bags[bag], workers)? {
                self.bags[bag] = Arc::new(filtered);
                shrunk.push(bag);
            }
        }
        self.reduce(shrunk, workers)?;
        self.drop_covered();
        Ok(true)
    }

    /// Carries two sets of variables towards each other until one bag has both. The one that gives the smaller bag moves.
    fn bring_together(
        &mut self,
        a: VariableSet,
        b: VariableSet,
        most: usize,
        workers: &Workers,
    ) -> Result<bool> {
        let Some(path) = self.path(a, b) else { return Ok(false) };
        let (mut path, mut forward, mut backward) = (&path[..], None, None);
        while let (&[first, second, ..], &[.., before_last, last]) = (path, path) {
            let mut extension = |to: usize, from: usize, variables| {
                self.work += self.bags[to].len() + 2 * self.bags[from].len();
                self.bags[to].extended(&self.bags[from], variables, workers)
            };
            // What waits for the other side was made from bags that may have grown since.
            let is_last = path.len() == 2;
            let ahead =
                forward.take().filter(|_| !is_last).map_or_else(|| extension(second, first, a), Ok)?;
            let behind =
                backward.take().filter(|_| !is_last).map_or_else(|| extension(before_last, last, b), Ok)?;
            let (bag, smaller) = if ahead.len <= behind.len {
                (path, backward) = (&path[1..], Some(behind));
                (second, ahead)
            } else {
                (path, forward) = (&path[..path.len() - 1], Some(ahead));
                (before_last, behind)
            };
            if smaller.len > most {
                return Ok(false);
            }
            self.work += smaller.len;
            self.bags[bag] = Arc::new(smaller.made(workers)?);
        }
        Ok(true)
    }

    /// Passes the losses of some `shrunk` bags on by semi-joins.
    pub(super) fn reduce(&mut self, shrunk: Vec<usize>, workers: &Workers) -> Result<()> {
        let mut open: VecDeque<(usize, Option<usize>)> = shrunk.into_iter().map(|bag| (bag, None)).collect();
        while let Some((bag, cause)) = open.pop_front() {
            workers.check()?;
            for other in self.neighbours(bag).filter(|&other| Some(other) != cause).collect::<Vec<_>>() {
                let key = self.bags[bag].variables & self.bags[other].variables;
                self.work += self.bags[bag].len() + self.bags[other].len();
                let known = self.bags[bag].hashes(key).into_iter().collect();
                if let Some(reduced) = self.bags[other].semi_joined(key, &known, workers)? {
                    self.bags[other] = Arc::new(reduced);
                    open.push_back((other, Some(bag)));
                }
            }
        }
        Ok(())
    }

    /// Drops each bag whose variables a neighbour has. It says nothing that the neighbour does not.
    fn drop_covered(&mut self) {
        let covered = |tree: &Self| {
            let mut pairs = tree.edges.iter().flat_map(|&[a, b]| [[a, b], [b, a]]);
            pairs.find(|&[a, b]| tree.bags[a].variables & !tree.bags[b].variables == 0)
        };
        while let Some([bag, neighbour]) = covered(self) {
            let last = self.bags.len() - 1;
            self.bags.swap_remove(bag);
            for end in self.edges.iter_mut().flatten() {
                *end = if *end == bag { neighbour } else { *end };
                *end = if *end == last { bag } else { *end };
            }
            self.edges.retain(|ends| ends[0] != ends[1]);
        }
    }
}
