//! Builds one component of a layout: the weights of ears, the sizes of spanning trees, and the root's blocks.
//!
//! Sizes are summed from the leaves up, as in the counting form of Yannakakis's algorithm. A root tuple's block is as
//! large as the smallest of a few spanning trees makes it. Choosing for each tuple keeps a few hubs from inflating all
//! blocks. Further trees need further indexes, so they are left out when the first gives few slots.

use std::sync::Arc;

use super::gyo::{EarShape, MemberShape};
use super::product::Product;
use super::semi_join::{Pivot, SemiJoinReducer};
use super::spanning_tree::{SpanningTreeShape, plan_spanning_trees};
use crate::costs::order::{FEW_SLOTS_PER_INPUT_ROW, HEAVY_WEIGHT_RATIO, PILOT_ROOT_TUPLES};
use crate::flat::layout::{
    Check, Component, DegreePartition, Ear, Factor, Member, Node, RangeJoin, SpanningTree, Step, sort_order,
};
use crate::index::{BLOCK, GuideTable, Sizes};
use crate::join::CacheKey;
use crate::support::Word;
use crate::{Buffer, Index, Join, Result, Workers};

/// The size of each root tuple's block, and the spanning tree that makes it that small.
pub(super) type Blocks<W> = (Sizes<W>, Buffer<u8>);

pub(super) struct Builder<'a, W> {
    pub join: &'a Join,
    pub workers: &'a Workers,
    /// The atom that is left unsorted.
    unsorted: Option<usize>,
    /// The root of the component that is being built, if that has no cycle.
    sole_member: Option<usize>,
    /// The sizes that have been computed, held so that the join's cache finds them even if no spanning tree has kept
    /// them.
    held: Vec<Sizes<W>>,
}

/// A core while its spanning trees are being built.
pub(super) struct Core<'a, W> {
    pub shapes: &'a [MemberShape],
    /// By member.
    pub ears: Vec<&'a [Ear<W>]>,
    /// The reducer that its indexes go through, and the pivot of the partition that they are for.
    pub reducer: Option<(&'a mut SemiJoinReducer, Option<Pivot>)>,
}

impl<'a, W: Word> Builder<'a, W> {
    pub(super) fn new(join: &'a Join, workers: &'a Workers) -> Self {
        Self { join, workers, unsorted: None, sole_member: None, held: Vec::new() }
    }

    /// The first layout of a component, and the number of slots that is few enough for it to need no other.
    pub(super) fn component(&mut self, shapes: &[MemberShape]) -> Result<(Component<W>, f64)> {
        let ears = shapes.iter().map(|member| self.ears(&member.ears));
        let ears = ears.collect::<Result<Vec<_>>>()?;
        let core = &mut Core { shapes, ears: ears.iter().map(Vec::as_slice).collect(), reducer: None };
        self.sole_member = (shapes.len() == 1).then(|| shapes[0].atom);
        let rows = |member: &MemberShape| f64::from(self.join.atoms()[member.atom].table.rows());
        let enough = shapes.iter().map(rows).sum::<f64>() * FEW_SLOTS_PER_INPUT_ROW;
        let plans = plan_spanning_trees(shapes, self.join, enough);

        // A sweep would walk an unsorted root's repeats one by one, which only few slots make cheap.
        let root = &shapes[plans[0].steps[0].member];
        let promising = !root.projected && (shapes.len() == 1 || plans[0].slots <= enough);
        self.unsorted = self.join.unsorted_atom().filter(|&atom| promising && atom == root.atom);
        let (mut first, mut blocks) = self.first_tree(core, &plans[0], enough)?;
        if blocks.is_none() && self.unsorted.take().is_some() {
            (first, blocks) = self.first_tree(core, &plans[0], enough)?;
        }
        let partition = if let Some(blocks) = blocks {
            self.partition(vec![first], blocks)?
        } else {
            let trees = self.trees(core, first, &plans)?;
            let blocks = self.blocks(&trees)?;
            self.partition(trees, blocks)?
        };
        let members = self.members(shapes, ears, &plans[0])?;
        let component = Component {
            members,
            slots: partition.slots,
            partitions: vec![partition],
            domains: self.domains(shapes),
            listed: None,
        };
        Ok((component, enough))
    }

    /// The `first` spanning tree of some `plans`, those of the others, and their variants.
    pub(super) fn trees(
        &mut self,
        core: &mut Core<'_, W>,
        first: SpanningTree<W>,
        plans: &[SpanningTreeShape],
    ) -> Result<Vec<SpanningTree<W>>> {
        let mut trees = vec![first];
        for plan in &plans[1..] {
            trees.push(self.tree(core, plan, false)?);
        }
        for (number, plan) in plans.iter().enumerate() {
            if has_heavy_check(&trees[number]) {
                trees.push(self.tree(core, plan, true)?);
            }
        }
        Ok(trees)
    }

    pub(super) fn partition(
        &self,
        mut trees: Vec<SpanningTree<W>>,
        (sizes, choices): Blocks<W>,
    ) -> Result<DegreePartition<W>> {
        let len = trees[0].steps[0].node.index.len();
        for tree in &mut trees {
            tree.steps[0].node.sizes = sizes.clone();
        }
        Ok(DegreePartition {
            trees,
            choices,
            guide: GuideTable::new(&sizes, len, self.workers)?,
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

    /// The first spanning tree, and its blocks if they have few `enough` slots to need no other.
    fn first_tree(
        &mut self,
        core: &mut Core<'_, W>,
        plan: &SpanningTreeShape,
        enough: f64,
    ) -> Result<(SpanningTree<W>, Option<Blocks<W>>)> {
        let tree = self.tree(core, plan, false)?;
        let (acyclic, len) = (core.shapes.len() == 1, tree.steps[0].node.index.len());
        let blocks =
            (acyclic || sampled_slots(&tree) <= enough).then(|| self.blocks(std::slice::from_ref(&tree)));
        let few_enough =
            blocks.transpose()?.filter(|(sizes, _)| acyclic || sizes.before(len).float() <= enough);
        Ok((tree, few_enough))
    }

    /// The members, each with the index that the first spanning tree uses as its primary index.
    fn members(
        &mut self,
        shapes: &[MemberShape],
        ears: Vec<Vec<Ear<W>>>,
        plan: &SpanningTreeShape,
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
                primary: self.weighted(index, order, shape.projected, &ears)?,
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
            let range_join = link.map(|link| RangeJoin::new(link, &node, self.workers)).transpose()?;
            built.push(Ear { atom, node, ears, range_join });
        }
        Ok(built)
    }

    fn index(&self, atom: usize, order: &[usize]) -> Result<Arc<Index>> {
        if self.unsorted == Some(atom) {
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
        if let Some((reducer, pivot)) = &mut core.reducer {
            index = reducer.subset(index, order, *pivot, self.workers)?;
        }
        self.weighted(index, order, shape.projected, core.ears[member])
    }

    /// A checked member's weight is capped by its first variable, or by its last if `late`. The
    /// first costs no memory at the leaves. The last keeps one heavy tuple from inflating the
    /// blocks of all root tuples that share its first variable.
    pub(super) fn tree(
        &mut self,
        core: &mut Core<'_, W>,
        plan: &SpanningTreeShape,
        late: bool,
    ) -> Result<SpanningTree<W>> {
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
        Ok(SpanningTree { steps })
    }

    /// Lets go of the sizes that are in no spanning tree.
    pub(super) fn forget(&mut self) {
        self.held.clear();
    }

    fn sizes(&mut self, product: &Product<'_, W>) -> Result<Sizes<W>> {
        if let Some(sizes) = product.unchanged() {
            return Ok(sizes.clone());
        }
        let cache_key = product.cache_key();
        if let Some(sizes) = self.join.sum_cache().sizes(&cache_key) {
            return Ok(sizes);
        }
        let compute = |first: usize, sizes: &mut [W], _: &mut [u8]| product.read(first, sizes);
        let sizes = Sizes::build(product.len(), &mut [], self.workers, &compute)?;
        self.join.sum_cache().insert_sizes(cache_key, &sizes);
        self.held.push(sizes.clone());
        Ok(sizes)
    }

    /// The largest weight for each code of `column`.
    fn caps(&self, node: &Node<W>, column: usize) -> Result<Arc<Buffer<W>>> {
        let codes = node.index.shared_column(column);
        let mut cache_key = CacheKey::default();
        cache_key.add_source(codes);
        cache_key.add_sizes(&node.sizes);
        if let Some(caps) = self.join.sum_cache().caps(&cache_key) {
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
        self.join.sum_cache().insert_caps(cache_key, &caps);
        Ok(caps)
    }

    pub(super) fn blocks(&mut self, trees: &[SpanningTree<W>]) -> Result<Blocks<W>> {
        let products: Vec<_> = trees.iter().map(|s| Product::of_step(&s.steps, 0)).collect();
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

/// The slots that `tree` would need alone, judged from evenly spaced root tuples.
fn sampled_slots<W: Word>(tree: &SpanningTree<W>) -> f64 {
    let product = Product::of_step(&tree.steps, 0);
    let step = (product.len() as usize).div_ceil(PILOT_ROOT_TUPLES).max(1);
    (0..product.len()).step_by(step).map(|tuple| product.of(tuple).float() * step as f64).sum()
}

fn has_heavy_check<W: Word>(tree: &SpanningTree<W>) -> bool {
    let mean = |member: usize| {
        let mut checks = tree.steps.iter().flat_map(|step| &step.checks);
        checks.find(|check| check.member == member).map_or(0.0, |check| {
            let len = check.node.index.len();
            check.node.sizes.before(len).float() / f64::from(len)
        })
    };
    let mut factors = tree.steps.iter().flat_map(|step| &step.factors);
    factors.any(|factor| match factor {
        Factor::Cap { member, caps, .. } => {
            let heaviest = caps.iter().copied().max().unwrap_or_default();
            heaviest.float() > HEAVY_WEIGHT_RATIO * mean(*member).max(1.0)
        }
        _ => false,
    })
}
