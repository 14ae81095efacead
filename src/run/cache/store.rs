//! One session's cache: what it has, and what it lets go of.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};

use renum::{Table, lock};

use super::entry::{CachedJoin, ColumnOrigin, EncodedColumn, KeyTable, LayoutKey};
use crate::run::encode::IndexedJoin;
use crate::run::read::Values;
use crate::run::resources::PoolBudget;
use crate::spec::Provenance;

const MOST_PASSED_OVER: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct Cache {
    /// The most recently used is last.
    entries: Mutex<Vec<Arc<CachedJoin>>>,
    /// The reservations that entries were built from. Entries share parts, so only these add up.
    budgets: Mutex<Vec<Weak<PoolBudget>>>,
    /// The latest sources that a query has done without an index of.
    passed_over: Mutex<VecDeque<Provenance>>,
}

impl Cache {
    fn entries(&self) -> Vec<Arc<CachedJoin>> {
        lock(&self.entries).clone()
    }

    /// The encoding of these very values. An encoding of older ones is dropped.
    pub(crate) fn column(&self, origin: &ColumnOrigin, values: &Values) -> Option<Arc<EncodedColumn>> {
        let entries = self.entries();
        let mut columns = entries.iter().rev().flat_map(|entry| entry.columns());
        let known = columns.find(|known| known.origin.as_ref() == Some(origin))?;
        if known.was_made_from(values) {
            return Some(Arc::clone(known));
        }
        self.remove(|entry| entry.columns().any(|own| Arc::ptr_eq(own, known)));
        None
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

    pub(crate) fn join(&self, layout: &LayoutKey) -> Option<Arc<IndexedJoin>> {
        let mut entries = lock(&self.entries);
        let place = entries.iter().position(|entry| entry.layout == *layout)?;
        entries[place..].rotate_left(1);
        entries.last().map(|entry| Arc::clone(&entry.join))
    }

    /// Keeps `entry`, which was built from `budget`, and then trims the cache to `limit` bytes.
    pub(crate) fn insert(&self, entry: Option<CachedJoin>, budget: &Arc<PoolBudget>, limit: usize) {
        lock(&self.budgets).push(Arc::downgrade(budget));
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

    fn bytes(&self) -> usize {
        let mut budgets = lock(&self.budgets);
        budgets.retain(|budget| budget.strong_count() > 0);
        budgets.iter().filter_map(Weak::upgrade).map(|budget| budget.reserved()).sum()
    }

    /// Entries are freed after the lock is released, since that takes a while and calls the pool.
    fn remove(&self, mut unwanted: impl FnMut(&CachedJoin) -> bool) -> bool {
        let removed: Vec<_> = lock(&self.entries).extract_if(.., |entry| unwanted(entry)).collect();
        !removed.is_empty()
    }
}
