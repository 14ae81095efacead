//! A join over tables, and the layer of indexing that belongs to one query.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::index::Shared;
use crate::{Buffer, Index, Result, Table, Workers, lock};

/// The most atoms in a join.
pub const MAX_ATOMS: usize = 64;
/// The most variables in a join.
pub const MAX_VARIABLES: usize = 128;

/// A set of variables, one bit each.
pub(crate) type VariableSet = u128;

pub(crate) fn set_of(variables: &[usize]) -> VariableSet {
    variables.iter().fold(0, |set, &variable| set | 1 << variable)
}

/// The members of `set`, ascending.
pub(crate) fn members_of(set: VariableSet) -> impl Iterator<Item = usize> {
    let top = (VariableSet::BITS - set.leading_zeros()) as usize;
    (0..top).filter(move |variable| set >> variable & 1 == 1)
}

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

    /// The column that stands for `variable`, which is one of the atom's.
    pub(crate) fn column_of(&self, variable: usize) -> usize {
        self.variables.iter().take_while(|&&v| v != variable).count()
    }
}

/// The identity of an index under shared codes: its table, then each column and its mapping.
type IndexKey = (usize, Vec<(usize, usize)>);

/// A natural join of between one and [`MAX_ATOMS`] atoms, over variables below [`MAX_VARIABLES`].
#[derive(Debug)]
pub struct Join {
    atoms: Vec<Atom>,
    indexes: Mutex<HashMap<IndexKey, (Arc<Index>, bool)>>,
}

impl Join {
    /// Nothing is sorted until a method asks for an index.
    pub fn new(atoms: Vec<Atom>) -> Self {
        Self { atoms, indexes: Mutex::default() }
    }

    /// How many indexes were sorted for this join, and how many its tables already had.
    pub fn sorted_and_reused(&self) -> (usize, usize) {
        let indexes = lock(&self.indexes);
        let sorted = indexes.values().filter(|(_, sorted)| *sorted).count();
        (sorted, indexes.len() - sorted)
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
        let atom = &self.atoms[atom];
        let columns: Vec<usize> = order.iter().map(|&v| atom.column_of(v)).collect();
        let mappings: Vec<Option<Shared>> = columns.iter().map(|&c| atom.mappings[c].clone()).collect();
        let address = |mapping: &Option<Shared>| mapping.as_ref().map_or(0, address_of);
        let parts = columns.iter().copied().zip(mappings.iter().map(address));
        let key = (address_of(&atom.table), parts.collect());
        if let Some((index, _)) = lock(&self.indexes).get(&key) {
            return Ok(Arc::clone(index));
        }
        let wants_rows = |other: &Atom| other.needs_rows && Arc::ptr_eq(&other.table, &atom.table);
        let keep_rows = order.len() == atom.variables.len() && self.atoms.iter().any(wants_rows);
        let (own, sorted) = atom.table.index(&columns, keep_rows, workers)?;
        let index = Arc::new(own.recode(&mappings, workers)?);
        lock(&self.indexes).insert(key, (Arc::clone(&index), sorted));
        Ok(index)
    }
}

/// An identity that holds for as long as the value is kept alive.
pub(crate) fn address_of<T>(value: &Arc<T>) -> usize {
    Arc::as_ptr(value).addr()
}
