//! A join with its slots fixed, by one of the two methods.
//!
//! The `flat` method is the usual choice. The tree can win where many cycles have hubs, since `flat` splits only one
//! clique of a component by degree. The *AGM bound* is the most rows that a join of inputs of these sizes can have.

use std::sync::Arc;

use crate::bags::with_bags;
use crate::costs::order::{
    BAGGING_ROW_NS, FEW_BAGGED_ROWS, MIN_TREE_ADVANTAGE, MOST_BAGGED_ROWS, MOST_REFINED_MEMBERS,
};
use crate::flat::{
    FlatOrder, Layout, Union, UnionOrder, WeightedOrder, cores, has_cyclic_component_among_several,
};
use crate::index::unsorted;
use crate::join::Outputs;
use crate::order::Method;
use crate::support::Word;
use crate::tree::{RraTree, TreeOrder, least_agm_bound};
use crate::{
    Bounds, Count, Error, Index, Join, Judge, Lineup, Order, Quota, Result, Rows, StrataDesign, Strategy,
    Tuning, Verdicts, Weights, Workers,
};

/// All that can be computed before the seed is known. Any number of orders can share it.
#[derive(Debug)]
pub struct Sampler {
    slots: Slots,
    primaries: Vec<Option<Arc<Index>>>,
    row_bytes: usize,
    has_bags: bool,
}

#[derive(Debug)]
enum Slots {
    Flat(Arc<Layout<u64>>),
    WideFlat(Arc<Layout<u128>>),
    Tree(Arc<RraTree>),
    Union(Arc<Union>),
}

impl Sampler {
    /// Builds the indexes and the layout of the `flat` method.
    ///
    /// A join that may get bags is laid out without them first, and keeps that layout unless they pay and save slots. A large core
    /// has too many ways to be refined, so its first layout only shows whether it needs them.
    pub fn flat(join: &Join, workers: &Workers) -> Result<Self> {
        let rows: u64 = join.free_atoms().map(|(_, atom)| u64::from(atom.table.rows())).sum();
        let may_get_bags = join.may_get_bags() && rows <= MOST_BAGGED_ROWS;
        let is_large = may_get_bags && cores(join).iter().any(|core| core.len() > MOST_REFINED_MEMBERS);
        if !may_get_bags || (rows > FEW_BAGGED_ROWS && !is_large) {
            return Self::laid_out(join, true, workers);
        }
        let price = rows as f64 * BAGGING_ROW_NS;
        let first = match Self::laid_out(join, !is_large, workers) {
            Ok(first) if !first.is_worth_bags(join, price, workers)? => return Ok(first),
            Ok(first) => Some(first).filter(|_| !is_large),
            Err(Error::TooManySlots) => None,
            Err(error) => return Err(error),
        };
        match (with_bags(join, workers).and_then(|bagged| Self::laid_out(&bagged, true, workers)), first) {
            (Ok(bagged), Some(first)) if first.bound() < bagged.bound() => Ok(first),
            (Err(Error::TooManySlots), Some(first)) => Ok(first),
            // A seed's order must not depend on the memory.
            (Err(Error::OutOfMemory { .. }), first) if !join.is_repeatable() => {
                first.map_or_else(|| Self::laid_out(join, true, workers), Ok)
            }
            (bagged, _) => bagged,
        }
    }

    fn laid_out(join: &Join, refines: bool, workers: &Workers) -> Result<Self> {
        let (primaries, slots) = match Layout::assembled(join, refines, workers) {
            Ok(layout) => (layout.primaries(), Slots::Flat(Arc::new(layout))),
            Err(Error::TooManySlots) => {
                let layout = Layout::assembled(join, refines, workers)?;
                (layout.primaries(), Slots::WideFlat(Arc::new(layout)))
            }
            Err(error) => return Err(error),
        };
        Ok(Self { slots, primaries, row_bytes: Outputs::of(join).row_bytes(), has_bags: join.has_bags() })
    }

    fn is_worth_bags(&self, join: &Join, price: f64, workers: &Workers) -> Result<bool> {
        match &self.slots {
            Slots::Flat(layout) => layout.is_worth_bags(join, price, workers),
            Slots::WideFlat(layout) => layout.is_worth_bags(join, price, workers),
            Slots::Tree(_) | Slots::Union(_) => Ok(false),
        }
    }

    /// Whether its slots lie on parts of the join that were computed whole, as [`Join::tightened`] allows.
    pub fn has_bags(&self) -> bool {
        self.has_bags
    }

    /// Builds the indexes and the bounds of the `tree` method, for a join that has no links.
    pub fn tree(join: &Join, bounds: Bounds, workers: &Workers) -> Result<Self> {
        // The tree would find out that one component is empty anew for each row of the others.
        if has_cyclic_component_among_several(join) {
            match Self::flat(join, workers) {
                Ok(flat) if flat.bound() == 0 => return Ok(flat),
                Ok(_) | Err(Error::TooManySlots) => {}
                Err(error) => return Err(error),
            }
        }
        Self::only_tree(join, bounds, workers)
    }

    fn only_tree(join: &Join, bounds: Bounds, workers: &Workers) -> Result<Self> {
        let tree = RraTree::new(join, bounds, workers)?;
        Ok(Self {
            primaries: tree.primaries(),
            row_bytes: Outputs::of(join).row_bytes(),
            slots: Slots::Tree(Arc::new(tree)),
            has_bags: false,
        })
    }

    /// Takes `flat`, unless the tree's bound is far tighter. So the slots are within a constant factor
    /// of the AGM bound or of the inputs' size, which keeps the paper's bound on expected delay.
    /// The choice depends on the data alone.
    pub fn auto(join: &Join, workers: &Workers) -> Result<Self> {
        if !join.links().is_empty() {
            return Self::flat(join, workers);
        }
        let tree = || Self::only_tree(join, Bounds::Skeleton, workers);
        let flat = match Self::flat(join, workers) {
            Err(Error::TooManySlots) => return tree(),
            flat => flat?,
        };
        let rivalled = flat.bound() / MIN_TREE_ADVANTAGE;
        let rows = join.atoms().iter().map(|atom| u128::from(atom.table.rows())).sum();
        let indexes: Vec<_> = flat.primaries.iter().flatten().collect();
        if flat.is_exact()
            || flat.has_bags
            || rivalled <= rows
            || rivalled as f64 <= least_agm_bound(join, &indexes)
        {
            return Ok(flat);
        }
        match tree() {
            Ok(tree) if tree.bound() < rivalled => Ok(tree),
            Ok(_) | Err(Error::TooManySlots) => Ok(flat),
            Err(error) => Err(error),
        }
    }

    /// A sampler of the delta joins of a `base`. Each row is a tuple of the index that picks refer to.
    pub(crate) fn of_union(union: Union, base: &Join, workers: &Workers) -> Result<Self> {
        let primaries =
            union.moves.iter().map(|moves| Ok(Some(Arc::new(unsorted(&[], moves.rows(), workers)?))));
        Ok(Self {
            primaries: primaries.collect::<Result<_>>()?,
            row_bytes: Outputs::of(base).row_bytes(),
            slots: Slots::Union(Arc::new(union)),
            has_bags: false,
        })
    }

    /// The layout, if it is of the `flat` method, has no bags, and its slots fit 64 bits.
    pub(crate) fn narrow_layout(&self) -> Option<&Arc<Layout<u64>>> {
        if let Slots::Flat(layout) = &self.slots
            && !self.has_bags
        {
            Some(layout)
        } else {
            None
        }
    }

    /// Whether this is the `tree` method.
    pub fn is_tree(&self) -> bool {
        matches!(self.slots, Slots::Tree(_))
    }

    /// The number of slots, which is at least the number of rows.
    pub fn bound(&self) -> u128 {
        match &self.slots {
            Slots::Flat(layout) => layout.slots(),
            Slots::WideFlat(layout) => layout.slots(),
            Slots::Tree(tree) => tree.slots(),
            Slots::Union(union) => union.slots(),
        }
    }

    /// Whether every slot is known to hold a row.
    fn is_exact(&self) -> bool {
        match &self.slots {
            Slots::Flat(layout) => layout.is_exact(),
            Slots::WideFlat(layout) => layout.is_exact(),
            Slots::Tree(_) | Slots::Union(_) => self.bound() == 0,
        }
    }

    /// The index that an atom's [`Pick`](crate::Pick)s refer to. An empty join may have none.
    pub fn index(&self, atom: usize) -> Option<&Arc<Index>> {
        self.primaries[atom].as_ref()
    }

    /// The number of rows, to within the share `error` each way. Returns `None` for the `tree` method and for delta
    /// joins.
    pub fn count(&self, seed: u64, error: f64, workers: &Workers) -> Result<Option<Count>> {
        let tuning = Tuning { strategy: Strategy::Probe, ..Tuning::default() };
        match &self.slots {
            Slots::Flat(layout) => {
                FlatOrder::new(Arc::clone(layout), tuning, seed).count(error, workers).map(Some)
            }
            Slots::WideFlat(layout) => {
                FlatOrder::new(Arc::clone(layout), tuning, seed).count(error, workers).map(Some)
            }
            Slots::Tree(_) | Slots::Union(_) => Ok(None),
        }
    }

    /// The order that `seed` stands for.
    pub fn order(&self, seed: u64, tuning: Tuning, workers: &Workers) -> Result<Order> {
        let method: Box<dyn Method> = match &self.slots {
            Slots::Flat(layout) => Box::new(FlatOrder::new(Arc::clone(layout), tuning, seed)),
            Slots::WideFlat(layout) => Box::new(FlatOrder::new(Arc::clone(layout), tuning, seed)),
            Slots::Tree(tree) if tree.slots() < u64::SLOT_LIMIT.wide() => {
                Box::new(TreeOrder::<u64>::new(Arc::clone(tree), tuning, seed, workers)?)
            }
            Slots::Tree(tree) => Box::new(TreeOrder::<u128>::new(Arc::clone(tree), tuning, seed, workers)?),
            Slots::Union(union) => Box::new(UnionOrder::new(Arc::clone(union), tuning, seed)),
        };
        let arrival_bytes = usize::from(tuning.timed) * size_of::<(u128, f64)>();
        let order = Order::new(method, self.row_bytes + arrival_bytes, tuning.sharers);
        let gives_all = matches!(self.slots, Slots::Tree(_) | Slots::Union(_));
        Ok(if gives_all { order.randomly_split(tuning.share, seed) } else { order })
    }

    /// The order in which each next row is drawn from those left, in proportion to the product of its `weights`.
    /// A row arrives after an exponential time whose rate is that product. Each atom of the join must need its rows.
    ///
    /// Returns `None` for the `tree` method and for delta joins, if a result may have a weight that is NaN, or if
    /// weights are so far from 1 that their sums could leave the range of a float.
    pub fn weighted_order(
        &self,
        weights: &[Weights],
        seed: u64,
        sharers: usize,
        workers: &Workers,
    ) -> Result<Option<Order>> {
        self.order_by_sum(&[weights.to_vec()], seed, sharers, workers)
    }

    /// As [`Self::weighted_order`], for a weight that is a sum of such products.
    pub fn order_by_sum(
        &self,
        weights: &[Vec<Weights>],
        seed: u64,
        sharers: usize,
        workers: &Workers,
    ) -> Result<Option<Order>> {
        let method = match &self.slots {
            Slots::Flat(layout) => WeightedOrder::boxed(layout, weights, seed, workers)?,
            Slots::WideFlat(layout) => WeightedOrder::boxed(layout, weights, seed, workers)?,
            Slots::Tree(_) | Slots::Union(_) => None,
        };
        Ok(method.map(|method| Order::new(method, self.row_bytes + size_of::<f64>(), sharers)))
    }

    /// A stratified sample: an independent uniform sample of each [stratum](Join::grouped). `passing` gives the places
    /// of those rows that count, ascending. Returns `None` for the `tree` method and for delta joins.
    pub fn by_group<E: From<Error> + Send>(
        &self,
        quota: Quota,
        seed: u64,
        passing: &(dyn Fn(&Rows) -> Result<Vec<usize>, E> + Sync),
        workers: &Workers,
    ) -> Result<Option<Lineup>, E> {
        let design = StrataDesign { quota, has_quotas: false, weights: &[], is_unique: false };
        self.by_strata(
            design,
            seed,
            &|rows| Ok(Verdicts { places: passing(rows)?, ..Verdicts::default() }),
            workers,
        )
    }

    /// A stratified sample of any `design`. Returns `None` where [`Self::by_group`] or [`Self::weighted_order`] would.
    pub fn by_strata<E: From<Error> + Send>(
        &self,
        design: StrataDesign<'_>,
        seed: u64,
        judge: &Judge<'_, E>,
        workers: &Workers,
    ) -> Result<Option<Lineup>, E> {
        match &self.slots {
            Slots::Flat(layout) => layout.sample_strata(design, seed, judge, workers),
            Slots::WideFlat(layout) => layout.sample_strata(design, seed, judge, workers),
            Slots::Tree(_) | Slots::Union(_) => Ok(None),
        }
    }

    /// One row of each stratum that has any, and the sizes of those strata. With no `judge`, all rows count. Returns `None`
    /// for the `tree` method and for delta joins.
    pub fn stratum_sizes<E: From<Error> + Send>(
        &self,
        judge: Option<&Judge<'_, E>>,
        workers: &Workers,
    ) -> Result<Option<(Rows, Vec<u128>)>, E> {
        match &self.slots {
            Slots::Flat(layout) => layout.count_strata(judge, workers).map(Some),
            Slots::WideFlat(layout) => layout.count_strata(judge, workers).map(Some),
            Slots::Tree(_) | Slots::Union(_) => Ok(None),
        }
    }
}
