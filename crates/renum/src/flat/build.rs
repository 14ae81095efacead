//! Computes a [`Layout`]: the weights of ears, the sizes of skeletons, and the root's blocks.

use std::sync::Arc;

use super::layout::{Case, Check, Ear, Factor, Layout, Member, Node, Part, Skeleton, Step};
use super::memo::Identity;
use super::product::Product;
use super::shape::{EarShape, MemberShape, cores};
use super::sieve::{Lead, Sieve};
use super::skeleton::{SkeletonShape, skeletons};
use super::stretch::{Stretches, sort_order};
use crate::rows::Outputs;
use crate::sizes::{BLOCK, Guide, Sizes};
use crate::word::Word;
use crate::{Buffer, Error, Index, Join, Result, Workers};

/// With at most this many slots for each input row, trying them all costs about one read of the
/// inputs, and so would the indexes that further skeletons need.
const SLOTS_PER_ROW: f64 = 2.0;
/// A checked member gets skeleton variants of its own if a weight is this many times its mean.
const HEAVY: f64 = 8.0;

impl<W: Word> Layout<W> {
    /// Fails with [`Error::TooManySlots`] if `W` is too narrow.
    pub(crate) fn new(join: &Join, workers: &Workers) -> Result<Self> {
        let mut builder = Builder { join, workers, loose: None, sole_member: None, held: Vec::new() };
        let mut parts = Vec::new();
        if join.free_atoms().all(|(_, atom)| atom.table.rows() > 0) {
            for core in cores(join) {
                parts.push(builder.part(&core)?);
            }
        }
        let group_columns = join.group_variables().len();
        let mut layout = Self { parts, slots: W::ZERO, outputs: Outputs::of(join), group_columns };
        if layout.parts.len() > 1 && layout.parts.iter().all(|part| part.slots > W::ZERO) {
            layout.list_sparse_parts(workers)?;
        }
        layout.slots = layout.parts.iter().map(Part::radix).reduce(W::times).unwrap_or(W::ZERO);
        if layout.slots >= W::SLOT_LIMIT {
            return Err(Error::TooManySlots);
        }
        Ok(layout)
    }
}

/// The size of each root tuple's block, and the skeleton that makes it that small.
pub(super) type Blocks<W> = (Sizes<W>, Buffer<u8>);

pub(super) struct Builder<'a, W> {
    pub join: &'a Join,
    pub workers: &'a Workers,
    /// The atom that is left unsorted.
    loose: Option<usize>,
    /// The root of the part that is being built, if that has no cycle.
    sole_member: Option<usize>,
    /// What has been computed, so that the join's memo finds it even if no skeleton has kept it.
    held: Vec<Sizes<W>>,
}

/// A core while its skeletons are being built.
pub(super) struct Core<'a, W> {
    pub shapes: &'a [MemberShape],
    /// By member.
    pub ears: Vec<&'a [Ear<W>]>,
    /// What its indexes go through, and the lead of the case that they are for.
    pub sieve: Option<(&'a mut Sieve, Option<Lead>)>,
}

impl<W: Word> Builder<'_, W> {
    fn part(&mut self, shapes: &[MemberShape]) -> Result<Part<W>> {
        let ears = shapes.iter().map(|member| self.ears(&member.ears));
        let ears = ears.collect::<Result<Vec<_>>>()?;
        let core = &mut Core { shapes, ears: ears.iter().map(Vec::as_slice).collect(), sieve: None };
        self.sole_member = (shapes.len() == 1).then(|| shapes[0].atom);
        let rows = |member: &MemberShape| f64::from(self.join.atoms()[member.atom].table.rows());
        let enough = shapes.iter().map(rows).sum::<f64>() * SLOTS_PER_ROW;
        let plans = skeletons(shapes, self.join, enough);

        // A sweep would walk an unsorted root's repeats one by one, which only few slots make cheap.
        let root = &shapes[plans[0].steps[0].member];
        let promising = !root.projected && (shapes.len() == 1 || plans[0].slots <= enough);
        self.loose = self.join.loose_atom().filter(|&atom| promising && atom == root.atom);
        let (mut first, mut blocks) = self.first_skeleton(core, &plans[0], enough)?;
        if blocks.is_none() && self.loose.take().is_some() {
            (first, blocks) = self.first_skeleton(core, &plans[0], enough)?;
        }
        let case = if let Some(blocks) = blocks {
            self.case(vec![first], blocks)?
        } else {
            let skeletons = self.skeletons(core, first, &plans)?;
            let blocks = self.blocks(&skeletons)?;
            self.case(skeletons, blocks)?
        };
        let members = self.members(shapes, ears, &plans[0])?;
        let part = Part {
            members,
            slots: case.slots,
            cases: vec![case],
            domains: self.domains(shapes),
            listed: None,
        };
        self.refined(part, shapes, enough)
    }

    /// The `first` skeleton of some `plans`, those of the others, and their variants.
    pub(super) fn skeletons(
        &mut self,
        core: &mut Core<'_, W>,
        first: Skeleton<W>,
        plans: &[SkeletonShape],
    ) -> Result<Vec<Skeleton<W>>> {
        let mut skeletons = vec![first];
        for plan in &plans[1..] {
            skeletons.push(self.skeleton(core, plan, false)?);
        }
        for (number, plan) in plans.iter().enumerate() {
            if has_heavy_check(&skeletons[number]) {
                skeletons.push(self.skeleton(core, plan, true)?);
            }
        }
        Ok(skeletons)
    }

    pub(super) fn case(
        &self,
        mut skeletons: Vec<Skeleton<W>>,
        (sizes, choices): Blocks<W>,
    ) -> Result<Case<W>> {
        let len = skeletons[0].steps[0].node.index.len();
        for skeleton in &mut skeletons {
            skeleton.steps[0].node.sizes = sizes.clone();
        }
        Ok(Case {
            skeletons,
            choices,
            guide: Guide::new(&sizes, len, self.workers)?,
            slots: sizes.before(len),
        })
    }

    fn domains(&self, shapes: &[MemberShape]) -> Vec<u64> {
        let mut domains = vec![0; self.join.variables()];
        for atom in shapes.iter().map(|shape| &self.join.atoms()[shape.atom]) {
            for (column, &variable) in atom.variables.iter().enumerate() {
                domains[variable] = u64::from(atom.domain(column)).max(domains[variable]);
            }
        }
        domains
    }

    /// The first skeleton, and its blocks if they have few `enough` slots to need no other.
    fn first_skeleton(
        &mut self,
        core: &mut Core<'_, W>,
        plan: &SkeletonShape,
        enough: f64,
    ) -> Result<(Skeleton<W>, Option<Blocks<W>>)> {
        let skeleton = self.skeleton(core, plan, false)?;
        let (acyclic, len) = (core.shapes.len() == 1, skeleton.steps[0].node.index.len());
        let blocks = (acyclic || sampled_slots(&skeleton) <= enough)
            .then(|| self.blocks(std::slice::from_ref(&skeleton)));
        let settled = blocks.transpose()?.filter(|(sizes, _)| acyclic || sizes.before(len).float() <= enough);
        Ok((skeleton, settled))
    }

    /// The members, at home in the indexes that the first skeleton uses.
    fn members(
        &mut self,
        shapes: &[MemberShape],
        ears: Vec<Vec<Ear<W>>>,
        plan: &SkeletonShape,
    ) -> Result<Vec<Member<W>>> {
        let mut orders = vec![&[][..]; shapes.len()];
        for step in &plan.steps {
            orders[step.member] = &step.order;
            for (member, order) in &step.checks {
                orders[*member] = order;
            }
        }
        let mut members = Vec::new();
        for ((shape, ears), order) in shapes.iter().zip(ears).zip(orders) {
            let index = self.index(shape.atom, order)?;
            members.push(Member {
                atom: (!shape.projected).then_some(shape.atom),
                home: self.weighted(index, order, shape.projected, &ears)?,
                ears,
            });
        }
        Ok(members)
    }

    fn ears(&mut self, shapes: &[EarShape]) -> Result<Vec<Ear<W>>> {
        let mut built = Vec::new();
        for &EarShape { atom, key, ref ears, link } in shapes {
            let link = link.map(|place| &self.join.links()[place]);
            let mut order = self.join.atoms()[atom].variables.clone();
            match link {
                Some(link) => order = sort_order(link, &order),
                None => order.sort_by_key(|variable| key >> variable & 1 == 0),
            }
            let ears = self.ears(ears)?;
            let mut node = self.weighted(self.index(atom, &order)?, &order, false, &ears)?;
            node.key = link.map_or(key.count_ones() as usize, |link| link.equalities().count());
            let stretches = link.map(|link| Stretches::new(link, &node, self.workers)).transpose()?;
            built.push(Ear { atom, node, ears, stretches });
        }
        Ok(built)
    }

    fn index(&self, atom: usize, order: &[usize]) -> Result<Arc<Index>> {
        if self.loose == Some(atom) {
            self.join.unsorted(atom, self.workers)
        } else if self.sole_member == Some(atom) {
            self.join.root_index(atom, order, self.workers)
        } else {
            self.join.index(atom, order, self.workers)
        }
    }

    /// An `index` in this `order`, with each tuple's rows times its ears as its size.
    fn weighted(
        &mut self,
        index: Arc<Index>,
        order: &[usize],
        projected: bool,
        ears: &[Ear<W>],
    ) -> Result<Node<W>> {
        let mut node = Node {
            sizes: if projected { Sizes::Ones } else { Sizes::of_rows(&index) },
            index,
            variables: order.to_vec(),
            key: order.len(),
        };
        let mut product = Product::new(&node);
        for ear in ears {
            product.times_ear(ear);
        }
        node.sizes = self.sizes(&product)?;
        Ok(node)
    }

    fn member(&mut self, core: &mut Core<'_, W>, member: usize, order: &[usize]) -> Result<Node<W>> {
        let shape = &core.shapes[member];
        let mut index = self.index(shape.atom, order)?;
        if let Some((sieve, lead)) = &mut core.sieve {
            index = sieve.subset(index, order, *lead, self.workers)?;
        }
        self.weighted(index, order, shape.projected, core.ears[member])
    }

    /// A checked member's weight is capped by its first variable, or by its last if `late`. The
    /// first costs no memory at the leaves. The last keeps one heavy tuple from inflating the
    /// blocks of all root tuples that share its first variable.
    pub(super) fn skeleton(
        &mut self,
        core: &mut Core<'_, W>,
        plan: &SkeletonShape,
        late: bool,
    ) -> Result<Skeleton<W>> {
        let mut steps: Vec<Step<W>> = Vec::new();
        for (number, shape) in plan.steps.iter().enumerate() {
            let mut node = self.member(core, shape.member, &shape.order)?;
            node.key = shape.key;
            let weight = (!node.sizes.are_ones()).then(|| Factor::Weight(node.sizes.clone()));
            if number > 0 {
                steps[shape.parent].factors.push(Factor::Child(number));
            }
            steps.push(Step {
                member: shape.member,
                node,
                fresh: shape.fresh,
                factors: weight.into_iter().collect(),
                checks: Vec::new(),
            });
            for &(member, ref order) in &shape.checks {
                let node = self.member(core, member, order)?;
                if !node.sizes.are_ones() {
                    let column = if late { order.len() - 1 } else { 0 };
                    let (variable, caps) = (order[column], self.caps(&node, column)?);
                    let before = |step: &&Step<W>| !step.node.variables.contains(&variable);
                    let binder = steps.iter().take_while(before).count();
                    steps[binder].factors.push(Factor::Cap { member, variable, caps });
                }
                steps[number].checks.push(Check { member, node });
            }
        }
        for number in (1..steps.len()).rev() {
            steps[number].node.sizes = self.sizes(&Product::of_step(&steps, number))?;
        }
        Ok(Skeleton { steps })
    }

    /// Lets go of what was computed and is in no skeleton.
    pub(super) fn forget(&mut self) {
        self.held.clear();
    }

    fn sizes(&mut self, product: &Product<'_, W>) -> Result<Sizes<W>> {
        if let Some(sizes) = product.unchanged() {
            return Ok(sizes.clone());
        }
        let identity = product.identity();
        if let Some(sizes) = self.join.memo().sizes(&identity) {
            return Ok(sizes);
        }
        let compute = |first: usize, sizes: &mut [W], _: &mut [u8]| product.read(first, sizes);
        let sizes = Sizes::build(product.len(), &mut [], self.workers, &compute)?;
        self.join.memo().insert_sizes(identity, &sizes);
        self.held.push(sizes.clone());
        Ok(sizes)
    }

    /// The largest weight for each code of `column`.
    fn caps(&self, node: &Node<W>, column: usize) -> Result<Arc<Buffer<W>>> {
        let codes = node.index.shared_column(column);
        let mut identity = Identity::default();
        identity.add_source(codes);
        identity.add_sizes(&node.sizes);
        if let Some(caps) = self.join.memo().caps(&identity) {
            return Ok(caps);
        }
        let domain = codes.iter().copied().max().map_or(0, |code| code as usize + 1);
        let mut caps = self.workers.buffer::<W>(domain)?;
        let mut weights = [W::ZERO; BLOCK];
        for (first, codes) in (0..).step_by(BLOCK).zip(codes.chunks(BLOCK)) {
            self.workers.check()?;
            node.sizes.read(first, &mut weights[..codes.len()]);
            for (&code, &weight) in codes.iter().zip(&weights) {
                let cap = &mut caps[code as usize];
                *cap = weight.max(*cap);
            }
        }
        let caps = Arc::new(caps);
        self.join.memo().insert_caps(identity, &caps);
        Ok(caps)
    }

    pub(super) fn blocks(&mut self, skeletons: &[Skeleton<W>]) -> Result<Blocks<W>> {
        let products: Vec<_> = skeletons.iter().map(|s| Product::of_step(&s.steps, 0)).collect();
        if let [product] = &products[..] {
            return Ok((self.sizes(product)?, self.workers.buffer(0)?));
        }
        let len = products[0].len();
        let mut choices = self.workers.buffer(len as usize)?;
        let sizes = Sizes::build(len, &mut choices, self.workers, &|first, sizes, choices| {
            products[0].read(first, sizes);
            let others = &mut [W::ZERO; BLOCK][..sizes.len()];
            for (number, product) in (1..).zip(&products[1..]) {
                product.read(first, others);
                for ((size, choice), &other) in sizes.iter_mut().zip(&mut *choices).zip(&*others) {
                    *choice = std::hint::select_unpredictable(other < *size, number, *choice);
                    *size = other.min(*size);
                }
            }
        })?;
        Ok((sizes, choices))
    }
}

/// The slots that `skeleton` would need alone, judged from evenly spaced root tuples.
fn sampled_slots<W: Word>(skeleton: &Skeleton<W>) -> f64 {
    let product = Product::of_step(&skeleton.steps, 0);
    let step = (product.len() as usize).div_ceil(256).max(1);
    (0..product.len()).step_by(step).map(|tuple| product.of(tuple).float() * step as f64).sum()
}

fn has_heavy_check<W: Word>(skeleton: &Skeleton<W>) -> bool {
    let mean = |member: usize| {
        let mut checks = skeleton.steps.iter().flat_map(|step| &step.checks);
        checks.find(|check| check.member == member).map_or(0.0, |check| {
            let len = check.node.index.len();
            check.node.sizes.before(len).float() / f64::from(len)
        })
    };
    let mut factors = skeleton.steps.iter().flat_map(|step| &step.factors);
    factors.any(|factor| match factor {
        Factor::Cap { member, caps, .. } => {
            let heaviest = caps.iter().copied().max().unwrap_or_default();
            heaviest.float() > HEAVY * mean(*member).max(1.0)
        }
        _ => false,
    })
}
