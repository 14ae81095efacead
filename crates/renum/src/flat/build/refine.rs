//! Looks for better slots for a cyclic component whose first ones are nearly all empty.
//!
//! A tightened join first tries further spanning trees. Then come the same root after a semi-join reduction, a
//! partition for each variable of a clique (a heavy and light split by degree), and the other roots, and the cheapest layout is
//! kept. Each attempt costs about as much as the first layout, so it stops once the component is cheap to draw from. All of that
//! depends on the data alone: the pilot samples have a seed of their own. A stratified join keeps its root and all tuples of it.

use std::mem::replace;

use rand::prelude::*;

use super::builder::{Builder, Core};
use super::gyo::{MemberShape, clique};
use super::product::Product;
use super::semi_join::{Pivot, SemiJoinReducer};
use super::spanning_tree::{SpanningTreeShape, plan_more_spanning_trees_from, plan_spanning_trees_from};
use crate::costs::order::{
    DENSITY_PILOT_SLOTS, MIN_SPANNING_TREE_GAIN, RELAYOUT_ROW_NS, SPANNING_TREE_PILOT_SLOTS,
    SPARSE_SLOTS_PER_ROW, TYPICAL_SAMPLE_ROWS, versioned_probe_ns,
};
use crate::flat::layout::{Component, DegreePartition, SpanningTree};
use crate::flat::sweep::WalkEstimate;
use crate::join::{Outputs, members_of};
use crate::support::Word;
use crate::{Error, Refinement, Result};

/// A root, and the pivot of its partition.
type Start = (usize, Option<Pivot>);

impl<W: Word> Builder<'_, W> {
    /// The `component` with the cheapest slots that were found. One with few `enough` slots is left as it is.
    pub(super) fn refined(
        &mut self,
        mut component: Component<W>,
        shapes: &[MemberShape],
        enough: f64,
    ) -> Result<Component<W>> {
        if !component.is_cyclic() {
            return Ok(component);
        }
        let is_stratified = shapes.iter().any(|shape| self.join.has_strata(shape.atom));
        let outcome = match self.join.refinement() {
            Refinement::Cheapest if component.slots.float() > enough && self.is_sparse(&component) => {
                self.add_trees(&mut component, shapes).and_then(|has_shrunk| {
                    let is_done = is_stratified || (has_shrunk && !self.is_sparse(&component));
                    if is_done { Ok(()) } else { self.refine(&mut component, shapes) }
                })
            }
            Refinement::Attempt(_) if is_stratified => self.add_trees(&mut component, shapes).map(drop),
            Refinement::Attempt(number) => self.force(number, &mut component, shapes),
            _ => return Ok(component),
        };
        self.forget();
        match outcome {
            // A seed's order must not depend on the memory.
            Err(Error::OutOfMemory { .. }) if !self.join.is_repeatable() => Ok(component),
            outcome => outcome.map(|()| component),
        }
    }

    /// Tries further spanning trees, from a root that touches as many cycles as can be. Tells whether that saves slots.
    fn add_trees(&mut self, component: &mut Component<W>, shapes: &[MemberShape]) -> Result<bool> {
        if !self.join.is_tightened() {
            return Ok(false);
        }
        let mut root = component.partitions[0].root().member;
        let neighbours = |member: usize| {
            shapes.iter().filter(|other| other.variables & shapes[member].variables != 0).count()
        };
        if !self.join.is_root(shapes[root].atom) {
            root =
                (0..shapes.len()).max_by_key(|&member| (neighbours(member), member == root)).unwrap_or(root);
        }
        let plans = plan_more_spanning_trees_from(root, None, shapes, self.join);
        if plans.len() == plan_spanning_trees_from(root, None, shapes, self.join).len() {
            return Ok(false);
        }
        let ears = component.members.iter().map(|member| &member.ears[..]).collect();
        let partition = match self.best_of(&mut Core { shapes, ears, reducer: None }, &plans) {
            Err(Error::TooManySlots) => return Ok(false),
            partition => partition?,
        };
        let has_shrunk = partition.slots < component.slots;
        if has_shrunk {
            component.replace_partitions(vec![partition]);
        }
        Ok(has_shrunk)
    }

    fn refine(&mut self, component: &mut Component<W>, shapes: &[MemberShape]) -> Result<()> {
        let rows = |shape: &MemberShape| f64::from(self.join.atoms()[shape.atom].table.rows());
        let price = shapes.iter().map(rows).sum::<f64>() * RELAYOUT_ROW_NS;
        let mut best = self.estimate_cost(component)?;
        if best.cost(best.walk.rows) <= price {
            return Ok(());
        }
        let mut reducer = SemiJoinReducer::new(&component.members, &component.domains, self.workers)?;
        let mut spent = 0.0;
        for starts in self.attempts(component.partitions[0].root().member, reducer.drops_many, shapes) {
            spent += price;
            let partitions = match self.partitions(&starts, component, shapes, &mut reducer) {
                Err(Error::TooManySlots) => continue,
                partitions => partitions?,
            };
            let before = component.replace_partitions(partitions);
            match self.estimate_cost(component) {
                Ok(estimate) if estimate.beats(&best) => best = estimate,
                outcome => {
                    component.replace_partitions(before);
                    outcome?;
                }
            }
            if best.cost(best.walk.rows) <= spent + price || !self.is_sparse(component) {
                break;
            }
        }
        Ok(())
    }

    fn force(&mut self, attempt: usize, component: &mut Component<W>, shapes: &[MemberShape]) -> Result<()> {
        let mut reducer = SemiJoinReducer::new(&component.members, &component.domains, self.workers)?;
        let attempts = self.attempts(component.partitions[0].root().member, reducer.drops_many, shapes);
        let partitions =
            self.partitions(&attempts[attempt % attempts.len()], component, shapes, &mut reducer)?;
        component.replace_partitions(partitions);
        Ok(())
    }

    /// The partitions of each attempt, for a core whose first layout has this `root`.
    fn attempts(&self, root: usize, drops_many: bool, shapes: &[MemberShape]) -> Vec<Vec<Start>> {
        let clique = clique(shapes);
        let start = |variable: usize| {
            let has_pivot_edge = |shape: &MemberShape| {
                shape.variables >> variable & 1 == 1 && (shape.variables & clique).count_ones() > 1
            };
            let candidates = (0..shapes.len()).filter(|&member| has_pivot_edge(&shapes[member]));
            let root =
                candidates.min_by_key(|&member| self.join.atoms()[shapes[member].atom].table.rows())?;
            Some((root, Some(Pivot { variable, clique })))
        };
        let same = drops_many.then(|| vec![(root, None)]);
        let split =
            members_of(clique).map(start).collect::<Option<Vec<_>>>().filter(|starts| starts.len() > 2);
        let others = (0..shapes.len()).filter(|&other| other != root).map(|other| vec![(other, None)]);
        same.into_iter().chain(split).chain(others).collect()
    }

    fn partitions(
        &mut self,
        starts: &[Start],
        component: &Component<W>,
        shapes: &[MemberShape],
        reducer: &mut SemiJoinReducer,
    ) -> Result<Vec<DegreePartition<W>>> {
        let mut partitions = Vec::new();
        for &(root, pivot) in starts {
            let ears = component.members.iter().map(|member| &member.ears[..]).collect();
            let core = &mut Core { shapes, ears, reducer: Some((&mut *reducer, pivot)) };
            let variable = pivot.map(|pivot| pivot.variable);
            partitions
                .push(self.best_of(core, &plan_more_spanning_trees_from(root, variable, shapes, self.join))?);
        }
        if slots_of(&partitions) < W::SLOT_LIMIT { Ok(partitions) } else { Err(Error::TooManySlots) }
    }

    /// A partition in which each root tuple has the best of the spanning trees of some `plans`.
    fn best_of(&mut self, core: &mut Core<'_, W>, plans: &[SpanningTreeShape]) -> Result<DegreePartition<W>> {
        let first = self.tree(core, &plans[0], false)?;
        let all = self.trees(core, first, plans)?;
        let trees = self.useful(all)?;
        let blocks = self.blocks(&trees)?;
        self.partition(trees, blocks)
    }

    /// The first of `trees`, and those that shrink the blocks of evenly spaced slots of it.
    fn useful(&mut self, mut trees: Vec<SpanningTree<W>>) -> Result<Vec<SpanningTree<W>>> {
        let (sizes, _) = self.blocks(&trees[..1])?;
        let len = trees[0].steps[0].node.index.len();
        let (slots, mut kept) = (sizes.before(len), vec![trees.remove(0)]);
        if slots == W::ZERO {
            return Ok(kept);
        }
        let step = slots.float() / f64::from(SPANNING_TREE_PILOT_SLOTS);
        let holder = |place: u32| sizes.holder(0..len, W::of((step * f64::from(place)) as u128));
        // Each root tuple, and the share of its block that is left.
        let mut pilot: Vec<(u32, f64)> =
            (0..SPANNING_TREE_PILOT_SLOTS).map(|place| (holder(place), 1.0)).collect();
        let left = |pilot: &[(u32, f64)]| pilot.iter().map(|&(_, share)| share).sum::<f64>();
        for tree in trees {
            let product = Product::of_step(&tree.steps, 0);
            let shrink = |&(tuple, share): &(u32, f64)| {
                (tuple, share.min(product.of(tuple).float() / sizes.of(tuple).float()))
            };
            let shrunk: Vec<_> = pilot.iter().map(shrink).collect();
            if left(&shrunk) < left(&pilot) * (1.0 - MIN_SPANNING_TREE_GAIN) {
                pilot = shrunk;
                kept.push(tree);
            }
        }
        Ok(kept)
    }

    fn is_sparse(&self, component: &Component<W>) -> bool {
        if component.slots == W::ZERO {
            return false;
        }
        let mut rng = StdRng::seed_from_u64(0);
        let slots: Vec<W> =
            (0..DENSITY_PILOT_SLOTS).map(|_| W::of(rng.random_range(0..component.slots.wide()))).collect();
        component.hits(&slots, &Outputs::of(self.join)) * SPARSE_SLOTS_PER_ROW < DENSITY_PILOT_SLOTS
    }

    fn estimate_cost(&self, component: &Component<W>) -> Result<CostEstimate> {
        let walk = component.estimate_walk(self.join.variables(), self.workers)?;
        Ok(CostEstimate {
            probing: component.slots.float() * versioned_probe_ns(component.probe_steps()),
            walk,
        })
    }
}

impl<W: Word> Component<W> {
    fn replace_partitions(&mut self, partitions: Vec<DegreePartition<W>>) -> Vec<DegreePartition<W>> {
        self.slots = slots_of(&partitions);
        replace(&mut self.partitions, partitions)
    }
}

fn slots_of<W: Word>(partitions: &[DegreePartition<W>]) -> W {
    partitions.iter().fold(W::ZERO, |all, partition| all.plus(partition.slots))
}

/// The nanoseconds that it takes to find all rows of a component, by probing and by a walk.
struct CostEstimate {
    probing: f64,
    walk: WalkEstimate,
}

impl CostEstimate {
    /// The cost of a typical sample, if the component has so many `rows`.
    fn cost(&self, rows: f64) -> f64 {
        self.walk.cost.min(self.probing * TYPICAL_SAMPLE_ROWS / rows.max(TYPICAL_SAMPLE_ROWS))
    }

    fn beats(&self, other: &Self) -> bool {
        let rows = self.walk.rows.max(other.walk.rows);
        self.cost(rows) < other.cost(rows)
    }
}
