//! Chooses a core's root, and a few spanning trees: acyclic sets of members that extend a root tuple to all variables.
//!
//! The choices look only at table sizes and key domains. They decide which slot holds which row,
//! so they must not depend on anything that a seed promises to ignore.

use std::cmp::Reverse;

use super::gyo::MemberShape;
use crate::Join;
use crate::costs::order::{MAX_SPANNING_TREES, SIMILAR_ROOT_RATIO};
use crate::join::{VariableSet, members_of};

/// One member in a spanning tree. The first step is the root.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct StepShape {
    pub member: usize,
    pub parent: usize,
    /// `key` variables of the parent, then `fresh` ones, then any that other steps have bound.
    pub order: Vec<usize>,
    pub key: usize,
    pub fresh: usize,
    /// The members outside the spanning tree whose last variable this step binds, each with its
    /// variables in the order in which they are bound.
    pub checks: Vec<(usize, Vec<usize>)>,
}

#[derive(Debug, Clone)]
pub(super) struct SpanningTreeShape {
    pub steps: Vec<StepShape>,
    /// The expected number of slots, if keys were spread evenly.
    pub slots: f64,
}

/// Spanning trees with a common root, the most promising first. Up to `enough` slots are few enough. A core with
/// bags has just the tree of those.
pub(super) fn plan_spanning_trees(core: &[MemberShape], join: &Join, enough: f64) -> Vec<SpanningTreeShape> {
    let planner = Planner { core, join, pivot: None };
    let fixed = core.iter().position(|member| join.is_root(member.atom));
    if let Some(bag) = core.iter().position(|member| join.is_bag(member.atom)) {
        return vec![planner.greedy(fixed.unwrap_or(bag))];
    }
    let by_root: Vec<SpanningTreeShape> = (0..core.len()).map(|root| planner.greedy(root)).collect();
    let tightest = by_root.iter().map(|s| s.slots).fold(f64::INFINITY, f64::min);
    let similar = (0..core.len()).filter(|&root| by_root[root].slots <= tightest * SIMILAR_ROOT_RATIO);
    let cheapest = similar.min_by_key(|&root| planner.layout_cost(&by_root[root])).unwrap_or(0);
    let stays_unsorted =
        |&root: &usize| join.unsorted_atom() == Some(core[root].atom) && by_root[root].slots <= enough;
    let all = plan_spanning_trees_from(
        fixed.or((0..core.len()).find(stays_unsorted)).unwrap_or(cheapest),
        None,
        core,
        join,
    );
    let (costly, others): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|tree| tree.rereads_old_rows(core, join));
    if others.is_empty() { costly } else { others }
}

/// Spanning trees with this `root`. The members that have the root's `pivot` variable are entered by
/// it wherever they can be.
pub(super) fn plan_spanning_trees_from(
    root: usize,
    pivot: Option<usize>,
    core: &[MemberShape],
    join: &Join,
) -> Vec<SpanningTreeShape> {
    let planner = Planner { core, join, pivot };
    let mut chosen = vec![planner.greedy(root)];
    planner.add(root, &[Growth::FromAnchor, Growth::BreadthFirst], &mut chosen);
    chosen
}

/// Those trees, and then others that grow depth first. A cycle that is entered at a hub has far fewer slots in one of those, which
/// leaves the hub by one edge and not by two.
pub(super) fn plan_more_spanning_trees_from(
    root: usize,
    pivot: Option<usize>,
    core: &[MemberShape],
    join: &Join,
) -> Vec<SpanningTreeShape> {
    let mut chosen = plan_spanning_trees_from(root, pivot, core, join);
    if join.is_tightened() && !join.is_clique() {
        Planner { core, join, pivot }.add(
            root,
            &[Growth::DepthFirst, Growth::DepthFirstAtAnchor],
            &mut chosen,
        );
    }
    chosen
}

impl SpanningTreeShape {
    /// Whether, in a delta join, new rows are below old ones, whose sizes must then all be worked out again.
    fn rereads_old_rows(&self, core: &[MemberShape], join: &Join) -> bool {
        let is_old = |step: &StepShape| join.is_old(core[step.member].atom);
        self.steps.iter().any(|step| !is_old(step) && is_old(&self.steps[step.parent]))
    }

    /// What decides the size of a block: each member, with its key and its parent.
    fn edges(&self) -> Vec<(usize, &[usize], usize)> {
        let parent = |step: &StepShape| self.steps[step.parent].member;
        let edges = self.steps.iter().map(|s| (s.member, &s.order[..s.key], parent(s)));
        let mut edges: Vec<_> = edges.collect();
        edges.sort_unstable();
        edges
    }
}

struct Planner<'a> {
    core: &'a [MemberShape],
    join: &'a Join,
    pivot: Option<usize>,
}

/// Which member a spanning tree takes next. Branches that start at one variable of the root, the *anchor*, win ties.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Growth {
    /// That of the least fan-out, and then the nearest to the root.
    BreadthFirst,
    /// The same, but branches that start at the anchor win outright.
    FromAnchor,
    /// One that closes a cycle, and then the farthest from the root.
    DepthFirst,
    /// Depth first in the branches that start at the anchor, and breadth first in the others.
    DepthFirstAtAnchor,
}

/// A way to add a member to a spanning tree.
struct Extension {
    member: usize,
    parent: usize,
    key: VariableSet,
    fanout: f64,
    depth: usize,
    anchored: bool,
    closes: usize,
}

impl Planner<'_> {
    fn rows(&self, member: usize) -> u32 {
        self.join.atoms()[self.core[member].atom].table.rows()
    }

    /// The expected tuples of `member` for one value of `key`.
    fn fanout(&self, member: usize, key: VariableSet) -> f64 {
        let atom = &self.join.atoms()[self.core[member].atom];
        let domain = |variable| f64::from(atom.table.domain(atom.column_of(variable)).max(1));
        let keys: f64 = members_of(key).map(domain).product();
        (f64::from(self.rows(member)) / keys).max(1.0)
    }

    /// The tuples for which sizes must be worked out: those of steps with children.
    fn layout_cost(&self, tree: &SpanningTreeShape) -> u64 {
        let steps = &tree.steps;
        let inner = (0..steps.len()).filter(|&s| steps.iter().any(|child| child.parent == s));
        inner.map(|s| u64::from(self.rows(steps[s].member))).sum()
    }

    fn greedy(&self, root: usize) -> SpanningTreeShape {
        self.grow(root, self.core[root].variables.trailing_zeros() as usize, Growth::BreadthFirst)
    }

    /// Adds the tree of each of the `growths` and each anchor to those that are `chosen`, if it is new.
    fn add(&self, root: usize, growths: &[Growth], chosen: &mut Vec<SpanningTreeShape>) {
        for &growth in growths {
            for anchor in members_of(self.core[root].variables) {
                let tree = self.grow(root, anchor, growth);
                if chosen.len() < MAX_SPANNING_TREES && chosen.iter().all(|s| s.edges() != tree.edges()) {
                    chosen.push(tree);
                }
            }
        }
    }

    /// Grows a spanning tree greedily.
    fn grow(&self, root: usize, anchor: usize, growth: Growth) -> SpanningTreeShape {
        let mut bound: Vec<usize> = members_of(self.core[root].variables).collect();
        // Any order that keeps strata together serves for the root. The table's own is the one most likely to be
        // sorted.
        let atom = &self.join.atoms()[self.core[root].atom];
        let is_first =
            |variable| self.pivot == Some(variable) || self.join.strata_variables().contains(&variable);
        bound.sort_by_key(|&variable| (!is_first(variable), atom.column_of(variable)));
        let mut steps = vec![StepShape {
            member: root,
            parent: 0,
            order: bound.clone(),
            key: 0,
            fresh: bound.len(),
            checks: Vec::new(),
        }];
        let mut taken: Vec<Extension> = Vec::new();
        let mut open: Vec<usize> = (0..self.core.len()).filter(|&m| m != root).collect();
        let mut known = self.core[root].variables;
        loop {
            let extend = |&member: &usize| self.extension(member, root, &taken, anchor, known, &open);
            let rank = |e: &Extension| {
                let ties = (usize::MAX - e.closes, e.depth, !e.anchored);
                let has_pivot = self.pivot.is_some_and(|pivot| e.key >> pivot & 1 == 1);
                // The bags that share the most come first, which makes their tree a join tree.
                let as_bag =
                    if self.join.is_bag(self.core[e.member].atom) { e.key.count_zeros() } else { u32::MAX };
                let (closes_first, depth, anchor_first) = match growth {
                    Growth::BreadthFirst => (false, 0, false),
                    Growth::FromAnchor => (false, 0, true),
                    Growth::DepthFirstAtAnchor if !e.anchored => (true, 0, true),
                    Growth::DepthFirst | Growth::DepthFirstAtAnchor => (true, e.depth, true),
                };
                let by_growth = (closes_first && e.closes == 0, Reverse(depth), anchor_first && !e.anchored);
                (as_bag, !has_pivot, by_growth, e.fanout.to_bits(), ties)
            };
            let Some(best) = open.iter().filter_map(extend).min_by_key(rank) else {
                break;
            };
            let variables = self.core[best.member].variables;
            let (fresh, stale) = (variables & !known, variables & known & !best.key);
            known |= fresh;
            bound.extend(members_of(fresh));
            let in_order = |set: VariableSet| bound.iter().copied().filter(move |v| set >> v & 1 == 1);
            open.retain(|&member| member != best.member);
            let closed = open.extract_if(.., |&mut m| self.core[m].variables & !known == 0);
            steps.push(StepShape {
                member: best.member,
                parent: best.parent,
                order: [best.key, fresh, stale].into_iter().flat_map(in_order).collect(),
                key: best.key.count_ones() as usize,
                fresh: fresh.count_ones() as usize,
                checks: closed.map(|m| (m, in_order(self.core[m].variables).collect())).collect(),
            });
            taken.push(best);
        }
        let fanout: f64 = taken.iter().map(|extension| extension.fanout).product();
        let slots = f64::from(self.rows(root)) * fanout;
        SpanningTreeShape { steps, slots }
    }

    /// Attaches `member` to the first step with which it shares the most, if it shares anything.
    fn extension(
        &self,
        member: usize,
        root: usize,
        taken: &[Extension],
        anchor: usize,
        known: VariableSet,
        open: &[usize],
    ) -> Option<Extension> {
        let variables = self.core[member].variables;
        let members = std::iter::once(root).chain(taken.iter().map(|e| e.member));
        let keys = members.map(|m| self.core[m].variables & variables).enumerate();
        let (parent, key) = keys.filter(|&(_, key)| key != 0).min_by_key(|(_, key)| key.count_zeros())?;
        let above = parent.checked_sub(1).map(|place| &taken[place]);
        let closes = |&&other: &&usize| self.core[other].variables & !(known | variables) == 0;
        Some(Extension {
            member,
            parent,
            key,
            fanout: self.fanout(member, key),
            depth: above.map_or(1, |above| above.depth + 1),
            anchored: above.map_or(key >> anchor & 1 == 1, |above| above.anchored),
            closes: open.iter().filter(closes).count(),
        })
    }
}
