//! A session's tables and views with what each was made from, and the other names that its queries have read.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::exec_err;
use datafusion::error::Result;
use pyo3::prelude::*;

use crate::exit::lock;

/// The path or the statement from which Python can make a table again.
pub(super) type Source = Arc<Py<PyAny>>;

#[derive(Debug, Clone)]
pub(super) struct Entry {
    pub name: String,
    pub table: Arc<dyn TableProvider>,
    pub source: Option<Source>,
    /// The other names that were looked up to make it.
    pub reads: BTreeSet<String>,
}

impl Entry {
    pub(super) fn new(name: String, table: Arc<dyn TableProvider>, source: Option<Source>) -> Self {
        Self { name, table, source, reads: BTreeSet::new() }
    }
}

tokio::task_local! {
    /// For the statement that is being planned: a name that it must not find, and those that it has looked up.
    static LOOKUPS: (Option<String>, RefCell<BTreeSet<String>>);
}

/// What some `planning` gives if there is no table with the `hidden` name, and the names that it looks up.
pub(super) async fn with_lookups<T>(
    hidden: Option<String>,
    planning: impl Future<Output = T>,
) -> (T, BTreeSet<String>) {
    LOOKUPS
        .scope((hidden, RefCell::default()), async {
            (planning.await, LOOKUPS.with(|lookups| lookups.1.take()))
        })
        .await
}

#[derive(Debug, Default)]
pub(super) struct Tables {
    /// In the order in which they were made, so a view stands after all that it reads, unless that has been replaced.
    entries: Mutex<Vec<Entry>>,
    /// The names that were asked for and are no table. Some of them are paths.
    other_names: Mutex<BTreeSet<String>>,
}

impl Tables {
    pub(super) fn other_names(&self) -> Vec<String> {
        lock(&self.other_names).iter().cloned().collect()
    }

    pub(super) fn entries(&self) -> Vec<Entry> {
        lock(&self.entries).clone()
    }

    /// Adds an `entry`, and returns the one that had its name.
    pub(super) fn put(&self, entry: Entry) -> Option<Entry> {
        let mut entries = lock(&self.entries);
        let replaced = entries.extract_if(.., |other| other.name == entry.name).next();
        entries.push(entry);
        replaced
    }

    /// Makes these its `entries` again, and returns those that it had.
    pub(super) fn restore(&self, entries: Vec<Entry>) -> Vec<Entry> {
        std::mem::replace(&mut lock(&self.entries), entries)
    }

    /// Notes how the table with this `name` was made, unless that is known, as after `IF NOT EXISTS`.
    pub(super) fn note_source(&self, name: &str, source: Source, mut reads: BTreeSet<String>) {
        if let Some(entry) =
            lock(&self.entries).iter_mut().find(|entry| entry.name == name && entry.source.is_none())
        {
            reads.remove(name);
            (entry.source, entry.reads) = (Some(source), reads);
        }
    }

    fn find(&self, name: &str) -> Option<Arc<dyn TableProvider>> {
        lock(&self.entries).iter().find(|entry| entry.name == name).map(|entry| Arc::clone(&entry.table))
    }
}

#[async_trait]
impl SchemaProvider for Tables {
    fn table_names(&self) -> Vec<String> {
        lock(&self.entries).iter().map(|entry| entry.name.clone()).collect()
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let is_hidden = LOOKUPS.try_with(|(hidden, reads)| {
            reads.borrow_mut().insert(name.to_owned());
            hidden.as_deref() == Some(name)
        });
        let table = self.find(name).filter(|_| !is_hidden.unwrap_or(false));
        if table.is_none() {
            lock(&self.other_names).insert(name.to_owned());
        }
        Ok(table)
    }

    fn register_table(
        &self,
        name: String,
        table: Arc<dyn TableProvider>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        if self.table_exist(&name) {
            return exec_err!("The table {name} already exists");
        }
        Ok(self.put(Entry::new(name, table, None)).map(|entry| entry.table))
    }

    fn deregister_table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let removed = lock(&self.entries).extract_if(.., |entry| entry.name == name).next();
        Ok(removed.map(|entry| entry.table))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.find(name).is_some()
    }
}
