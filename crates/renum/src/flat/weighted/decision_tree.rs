//! Lays the choices that lead to a row out as levels, from the last to the first. For each component they are:
//!
//! ```text
//!  partition --> root --> steps of its spanning tree, and checks --> other members --> their rows and ears
//! ```
//!
//! A tuple's mass is its own weight times what it expects of the levels below it, so those are built first.

use std::sync::Arc;

use super::level::{Access, After, Chosen, Level, Next, Options, Tuples};
use super::sum_tree::SumTree;
use super::weights::Weights;
use crate::flat::layout::{Component, DegreePartition, Ear, Factor, Layout, Member, Node, SpanningTree};
use crate::support::Word;
use crate::{Buffer, LinkKind, Result, Workers};

/// The levels of all components, for each term of the weight.
pub(super) struct DecisionTree<W> {
    pub all: Vec<Level<W>>,
    pub first: Next,
    /// The mass of the whole join.
    pub mass: f64,
    /// For each term: the first level of the last component, and the mass of the other components.
    last_components: Vec<(usize, f64)>,
}

impl<W: Word> DecisionTree<W> {
    /// The weight is the sum of some `terms`, each of which is a product.
    pub(super) fn new(layout: &Layout<W>, terms: &[Vec<Weights>], workers: &Workers) -> Result<Self> {
        let mut builder = Builder { layout, weights: &[], workers, levels: Vec::new() };
        let (mut last_components, mut masses) = (Vec::new(), Vec::new());
        for weights in terms.iter().filter(|_| layout.slots > W::ZERO) {
            builder.weights = weights;
            let (mut last, mut mass) = (None, 1.0);
            for component in &layout.components {
                let root = builder.component(component, last.map(|(level, _)| level))?;
                last = Some((root, mass));
                mass *= builder.levels[root].expected(&mut Chosen::new(&layout.outputs));
            }
            last_components.extend(last);
            masses.push(mass);
        }
        let firsts: Vec<Next> = last_components.iter().map(|&(level, _)| Some(level)).collect();
        let first = if firsts.len() > 1 {
            Some(builder.choice(&masses, firsts)?)
        } else {
            firsts.first().copied().flatten()
        };
        Ok(Self { all: builder.levels, first, mass: masses.iter().sum(), last_components })
    }

    /// For each term: the level that chooses the root tuple of the last component, which has one partition, and the mass
    /// of the other components.
    pub(super) fn roots(&self) -> impl Iterator<Item = (usize, f64)> {
        self.last_components.iter().filter_map(|&(first, others)| match self.all[first].options {
            Options::Parts { .. } => Some((self.all[first].next(0)?, others)),
            _ => Some((first, others)),
        })
    }
}

struct Builder<'a, W> {
    layout: &'a Layout<W>,
    weights: &'a [Weights],
    workers: &'a Workers,
    levels: Vec<Level<W>>,
}

/// The levels of one spanning tree after its root.
struct Subtree {
    first: Next,
    /// The levels whose masses are factors of the root's.
    from_root: Vec<usize>,
}

impl<W: Word> Builder<'_, W> {
    fn add(&mut self, options: Options<W>, after: After) -> usize {
        self.levels.push(Level { options, after });
        self.levels.len() - 1
    }

    /// Puts the levels of a component before `next`, and returns the first of them.
    fn component(&mut self, component: &Component<W>, mut next: Next) -> Result<usize> {
        let mut primaries = Vec::new();
        for Member { atom, primary, ears } in &component.members {
            primaries.push(self.below(*atom, primary, ears, &mut next)?);
        }
        if let Some(root) = component.primary_root() {
            let (mut masses, mut after) = (Arc::clone(&primaries[root.member]), After::Always(next));
            if component.is_cyclic() {
                let subtrees = self.subtrees(component, &component.partitions[0], &primaries, next)?;
                (masses, after) = self.lightest(&root.node, |tuple, _| masses.of(tuple), &subtrees)?;
            }
            return Ok(self.root(&root.node, masses, component.members[root.member].atom, after));
        }
        let (mut firsts, mut masses) = (Vec::new(), Vec::new());
        for partition in &component.partitions {
            let root = partition.root();
            let primary =
                self.add(in_primary(component, root.member, &primaries, Access::Keyed), After::Always(next));
            let subtrees = self.subtrees(component, partition, &primaries, Some(primary))?;
            let (root_masses, after) =
                self.lightest(&root.node, |_, chosen| self.expected(&[primary], chosen), &subtrees)?;
            masses.push(root_masses.within(0..root.node.index.len()));
            firsts.push(Some(self.root(&root.node, root_masses, None, after)));
        }
        self.choice(&masses, firsts)
    }

    /// A level that chooses among parts with these `masses`, and goes on at the first level of each.
    fn choice(&mut self, masses: &[f64], firsts: Vec<Next>) -> Result<usize> {
        let len = masses.len() as u32;
        let masses = SumTree::new(len, self.workers, |first, leaves| {
            leaves.copy_from_slice(&masses[first..first + leaves.len()]);
        })?;
        Ok(self.add(Options::Parts { len, masses }, After::ByOption(firsts)))
    }

    fn root(&mut self, node: &Node<W>, masses: Arc<SumTree>, atom: Option<usize>, after: After) -> usize {
        let fresh = 0..node.variables.len();
        self.add(
            Options::Tuples(Tuples { fresh, node: node.clone(), masses, atom, access: Access::Keyed }),
            after,
        )
    }

    fn subtrees(
        &mut self,
        component: &Component<W>,
        partition: &DegreePartition<W>,
        primaries: &[Arc<SumTree>],
        next: Next,
    ) -> Result<Vec<Subtree>> {
        partition.trees.iter().map(|tree| self.subtree(component, tree, primaries, next)).collect()
    }

    /// The masses of the tuples of `node`. Puts the levels for their rows and their `ears` before `next`.
    fn below(
        &mut self,
        atom: Option<usize>,
        node: &Node<W>,
        ears: &[Ear<W>],
        next: &mut Next,
    ) -> Result<Arc<SumTree>> {
        let mut dependents = Vec::new();
        for ear in ears.iter().filter(|ear| ear.gives_rows()) {
            dependents.push(self.ear(ear, *next)?);
            *next = dependents.last().copied();
        }
        if let Some(atom) = atom.filter(|_| node.index.has_repeats()) {
            let copies = Options::Copies { atom, index: Arc::clone(&node.index) };
            *next = Some(self.add(copies, After::Always(*next)));
        }
        let weights = self.weights.iter().find(|weights| Some(weights.atom) == atom);
        self.masses(node, |tuple, chosen| {
            let copies = if atom.is_some() { node.index.run(tuple).len() as f64 } else { 1.0 };
            let weight =
                weights.map_or(1.0, |weights| weights.by_code[chosen.codes[weights.variable] as usize]);
            copies * weight * self.expected(&dependents, chosen)
        })
    }

    fn ear(&mut self, ear: &Ear<W>, without: Next) -> Result<usize> {
        let (node, mut next) = (ear.node.clone(), without);
        let masses = self.below(Some(ear.atom), &node, &ear.ears, &mut next)?;
        let access = ear.range_join.clone().map_or(Access::Keyed, |range_join| {
            let is_optional = range_join.link.kind == LinkKind::Optional;
            Access::Linked { range_join, absent: if is_optional { self.absent(ear) } else { 0.0 }, without }
        });
        let tuples = Tuples { fresh: 0..node.variables.len(), node, masses, atom: Some(ear.atom), access };
        Ok(self.add(Options::Tuples(tuples), After::Always(next)))
    }

    /// What `ear` and all below it weigh if they are absent.
    fn absent(&self, ear: &Ear<W>) -> f64 {
        let weight = self
            .weights
            .iter()
            .find(|weights| weights.atom == ear.atom)
            .map_or(1.0, |weights| weights.absent);
        weight * ear.ears.iter().map(|below| self.absent(below)).product::<f64>()
    }

    /// Puts the levels of a spanning tree before `next`. `primaries` has the masses of each member.
    fn subtree(
        &mut self,
        component: &Component<W>,
        tree: &SpanningTree<W>,
        primaries: &[Arc<SumTree>],
        mut next: Next,
    ) -> Result<Subtree> {
        let steps = &tree.steps;
        let in_primary = |member: usize, access: Access| in_primary(component, member, primaries, access);
        // By step: the levels on which it counts, and its own.
        let (mut dependents, mut levels) = (vec![Vec::new(); steps.len()], vec![0; steps.len()]);
        for (step, dependents) in steps.iter().zip(&mut dependents).skip(1) {
            next = Some(self.add(in_primary(step.member, Access::Keyed), After::Always(next)));
            dependents.extend(next);
        }
        for (number, step) in steps.iter().enumerate().rev() {
            for check in &step.checks {
                let variable = check.node.variables[0];
                let caps =
                    self.caps(&component.members[check.member].primary, &primaries[check.member], variable)?;
                next =
                    Some(self.add(
                        in_primary(check.member, Access::Capped { variable, caps }),
                        After::Always(next),
                    ));
                let binder = steps.iter().take_while(|step| !step.node.variables.contains(&variable)).count();
                dependents[binder].extend(next);
            }
            for factor in &step.factors {
                if let Factor::Child(child) = factor {
                    dependents[number].push(levels[*child]);
                }
            }
            if number > 0 {
                let node = step.node.clone();
                let masses = self.masses(&node, |_, chosen| self.expected(&dependents[number], chosen))?;
                let fresh = node.key..node.key + step.fresh;
                let tuples = Tuples { node, fresh, masses, atom: None, access: Access::Keyed };
                levels[number] = self.add(Options::Tuples(tuples), After::Always(next));
                next = Some(levels[number]);
            }
        }
        Ok(Subtree { first: next, from_root: dependents.swap_remove(0) })
    }

    /// The masses of the tuples of `root`, each its `weight` times the least that one of the `subtrees` expects, and
    /// that choice.
    fn lightest(
        &self,
        root: &Node<W>,
        weight: impl Fn(u32, &mut Chosen) -> f64 + Sync,
        subtrees: &[Subtree],
    ) -> Result<(Arc<SumTree>, After)> {
        let mut trees = self.workers.buffer::<u8>(root.index.len() as usize)?;
        self.workers.fill(&mut trees, |first, trees| {
            let mut chosen = Chosen::new(&self.layout.outputs);
            for (tuple, tree) in (first as u32..).zip(trees).filter(|_| subtrees.len() > 1) {
                chosen.bind(root, 0..root.variables.len(), tuple);
                // A NaN without a sign is the largest number.
                let masses =
                    subtrees.iter().map(|subtree| self.expected(&subtree.from_root, &mut chosen).abs());
                *tree = (0..).zip(masses).min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |least| least.0);
            }
        })?;
        let masses = self.masses(root, |tuple, chosen| {
            weight(tuple, chosen)
                * self.expected(&subtrees[usize::from(trees[tuple as usize])].from_root, chosen)
        })?;
        Ok((masses, After::ByTuple { trees, firsts: subtrees.iter().map(|subtree| subtree.first).collect() }))
    }

    fn expected(&self, levels: &[usize], chosen: &mut Chosen) -> f64 {
        levels.iter().map(|&level| self.levels[level].expected(chosen)).product()
    }

    /// The `mass` of each tuple of `node`. A tuple that has no slots has none, even if its weight is NaN.
    fn masses(&self, node: &Node<W>, mass: impl Fn(u32, &mut Chosen) -> f64 + Sync) -> Result<Arc<SumTree>> {
        let masses = SumTree::new(node.index.len(), self.workers, |first, masses| {
            let mut chosen = Chosen::new(&self.layout.outputs);
            for (tuple, leaf) in
                (first as u32..).zip(masses).filter(|&(tuple, _)| node.sizes.of(tuple) > W::ZERO)
            {
                chosen.bind(node, 0..node.variables.len(), tuple);
                *leaf = mass(tuple, &mut chosen);
            }
        });
        masses.map(Arc::new)
    }

    /// The largest of `masses` for each code of a `variable` of `node`.
    fn caps(&self, node: &Node<W>, masses: &SumTree, variable: usize) -> Result<Buffer<f64>> {
        let codes = node.index.column(node.variables.iter().take_while(|&&other| other != variable).count());
        let mut caps = self.workers.buffer::<f64>(codes.iter().max().map_or(0, |&code| code as usize + 1))?;
        for (tuple, &code) in (0..).zip(codes) {
            let cap = &mut caps[code as usize];
            *cap = std::cmp::max_by(*cap, masses.of(tuple).abs(), f64::total_cmp);
        }
        Ok(caps)
    }
}

/// The tuple of a `member` whose variables are all bound. `primaries` has the masses of each member.
fn in_primary<W: Word>(
    component: &Component<W>,
    member: usize,
    primaries: &[Arc<SumTree>],
    access: Access,
) -> Options<W> {
    let (node, atom) = (component.members[member].primary.clone(), component.members[member].atom);
    let fresh = node.key..node.key;
    Options::Tuples(Tuples { node, fresh, masses: Arc::clone(&primaries[member]), atom, access })
}
