//! A join over tables, and the layer of indexing that belongs to one query.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::link::Link;
use super::refinement::Refinement;
use super::sum_cache::SumCache;
use super::variables::set_of;
use crate::index::{Access, Shared};
use crate::support::address_of;
use crate::{Buffer, Error, Index, Result, Table, Workers, lock};

/// The most atoms in a join.
pub const MAX_ATOMS: usize = 256;
/// The most variables in a join.
pub const MAX_VARIABLES: usize = 128;

/// One input of a join: a table whose key columns stand for distinct variables.
#[derive(Debug, Clone)]
pub struct Atom {
    /// Atoms that share a table share its indexes.
    pub table: Arc<Table>,
    /// The variable of each column.
    pub variables: Vec<usize>,
    /// For each column, a strictly increasing map from its own codes to those that all columns of
    /// its variable share. `None` if they are the same.
    pub mappings: Vec<Option<Arc<Buffer<u32>>>>,
    /// Whether results must say which of the table's rows they come from.
    pub needs_rows: bool,
}

impl Atom {
    /// An atom whose table already uses the shared codes.
    pub fn new(table: Arc<Table>, variables: Vec<usize>, needs_rows: bool) -> Self {
        Self { table, mappings: vec![None; variables.len()], variables, needs_rows }
    }

    /// A number above the shared codes in one of its columns.
    pub(crate) fn domain(&self, column: usize) -> u32 {
        let mapped = |mapping: &Arc<Buffer<u32>>| mapping.last().map_or(0, |&code| code + 1);
        self.mappings[column].as_ref().map_or(self.table.domain(column), mapped)
    }

    /// The column that stands for `variable`, which is one of the atom's.
    pub(crate) fn column_of(&self, variable: usize) -> usize {
        self.variables.iter().take_while(|&&v| v != variable).count()
    }
}

/// The identity of an index under shared codes: its table, how it is used if it is sorted, and each
/// column with its mapping.
type IndexKey = (usize, Option<Access>, Vec<(usize, usize)>);

/// A natural join of between one and [`MAX_ATOMS`] atoms, over variables below [`MAX_VARIABLES`].
#[derive(Debug)]
pub struct Join {
    atoms: Vec<Atom>,
    links: Vec<Link>,
    repeatable: bool,
    refinement: Refinement,
    /// The atom and those of its variables whose codes tell strata apart.
    strata: Option<(usize, Vec<usize>)>,
    delta: Option<DeltaOf>,
    /// The pairs of variables that must differ, if the join is tightened.
    unequal: Option<Vec<[usize; 2]>>,
    /// How many of the last atoms are bags.
    bags: usize,
    /// The indexes in use, each with whether it was sorted for this join, until that is reported.
    indexes: Mutex<HashMap<IndexKey, (Arc<Index>, bool)>>,
    sum_cache: SumCache,
}

/// What makes a join one of the [delta joins](crate::DeltaJoins) of another.
#[derive(Debug)]
pub(crate) struct DeltaOf {
    /// The join over the tables before they grew, whose indexes the delta join shares.
    pub base: Arc<Join>,
    /// An atom that has other rows than in the base.
    pub root: usize,
    /// Whether the tables of the base may be sorted in further orders.
    pub may_sort: bool,
}

/// What it took to get a join's indexes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Work {
    /// The indexes that were made from all rows of a table.
    pub sorted: usize,
    /// The indexes that the join's tables had already.
    pub reused: usize,
    /// By atom: whether any of the sorted indexes is of its table.
    pub has_sorted: Vec<bool>,
}

impl Join {
    /// Nothing is sorted until a method asks for an index.
    pub fn new(atoms: Vec<Atom>) -> Self {
        Self {
            atoms,
            links: Vec::new(),
            repeatable: true,
            refinement: Refinement::default(),
            strata: None,
            delta: None,
            unequal: None,
            bags: 0,
            indexes: Mutex::default(),
            sum_cache: SumCache::default(),
        }
    }

    /// A delta join. It is never refined, which would read all of its tables.
    pub(crate) fn delta(atoms: Vec<Atom>, of: DeltaOf) -> Self {
        Self { delta: Some(of), ..Self::new(atoms).refined(Refinement::Never) }
    }

    /// Whether `atom` must be the root of its component.
    pub(crate) fn is_root(&self, atom: usize) -> bool {
        self.has_strata(atom) || self.delta.as_ref().is_some_and(|delta| delta.root == atom)
    }

    /// Whether this is a delta join, and `atom` has the same rows as in its base.
    pub(crate) fn is_old(&self, atom: usize) -> bool {
        self.base_with(atom).is_some()
    }

    fn base_with(&self, atom: usize) -> Option<&Self> {
        let base = &self.delta.as_ref()?.base;
        Arc::ptr_eq(&base.atoms[atom].table, &self.atoms[atom].table).then_some(base)
    }

    pub(crate) fn sum_cache(&self) -> &SumCache {
        self.delta.as_ref().map_or(&self.sum_cache, |delta| &delta.base.sum_cache)
    }

    /// This join with some atoms attached to others by `links`. Only the `flat` method knows of links.
    #[must_use]
    pub fn linked(self, links: Vec<Link>) -> Self {
        Self { links, ..self }
    }

    /// This join with the rows of each stratum in one range of slots. Strata differ in some distinct `variables` of an
    /// `atom` that no link attaches to another. Only the `flat` method knows of strata.
    #[must_use]
    pub fn grouped(self, atom: usize, variables: Vec<usize>) -> Self {
        Self { strata: Some((atom, variables)), ..self }
    }

    pub(crate) fn has_strata(&self, atom: usize) -> bool {
        self.strata.as_ref().is_some_and(|strata| strata.0 == atom)
    }

    pub(crate) fn strata_variables(&self) -> &[usize] {
        self.strata.as_ref().map_or(&[], |strata| &strata.1)
    }

    pub(crate) fn links(&self) -> &[Link] {
        &self.links
    }

    /// The atoms that no link attaches to another, with their numbers.
    pub(crate) fn free_atoms(&self) -> impl Iterator<Item = (usize, &Atom)> {
        self.atoms.iter().enumerate().filter(|&(atom, _)| self.links.iter().all(|link| link.child != atom))
    }

    /// Unless `repeatable`, which slot holds a row may depend on the order of its table's rows, so
    /// that the largest table need not be sorted.
    #[must_use]
    pub fn repeatable(self, repeatable: bool) -> Self {
        Self { repeatable, ..self }
    }

    pub(crate) fn is_repeatable(&self) -> bool {
        self.repeatable
    }

    /// This join with leave to try further spanning trees and to compute small parts of it whole, where its slots would be sparse.
    /// That gives a seed another order.
    ///
    /// Rows in which one of the `unequal` pairs of variables has equal codes may then be missing, so the caller must drop all such
    /// rows. Those variables are of atoms that no link attaches, and are never NULL.
    #[must_use]
    pub fn tightened(self, unequal: Vec<[usize; 2]>) -> Self {
        Self { unequal: Some(unequal), ..self }
    }

    pub(crate) fn is_tightened(&self) -> bool {
        self.unequal.is_some()
    }

    /// A plain clique gets none. A split by degree serves it as well, in much less memory.
    pub(crate) fn may_get_bags(&self) -> bool {
        self.unequal.as_ref().is_some_and(|unequal| !unequal.is_empty() || !self.is_clique())
    }

    /// Whether every two variables meet in an atom.
    pub(crate) fn is_clique(&self) -> bool {
        let meet =
            |a, b| self.atoms.iter().any(|atom| atom.variables.contains(&a) && atom.variables.contains(&b));
        (0..self.variables()).all(|a| (0..a).all(|b| meet(a, b)))
    }

    pub(crate) fn unequal_pairs(&self) -> &[[usize; 2]] {
        self.unequal.as_deref().unwrap_or_default()
    }

    /// A copy with these `bags` after its atoms. Its slots lie on them, so it needs no refinement.
    pub(crate) fn with_bags(&self, bags: Vec<Atom>) -> Self {
        let (links, strata) = (self.links.clone(), self.strata.clone());
        Self {
            links,
            strata,
            bags: bags.len(),
            ..Self::new([self.atoms.clone(), bags].concat()).refined(Refinement::Never)
        }
    }

    pub(crate) fn has_bags(&self) -> bool {
        self.bags > 0
    }

    pub(crate) fn is_bag(&self, atom: usize) -> bool {
        atom + self.bags >= self.atoms.len()
    }

    /// This join with another `refinement` than the one that measures best. Only the `flat` method knows of it.
    #[must_use]
    pub fn refined(self, refinement: Refinement) -> Self {
        Self { refinement, ..self }
    }

    pub(crate) fn refinement(&self) -> Refinement {
        self.refinement
    }

    /// The atom that can stay unsorted if it is a root: the largest, unless it shares its indexes.
    pub(crate) fn unsorted_atom(&self) -> Option<usize> {
        let (number, largest) = self.free_atoms().max_by_key(|(_, atom)| atom.table.rows())?;
        let others = self.atoms.iter().filter(|atom| !Arc::ptr_eq(&atom.table, &largest.table));
        let alone = others.clone().count() + 1 == self.atoms.len();
        // Its NULL keys stay in, and are caught where another atom looks them up.
        let compared = self.links.iter().flat_map(|link| &link.comparisons);
        let compared = compared.fold(0, |set, comparison| set | set_of(&[comparison.parent]));
        let (keys, met) =
            (set_of(&largest.variables), others.fold(compared, |set, atom| set | set_of(&atom.variables)));
        let is_forced = matches!(self.refinement, Refinement::Attempt(_));
        let must_sort = self.repeatable || self.strata.is_some() || is_forced;
        (!must_sort && alone && keys != 0 && keys & !met == 0).then_some(number)
    }

    /// What the join's indexes took. An index counts as sorted in the first call after it was made, and as reused from
    /// then on.
    pub fn take_work(&self) -> Work {
        let mut indexes = lock(&self.indexes);
        let sorted =
            indexes.iter_mut().filter_map(|(key, (_, is_new))| std::mem::take(is_new).then_some(key.0));
        let tables: Vec<usize> = sorted.collect();
        Work {
            sorted: tables.len(),
            reused: indexes.len() - tables.len(),
            has_sorted: self.atoms.iter().map(|atom| tables.contains(&address_of(&atom.table))).collect(),
        }
    }

    pub(crate) fn atoms(&self) -> &[Atom] {
        &self.atoms
    }

    pub(crate) fn variables(&self) -> usize {
        let all = self.atoms.iter().flat_map(|atom| &atom.variables);
        all.max().map_or(0, |&variable| variable + 1)
    }

    /// The index of `atom` over some of its variables in the given order, under shared codes.
    pub(crate) fn index(&self, atom: usize, order: &[usize], workers: &Workers) -> Result<Arc<Index>> {
        self.sorted(atom, order, Access::Searched, workers)
    }

    /// As [`Self::index`], for the root of an acyclic component, which is never searched unless other atoms share it.
    pub(crate) fn root_index(&self, atom: usize, order: &[usize], workers: &Workers) -> Result<Arc<Index>> {
        let sharers = self.atoms.iter().filter(|other| Arc::ptr_eq(&other.table, &self.atoms[atom].table));
        self.sorted(atom, order, if sharers.count() > 1 { Access::Searched } else { Access::Walked }, workers)
    }

    fn sorted(&self, atom: usize, order: &[usize], access: Access, workers: &Workers) -> Result<Arc<Index>> {
        if let Some(base) = self.base_with(atom) {
            let columns: Vec<usize> =
                order.iter().map(|&variable| base.atoms[atom].column_of(variable)).collect();
            if !base.atoms[atom].table.has_index(&columns)
                && self.delta.as_ref().is_some_and(|delta| !delta.may_sort)
            {
                return Err(Error::TermsTooCostly);
            }
            return base.sorted(atom, order, access, workers);
        }
        let atom = &self.atoms[atom];
        let wants_rows = |other: &Atom| other.needs_rows && Arc::ptr_eq(&other.table, &atom.table);
        let keep_rows = order.len() == atom.variables.len() && self.atoms.iter().any(wants_rows);
        self.recoded(atom, order, Some(access), workers, |columns| {
            atom.table.index(columns, keep_rows, access, workers)
        })
    }

    /// The rows of `atom` as they come, with its variables in their own order, under shared codes.
    pub(crate) fn unsorted(&self, atom: usize, workers: &Workers) -> Result<Arc<Index>> {
        let atom = &self.atoms[atom];
        self.recoded(atom, &atom.variables, None, workers, |_| atom.table.unsorted(workers))
    }

    fn recoded(
        &self,
        atom: &Atom,
        order: &[usize],
        access: Option<Access>,
        workers: &Workers,
        table_index: impl FnOnce(&[usize]) -> Result<(Arc<Index>, bool)>,
    ) -> Result<Arc<Index>> {
        let columns: Vec<usize> = order.iter().map(|&v| atom.column_of(v)).collect();
        let mappings: Vec<Option<Shared>> = columns.iter().map(|&c| atom.mappings[c].clone()).collect();
        let address = |mapping: &Option<Shared>| mapping.as_ref().map_or(0, address_of);
        let columns_and_mappings = columns.iter().copied().zip(mappings.iter().map(address));
        let key = (address_of(&atom.table), access, columns_and_mappings.collect());
        if let Some((index, _)) = lock(&self.indexes).get(&key) {
            return Ok(Arc::clone(index));
        }
        let (index, sorted) = table_index(&columns)?;
        let index = Arc::new(index.recode(&mappings, workers)?);
        lock(&self.indexes).insert(key, (Arc::clone(&index), sorted));
        Ok(index)
    }
}
