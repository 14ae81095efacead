//! One session's cache: what it has, and what it lets go of.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};

use renum::{Table, lock};

use super::entry::{CachedJoin, JoinShape};
use super::table::{ColumnOrigin, EncodedColumn, KeyTable};
use crate::run::resources::PoolBudget;
use crate::spec::Provenance;

const MOST_PASSED_OVER: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct Cache {
    /// The cached joins. The most recently used is last.
    entries: Mutex<Vec<Arc<CachedJoin>>>,
    /// The reservations that entries were built from. Entries share columns and indexes, so only these add up.
    budgets: Mutex<Vec<Weak<PoolBudget>>>,
    /// The latest sources that a query has done without an index of.
    passed_over: Mutex<VecDeque<Provenance>>,
}

impl Cache {
    fn entries(&self) -> Vec<Arc<CachedJoin>> {
        lock(&self.entries).clone()
    }

    /// The encodings of a column, the latest first.
    pub(crate) fn columns(&self, origin: &ColumnOrigin) -> Vec<Arc<EncodedColumn>> {
        let mut found: Vec<Arc<EncodedColumn>> = Vec::new();
        for known in self.entries().iter().rev().flat_map(|entry| entry.columns()) {
            if known.origin.as_ref() == Some(origin) && !found.iter().any(|other| Arc::ptr_eq(other, known)) {
                found.push(Arc::clone(known));
            }
        }
        found
    }

    /// Whether an earlier query has indexed `source`, or passed it over.
    pub(crate) fn has_met(&self, source: &Provenance) -> bool {
        let entries = self.entries();
        let mut origins = entries.iter().flat_map(|entry| entry.columns()).flat_map(|column| &column.origin);
        origins.any(|origin| origin.provenance == *source) || lock(&self.passed_over).contains(source)
    }

    pub(crate) fn pass_over(&self, source: Provenance) {
        let mut sources = lock(&self.passed_over);
        sources.push_front(source);
        sources.truncate(MOST_PASSED_OVER);
    }

    pub(crate) fn table(&self, columns: &[Arc<EncodedColumn>], nullable: &[usize]) -> Option<Arc<Table>> {
        let same = |known: &&KeyTable| {
            known.nullable == nullable
                && known.columns.iter().map(Arc::as_ptr).eq(columns.iter().map(Arc::as_ptr))
        };
        let entries = self.entries();
        entries.iter().flat_map(|entry| &entry.tables).find(same).map(|known| Arc::clone(&known.table))
    }

    /// The latest table that has other values in the columns of `later`.
    pub(crate) fn predecessor(&self, later: &KeyTable) -> Option<KeyTable> {
        let entries = self.entries();
        entries
            .iter()
            .rev()
            .flat_map(|entry| &entry.tables)
            .find(|known| known.has_the_origins_of(later))
            .cloned()
    }

    /// Drops all that rests on a `table` whose rows are gone.
    pub(crate) fn remove_table(&self, table: &KeyTable) {
        self.remove(|entry| entry.tables.iter().any(|cached| Arc::ptr_eq(&cached.table, &table.table)));
    }

    /// The entry of that `shape`, which then counts as the most recently used. Its rows may be out of date.
    pub(crate) fn join(&self, shape: &JoinShape) -> Option<Arc<CachedJoin>> {
        let mut entries = lock(&self.entries);
        let place = entries.iter().rposition(|entry| entry.shape == *shape)?;
        entries[place..].rotate_left(1);
        entries.last().cloned()
    }

    /// Drops the entry of that `shape`, and tells whether there was one.
    pub(crate) fn remove_join(&self, shape: &JoinShape) -> bool {
        self.remove(|entry| entry.shape == *shape)
    }

    /// Counts what is reserved from `budget` towards its size from now on.
    pub(crate) fn count(&self, budget: &Arc<PoolBudget>) {
        let (mut budgets, added) = (lock(&self.budgets), Arc::downgrade(budget));
        if !budgets.iter().any(|known| known.ptr_eq(&added)) {
            budgets.push(added);
        }
    }

    /// Keeps `entry`, which was built from `budget`, and then trims the cache to `limit` bytes.
    pub(crate) fn insert(&self, entry: Option<CachedJoin>, budget: &Arc<PoolBudget>, limit: usize) {
        self.count(budget);
        if let Some(entry) = entry.filter(|_| budget.reserved() <= limit) {
            lock(&self.entries).push(Arc::new(entry));
        }
        self.trim(limit);
    }

    /// Lets go of dropped tables, and then of the least recently used until `limit` bytes are left.
    pub(crate) fn trim(&self, limit: usize) {
        self.remove(|entry| {
            entry.columns().flat_map(|column| &column.origin).any(|origin| origin.provenance.is_dropped())
        });
        while self.bytes() > limit && self.give_way() {}
    }

    /// Drops the least recently used entry, and tells whether there was one.
    pub(crate) fn give_way(&self) -> bool {
        let mut first = true;
        self.remove(|_| std::mem::take(&mut first))
    }

    pub(crate) fn bytes(&self) -> usize {
        let entries = self.entries();
        let columns = entries.iter().flat_map(|entry| entry.columns());
        let outdated: HashMap<_, _> =
            columns.map(|column| (Arc::as_ptr(column), column.outdated_bytes())).collect();
        let mut budgets = lock(&self.budgets);
        budgets.retain(|budget| budget.strong_count() > 0);
        budgets
            .iter()
            .filter_map(Weak::upgrade)
            .map(|budget| budget.reserved())
            .chain(outdated.into_values())
            .sum()
    }

    /// Drops the `unwanted` entries. They are freed after the lock is released, since that takes a while and calls the
    /// pool.
    fn remove(&self, mut unwanted: impl FnMut(&CachedJoin) -> bool) -> bool {
        let removed: Vec<_> = lock(&self.entries).extract_if(.., |entry| unwanted(entry)).collect();
        !removed.is_empty()
    }
}
