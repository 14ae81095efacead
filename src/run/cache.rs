//! Codes, indexes and layouts of earlier queries, kept for later ones.
//!
//! Nothing is reused on trust. Each query still reads its inputs, and takes over a key column only
//! if the arrays that it read equal those that the column was encoded from. For an in-memory table
//! they are the same immutable buffers, which the cache holds, so the comparison is of addresses.
//! Indexes and layouts are then found by the identity of their columns.

use std::sync::{Arc, Mutex, Weak};

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use renum::{Lease, Table, lock};

use super::keys::KeyColumn;
use super::memory::PoolBudget;
use super::prepared::Prepared;
use crate::spec::Method;
use crate::spec::Provenance;

/// What a key column is a version of: a column of some source, compared in some type.
pub(super) type Version = (Provenance, usize, DataType);

/// A key column, with the arrays that it was encoded from.
#[derive(Debug)]
pub(super) struct Encoded {
    /// `None` if its rows will not come again.
    pub version: Option<Version>,
    pub arrays: Vec<ArrayRef>,
    pub key: Arc<KeyColumn>,
    /// For the arrays, from the time that the cache holds them.
    pub lease: Mutex<Option<Lease>>,
}

/// The indexes over some key columns of one scan.
#[derive(Debug, Clone)]
pub(super) struct Indexed {
    pub columns: Vec<Arc<Encoded>>,
    pub table: Arc<Table>,
}

/// All that a layout depends on.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Shape {
    /// By input: its table, its variables, and whether its rows are needed.
    pub inputs: Vec<(TableId, Vec<usize>, bool)>,
    pub method: Method,
    pub seeded: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum TableId {
    /// The address of its [`Table`], which the entry keeps alive.
    Keyed(usize),
    /// With no keys, only the number of rows matters.
    Keyless(u32),
}

/// What one query built or took over.
#[derive(Debug)]
pub(super) struct Entry {
    pub shape: Shape,
    pub tables: Vec<Indexed>,
    pub prepared: Arc<Prepared>,
}

impl Entry {
    pub(super) fn columns(&self) -> impl Iterator<Item = &Arc<Encoded>> {
        self.tables.iter().flat_map(|table| &table.columns)
    }
}

/// One session's cache.
#[derive(Debug, Default)]
pub(crate) struct Cache {
    /// The most recently used is last.
    entries: Mutex<Vec<Arc<Entry>>>,
    /// The reservations that entries were built from. Entries share parts, so only these add up.
    budgets: Mutex<Vec<Weak<PoolBudget>>>,
}

impl Cache {
    fn entries(&self) -> Vec<Arc<Entry>> {
        lock(&self.entries).clone()
    }

    /// The encoding of these very values. An encoding of older ones is dropped.
    pub(super) fn column<'a>(
        &self,
        version: &Version,
        arrays: impl ExactSizeIterator<Item = &'a ArrayRef>,
    ) -> Option<Arc<Encoded>> {
        let entries = self.entries();
        let mut columns = entries.iter().rev().flat_map(|entry| entry.columns());
        let known = columns.find(|known| known.version.as_ref() == Some(version))?;
        let same = |(new, old): (&ArrayRef, &ArrayRef)| {
            Arc::ptr_eq(new, old) || new.to_data().ptr_eq(&old.to_data()) || new == old
        };
        if arrays.len() == known.arrays.len() && arrays.zip(&known.arrays).all(same) {
            return Some(Arc::clone(known));
        }
        self.remove(|entry| entry.columns().any(|own| Arc::ptr_eq(own, known)));
        None
    }

    pub(super) fn table(&self, columns: &[Arc<Encoded>]) -> Option<Arc<Table>> {
        let same =
            |known: &&Indexed| known.columns.iter().map(Arc::as_ptr).eq(columns.iter().map(Arc::as_ptr));
        let entries = self.entries();
        entries.iter().flat_map(|entry| &entry.tables).find(same).map(|known| Arc::clone(&known.table))
    }

    pub(super) fn prepared(&self, shape: &Shape) -> Option<Arc<Prepared>> {
        let mut entries = lock(&self.entries);
        let place = entries.iter().position(|entry| entry.shape == *shape)?;
        entries[place..].rotate_left(1);
        entries.last().map(|entry| Arc::clone(&entry.prepared))
    }

    /// Keeps `entry`, which was built from `budget`, and then trims the cache to `limit` bytes.
    pub(super) fn insert(&self, entry: Option<Entry>, budget: &Arc<PoolBudget>, limit: usize) {
        lock(&self.budgets).push(Arc::downgrade(budget));
        if let Some(entry) = entry.filter(|_| budget.reserved() <= limit) {
            lock(&self.entries).push(Arc::new(entry));
        }
        self.trim(limit);
    }

    /// Lets go of dropped tables, and then of the least recently used until `limit` bytes are left.
    pub(crate) fn trim(&self, limit: usize) {
        self.remove(|entry| {
            entry.columns().flat_map(|column| &column.version).any(|version| version.0.is_dropped())
        });
        while self.bytes() > limit && self.give_way() {}
    }

    /// Drops the least recently used entry, and tells whether there was one.
    pub(super) fn give_way(&self) -> bool {
        let mut first = true;
        self.remove(|_| std::mem::take(&mut first))
    }

    fn bytes(&self) -> usize {
        let mut budgets = lock(&self.budgets);
        budgets.retain(|budget| budget.strong_count() > 0);
        budgets.iter().filter_map(Weak::upgrade).map(|budget| budget.reserved()).sum()
    }

    /// Entries are freed after the lock is released, since that takes a while and calls the pool.
    fn remove(&self, mut unwanted: impl FnMut(&Entry) -> bool) -> bool {
        let removed: Vec<_> = lock(&self.entries).extract_if(.., |entry| unwanted(entry)).collect();
        !removed.is_empty()
    }
}
