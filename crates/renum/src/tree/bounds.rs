//! The upper-bound algorithms: AGM under one cover, under several, and the acyclic skeleton.
//!
//! Each bound is a [`Term`], a product of one or two [`Factor`]s for each relation. Each is at
//! least the number of rows under a filter and is super-additive, and so is their minimum.

use std::collections::HashMap;
use std::sync::Arc;

use super::cover::{Cover, WHOLE, agm_bound, optimal_cover};
use super::factor::{Factor, Heaviest};
use super::skeleton::Skeleton;
use crate::costs::order::MIN_COVER_TUPLES;
use crate::index::Sizes;
use crate::join::{VariableSet, set_of};
use crate::support::address_of;
use crate::{Atom, Error, Index, Join, Result, Workers};

/// Which bounds a tree takes the minimum of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Bounds {
    /// The AGM bound under the cover that is optimal at the root.
    Agm,
    /// The paper's A: also under covers that suit deeper nodes.
    Covers,
    /// The paper's AS: also the exact count of an acyclic skeleton.
    Skeleton,
}

/// An index whose columns are in the tree's order of variables.
#[derive(Debug)]
pub(super) struct Relation {
    pub index: Arc<Index>,
    pub variables: Vec<usize>,
}

/// Factors, each with its relation.
pub(super) type Term = Vec<(usize, Factor)>;

/// Builds the relations and terms of a tree.
pub(super) struct Builder<'a> {
    join: &'a Join,
    workers: &'a Workers,
    pub skeleton: Skeleton,
    /// The atoms, and then any projections that the skeleton bound needs.
    pub relations: Vec<Relation>,
    /// By atom, if it has repeated tuples.
    heaviest: Vec<Option<Arc<Heaviest>>>,
    weighted: HashMap<(usize, u32), Option<Factor>>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(join: &'a Join, workers: &'a Workers) -> Result<Self> {
        let (relations, heaviest, weighted) = Default::default();
        let mut builder = Self { join, workers, skeleton: Skeleton::of(join), relations, heaviest, weighted };
        for atom in 0..join.atoms().len() {
            let relation = builder.relation(atom, VariableSet::MAX)?;
            let heaviest =
                relation.index.has_repeats().then(|| Heaviest::new(Arc::clone(&relation.index), workers));
            builder.heaviest.push(heaviest.transpose()?.map(Arc::new));
            builder.relations.push(relation);
        }
        Ok(builder)
    }

    /// The projection of `atom` on those of its variables that are in `kept`.
    fn relation(&self, atom: usize, kept: VariableSet) -> Result<Relation> {
        let kept = kept & set_of(&self.join.atoms()[atom].variables);
        let variables: Vec<usize> =
            self.skeleton.order.iter().copied().filter(|v| kept >> v & 1 == 1).collect();
        Ok(Relation { index: self.join.index(atom, &variables, self.workers)?, variables })
    }

    /// For each number of fixed variables, the terms to take the minimum of. No relation is empty.
    pub(super) fn terms(&mut self, bounds: Bounds) -> Result<Vec<Vec<Term>>> {
        let mut agm = Vec::new();
        for cover in self.covers(bounds)? {
            agm.push(self.agm_term(&cover)?);
        }
        let mut terms = vec![agm; self.skeleton.order.len()];
        if bounds == Bounds::Skeleton {
            match self.subtree_sizes() {
                Ok(sizes) => {
                    let residual = self.residual_term()?;
                    for (fixed, terms) in terms.iter_mut().enumerate() {
                        terms.push([self.skeleton_term(&sizes, fixed), residual.clone()].concat());
                    }
                }
                // A skeleton too large to count is of no use as a bound.
                Err(Error::TooManySlots) => {}
                Err(error) => return Err(error),
            }
        }
        // Over sets, with one variable left, no bound is below the size of its smallest relation.
        // Most divisions are here, and this spares them all other terms. The exception is a skeleton
        // with that variable in a key, whose count is that of an intersection.
        let is_key = |variable: &usize| {
            self.skeleton
                .atoms
                .iter()
                .filter(|(atom, _)| self.relations[*atom].variables.contains(variable))
                .count()
                > 1
        };
        if bounds != Bounds::Agm
            && self.heaviest.iter().all(Option::is_none)
            && let (Some(variable), Some(last)) = (self.skeleton.order.last(), terms.last_mut())
            && !(bounds == Bounds::Skeleton && is_key(variable))
        {
            let having =
                (0..self.relations.len()).filter(|&r| self.relations[r].variables.contains(variable));
            *last = having.map(|r| vec![(r, Factor::Sum { sizes: Sizes::Ones, share: WHOLE })]).collect();
        }
        Ok(terms)
    }

    /// The optimal cover for the sizes that the atoms are expected to have once the first few
    /// variables are fixed, and then one for each atom that has no share in any.
    fn covers(&self, bounds: Bounds) -> Result<Vec<Cover>> {
        let atoms = self.join.atoms();
        let mut sizes: Vec<_> =
            self.relations.iter().map(|r| (set_of(&r.variables), f64::from(r.index.len()))).collect();
        let mut covers = vec![optimal_cover(&sizes, None)];
        if bounds == Bounds::Agm {
            return Ok(covers);
        }
        let whole = sizes.clone();
        for &variable in &self.skeleton.order {
            self.workers.check()?;
            for (atom, (_, size)) in
                atoms.iter().zip(&mut sizes).filter(|(_, (variables, _))| variables >> variable & 1 == 1)
            {
                let values = f64::from(atom.table.domain(atom.column_of(variable)));
                *size = (*size / values).max(size.min(MIN_COVER_TUPLES));
            }
            let cover = optimal_cover(&sizes, None);
            if !covers.contains(&cover) && self.skeleton.order.last() != Some(&variable) {
                covers.push(cover);
            }
        }
        for atom in 0..atoms.len() {
            if covers.iter().all(|cover| cover[atom] == 0) {
                covers.push(optimal_cover(&whole, Some(atom)));
            }
        }
        Ok(covers)
    }

    fn agm_term(&mut self, cover: &Cover) -> Result<Term> {
        let mut term = Term::new();
        for (atom, &share) in cover.iter().enumerate() {
            let (index, heaviest) = (&self.relations[atom].index, &self.heaviest[atom]);
            if let Some(heaviest) = heaviest.as_ref().filter(|_| share > 0) {
                let key = (address_of(index), share);
                if !self.weighted.contains_key(&key) {
                    let most = heaviest.within(0..index.len());
                    self.weighted.insert(key, Factor::weighted(index, most, share, self.workers)?);
                }
                if let Some(factor) = &self.weighted[&key] {
                    term.push((atom, factor.clone()));
                    continue;
                }
            }
            // The bound for sets, times the most that a tuple can repeat.
            term.extend((share > 0).then_some((atom, Factor::Sum { sizes: Sizes::Ones, share })));
            term.extend(self.heaviest_factor(atom));
        }
        Ok(term)
    }

    fn heaviest_factor(&self, atom: usize) -> Option<(usize, Factor)> {
        self.heaviest[atom].clone().map(|weights| (atom, Factor::Heaviest(weights)))
    }

    /// By atom of the skeleton: for each tuple, the rows of its subtree's join that extend it.
    fn subtree_sizes(&self) -> Result<Vec<Sizes<u128>>> {
        let mut all: Vec<Sizes<u128>> = self.relations.iter().map(|r| Sizes::of_rows(&r.index)).collect();
        for &(atom, _) in self.skeleton.atoms.iter().rev() {
            let Relation { index, variables } = &self.relations[atom];
            let children = self.skeleton.atoms.iter().filter(|&&(_, parent)| parent == Some(atom));
            let with_key = |&(child, _): &(usize, _)| {
                let columns = self.relations[child]
                    .variables
                    .iter()
                    .map_while(|v| variables.iter().position(|other| other == v));
                (child, columns.collect::<Vec<_>>())
            };
            let children: Vec<_> = children.map(with_key).collect();
            if children.is_empty() {
                continue;
            }
            all[atom] = Sizes::build(index.len(), &mut [], self.workers, &|first, sizes: &mut [u128], _| {
                all[atom].read(first, sizes);
                for (child, key) in &children {
                    for (tuple, size) in (first..).zip(&mut *sizes) {
                        let matching =
                            self.relations[*child].index.range(key.len(), |c| index.column(key[c])[tuple]);
                        *size = size.saturating_mul(all[*child].within(matching));
                    }
                }
            })?;
        }
        Ok(all)
    }

    /// The exact count of the skeleton: the weight of each atom that is fixed along with all above
    /// it, times the subtrees below those.
    fn skeleton_term(&self, subtrees: &[Sizes<u128>], fixed: usize) -> Term {
        let fixed = set_of(&self.skeleton.order[..fixed]);
        let (mut fixed_atoms, mut term) = (Vec::new(), Term::new());
        for &(atom, parent) in &self.skeleton.atoms {
            if parent.is_some_and(|parent| !fixed_atoms.contains(&parent)) {
                continue;
            }
            if set_of(&self.relations[atom].variables) & !fixed == 0 {
                fixed_atoms.push(atom);
                term.extend(self.heaviest_factor(atom));
            } else {
                term.push((atom, Factor::Sum { sizes: subtrees[atom].clone(), share: WHOLE }));
            }
        }
        term
    }

    /// The most rows that one row of the skeleton extends to: the AGM bound of the other atoms'
    /// projections on the variables that the skeleton lacks, times their largest weights.
    fn residual_term(&mut self) -> Result<Term> {
        let (mut term, mut projections) = (Term::new(), Vec::new());
        for atom in
            (0..self.join.atoms().len()).filter(|&a| self.skeleton.atoms.iter().all(|&(other, _)| other != a))
        {
            term.extend(self.heaviest_factor(atom));
            if set_of(&self.relations[atom].variables) & !self.skeleton.covered != 0 {
                projections.push(self.relation(atom, !self.skeleton.covered)?);
            }
        }
        let sizes: Vec<_> =
            projections.iter().map(|r| (set_of(&r.variables), f64::from(r.index.len()))).collect();
        let cover = if sizes.is_empty() { Cover::new() } else { optimal_cover(&sizes, None) };
        for (projection, share) in projections.into_iter().zip(cover).filter(|&(_, share)| share > 0) {
            term.push((self.relations.len(), Factor::Sum { sizes: Sizes::Ones, share }));
            self.relations.push(projection);
        }
        Ok(term)
    }
}

/// A figure that the tree's AGM bound is not below, from the sizes of the atoms' `indexes` alone:
/// the bound for sets, times each atom's mean weight.
pub(crate) fn least_agm_bound(join: &Join, indexes: &[&Arc<Index>]) -> f64 {
    let size = |(atom, index): (&Atom, &&Arc<Index>)| (set_of(&atom.variables), f64::from(index.len()));
    let sizes: Vec<_> = join.atoms().iter().zip(indexes).map(size).collect();
    let weights: f64 =
        indexes.iter().map(|index| f64::from(index.places()) / f64::from(index.len())).product();
    agm_bound(&sizes, &optimal_cover(&sizes, None)) * weights
}
