//! Where a scan's rows come from.

use std::sync::Weak;

use datafusion::catalog::TableProvider;

/// The tables of a plan, and a hash of what it does with them. Equal provenances suggest equal
/// rows, and prove nothing: a table may have changed in between.
#[derive(Debug, Clone)]
pub(crate) struct Provenance {
    /// The plan's tables, without those that are named by a path, which is in the hash.
    pub tables: Vec<Weak<dyn TableProvider>>,
    pub hash: u64,
    /// Whether its table holds its columns anyway, so that keeping them takes no more memory.
    pub is_in_memory: bool,
}

impl Provenance {
    pub(crate) fn is_dropped(&self) -> bool {
        self.tables.iter().any(|table| table.strong_count() == 0)
    }
}

impl PartialEq for Provenance {
    fn eq(&self, other: &Self) -> bool {
        let address = |table: &Weak<dyn TableProvider>| table.as_ptr().addr();
        self.hash == other.hash && self.tables.iter().map(address).eq(other.tables.iter().map(address))
    }
}
