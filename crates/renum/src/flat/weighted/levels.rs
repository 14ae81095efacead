//! Lays the choices that lead to a row out as levels, from the last to the first.
//!
//! ```text
//!  for each part:  case --> root --> steps of its skeleton, and checks --> other members --> their rows and ears
//! ```
//!
//! A tuple's mass is its own weight times what it expects of the levels that hang from it, so those are built first.

use std::sync::Arc;

use super::Weights;
use super::level::{Access, After, Chosen, Level, Next, Options, Tuples};
use super::masses::Masses;
use crate::flat::layout::{Case, Ear, Factor, Layout, Member, Node, Part, Skeleton};
use crate::word::Word;
use crate::{Buffer, LinkKind, Result, Workers};

pub(super) struct Levels<W> {
    pub all: Vec<Level<W>>,
    pub first: Next,
    /// That of the whole join.
    pub mass: f64,
}

impl<W: Word> Levels<W> {
    pub(super) fn new(layout: &Layout<W>, weights: &[Weights], workers: &Workers) -> Result<Self> {
        let mut builder = Builder { layout, weights, workers, levels: Vec::new() };
        let (mut first, mut mass) = (None, 0.0);
        if layout.slots > W::ZERO {
            mass = 1.0;
            for part in &layout.parts {
                let root = builder.part(part, first)?;
                mass *= builder.levels[root].expected(&mut Chosen::new(&layout.outputs));
                first = Some(root);
            }
        }
        Ok(Self { all: builder.levels, first, mass })
    }
}

struct Builder<'a, W> {
    layout: &'a Layout<W>,
    weights: &'a [Weights],
    workers: &'a Workers,
    levels: Vec<Level<W>>,
}

/// The levels of one skeleton after its root.
struct Route {
    first: Next,
    /// Those on which the root counts.
    from_root: Vec<usize>,
}

impl<W: Word> Builder<'_, W> {
    fn add(&mut self, options: Options<W>, after: After) -> usize {
        self.levels.push(Level { options, after });
        self.levels.len() - 1
    }

    /// Returns its first level.
    fn part(&mut self, part: &Part<W>, mut next: Next) -> Result<usize> {
        let mut homes = Vec::new();
        for Member { atom, home, ears } in &part.members {
            homes.push(self.below(*atom, home, ears, &mut next)?);
        }
        if let Some(root) = part.root_at_home() {
            let (mut masses, mut after) = (Arc::clone(&homes[root.member]), After::Always(next));
            if part.is_cyclic() {
                let routes = self.routes(part, &part.cases[0], &homes, next)?;
                (masses, after) = self.lightest(&root.node, |tuple, _| masses.of(tuple), &routes)?;
            }
            return Ok(self.root(&root.node, masses, part.members[root.member].atom, after));
        }
        let (mut firsts, mut masses) = (Vec::new(), Vec::new());
        for case in &part.cases {
            let root = case.root();
            let home = self.add(at_home(part, root.member, &homes, Access::Keyed), After::Always(next));
            let routes = self.routes(part, case, &homes, Some(home))?;
            let (own, after) =
                self.lightest(&root.node, |_, chosen| self.expected(&[home], chosen), &routes)?;
            masses.push(own.within(0..root.node.index.len()));
            firsts.push(Some(self.root(&root.node, own, None, after)));
        }
        let len = masses.len() as u32;
        let masses = Masses::new(len, self.workers, |first, own| {
            own.copy_from_slice(&masses[first..first + own.len()]);
        })?;
        Ok(self.add(Options::Cases { len, masses }, After::ByOption(firsts)))
    }

    fn root(&mut self, node: &Node<W>, masses: Arc<Masses>, atom: Option<usize>, after: After) -> usize {
        let fresh = 0..node.variables.len();
        self.add(
            Options::Tuples(Tuples { fresh, node: node.clone(), masses, atom, access: Access::Keyed }),
            after,
        )
    }

    fn routes(
        &mut self,
        part: &Part<W>,
        case: &Case<W>,
        homes: &[Arc<Masses>],
        next: Next,
    ) -> Result<Vec<Route>> {
        case.skeletons.iter().map(|skeleton| self.route(part, skeleton, homes, next)).collect()
    }

    /// The masses of the tuples of `node`. Puts the levels for their rows and their `ears` before `next`.
    fn below(
        &mut self,
        atom: Option<usize>,
        node: &Node<W>,
        ears: &[Ear<W>],
        next: &mut Next,
    ) -> Result<Arc<Masses>> {
        let mut hanging = Vec::new();
        for ear in ears.iter().filter(|ear| ear.gives_rows()) {
            hanging.push(self.ear(ear, *next)?);
            *next = hanging.last().copied();
        }
        if let Some(atom) = atom.filter(|_| node.index.has_repeats()) {
            let copies = Options::Copies { atom, index: Arc::clone(&node.index) };
            *next = Some(self.add(copies, After::Always(*next)));
        }
        let weights = self.weights.iter().find(|weights| Some(weights.atom) == atom);
        self.masses(node, |tuple, chosen| {
            let copies = if atom.is_some() { node.index.run(tuple).len() as f64 } else { 1.0 };
            let weight = weights.map_or(1.0, |own| own.by_code[chosen.codes[own.variable] as usize]);
            copies * weight * self.expected(&hanging, chosen)
        })
    }

    fn ear(&mut self, ear: &Ear<W>, without: Next) -> Result<usize> {
        let (node, mut next) = (ear.node.clone(), without);
        let masses = self.below(Some(ear.atom), &node, &ear.ears, &mut next)?;
        let access = ear.stretches.clone().map_or(Access::Keyed, |stretches| {
            let is_optional = stretches.link.kind == LinkKind::Optional;
            Access::Linked { stretches, absent: if is_optional { self.absent(ear) } else { 0.0 }, without }
        });
        let tuples = Tuples { fresh: 0..node.variables.len(), node, masses, atom: Some(ear.atom), access };
        Ok(self.add(Options::Tuples(tuples), After::Always(next)))
    }

    /// What `ear` and all below it weigh if they are absent.
    fn absent(&self, ear: &Ear<W>) -> f64 {
        let own = self.weights.iter().find(|weights| weights.atom == ear.atom).map_or(1.0, |own| own.absent);
        own * ear.ears.iter().map(|below| self.absent(below)).product::<f64>()
    }

    /// `homes` has the masses of each member.
    fn route(
        &mut self,
        part: &Part<W>,
        skeleton: &Skeleton<W>,
        homes: &[Arc<Masses>],
        mut next: Next,
    ) -> Result<Route> {
        let steps = &skeleton.steps;
        let at_home = |member: usize, access: Access| at_home(part, member, homes, access);
        // By step: the levels on which it counts, and its own.
        let (mut hanging, mut levels) = (vec![Vec::new(); steps.len()], vec![0; steps.len()]);
        for (step, hanging) in steps.iter().zip(&mut hanging).skip(1) {
            next = Some(self.add(at_home(step.member, Access::Keyed), After::Always(next)));
            hanging.extend(next);
        }
        for (number, step) in steps.iter().enumerate().rev() {
            for check in &step.checks {
                let variable = check.node.variables[0];
                let caps = self.caps(&part.members[check.member].home, &homes[check.member], variable)?;
                next = Some(
                    self.add(at_home(check.member, Access::Capped { variable, caps }), After::Always(next)),
                );
                let binder = steps.iter().take_while(|step| !step.node.variables.contains(&variable)).count();
                hanging[binder].extend(next);
            }
            for factor in &step.factors {
                if let Factor::Child(child) = factor {
                    hanging[number].push(levels[*child]);
                }
            }
            if number > 0 {
                let node = step.node.clone();
                let masses = self.masses(&node, |_, chosen| self.expected(&hanging[number], chosen))?;
                let fresh = node.key..node.key + step.fresh;
                let tuples = Tuples { node, fresh, masses, atom: None, access: Access::Keyed };
                levels[number] = self.add(Options::Tuples(tuples), After::Always(next));
                next = Some(levels[number]);
            }
        }
        Ok(Route { first: next, from_root: hanging.swap_remove(0) })
    }

    /// The masses of the tuples of `root`, which have their `own`, and for each the route that makes it least.
    fn lightest(
        &self,
        root: &Node<W>,
        own: impl Fn(u32, &mut Chosen) -> f64 + Sync,
        routes: &[Route],
    ) -> Result<(Arc<Masses>, After)> {
        let mut skeletons = self.workers.buffer::<u8>(root.index.len() as usize)?;
        self.workers.fill(&mut skeletons, |first, skeletons| {
            let mut chosen = Chosen::new(&self.layout.outputs);
            for (tuple, skeleton) in (first as u32..).zip(skeletons).filter(|_| routes.len() > 1) {
                chosen.bind(root, 0..root.variables.len(), tuple);
                // A NaN without a sign is the largest number.
                let masses = routes.iter().map(|route| self.expected(&route.from_root, &mut chosen).abs());
                *skeleton = (0..).zip(masses).min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |least| least.0);
            }
        })?;
        let masses = self.masses(root, |tuple, chosen| {
            own(tuple, chosen)
                * self.expected(&routes[usize::from(skeletons[tuple as usize])].from_root, chosen)
        })?;
        Ok((masses, After::ByTuple { skeletons, firsts: routes.iter().map(|route| route.first).collect() }))
    }

    fn expected(&self, levels: &[usize], chosen: &mut Chosen) -> f64 {
        levels.iter().map(|&level| self.levels[level].expected(chosen)).product()
    }

    /// A tuple that has no slots has no mass, even if its weight is NaN.
    fn masses(&self, node: &Node<W>, mass: impl Fn(u32, &mut Chosen) -> f64 + Sync) -> Result<Arc<Masses>> {
        let masses = Masses::new(node.index.len(), self.workers, |first, masses| {
            let mut chosen = Chosen::new(&self.layout.outputs);
            for (tuple, own) in
                (first as u32..).zip(masses).filter(|&(tuple, _)| node.sizes.of(tuple) > W::ZERO)
            {
                chosen.bind(node, 0..node.variables.len(), tuple);
                *own = mass(tuple, &mut chosen);
            }
        });
        masses.map(Arc::new)
    }

    /// The largest of `masses` for each code of a `variable` of `node`.
    fn caps(&self, node: &Node<W>, masses: &Masses, variable: usize) -> Result<Buffer<f64>> {
        let codes = node.index.column(node.variables.iter().take_while(|&&own| own != variable).count());
        let mut caps = self.workers.buffer::<f64>(codes.iter().max().map_or(0, |&code| code as usize + 1))?;
        for (tuple, &code) in (0..).zip(codes) {
            let cap = &mut caps[code as usize];
            *cap = std::cmp::max_by(*cap, masses.of(tuple).abs(), f64::total_cmp);
        }
        Ok(caps)
    }
}

/// The tuple of a `member` whose variables are all bound. `homes` has the masses of each member.
fn at_home<W: Word>(part: &Part<W>, member: usize, homes: &[Arc<Masses>], access: Access) -> Options<W> {
    let (node, atom) = (part.members[member].home.clone(), part.members[member].atom);
    let fresh = node.key..node.key;
    Options::Tuples(Tuples { node, fresh, masses: Arc::clone(&homes[member]), atom, access })
}
