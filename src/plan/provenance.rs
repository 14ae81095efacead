//! Where a scan's rows come from.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Weak};

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::table::spec_of;

/// The tables of a plan, and a hash of what it does with them. Equal provenances suggest equal
/// rows, and prove nothing: a table may have changed in between.
#[derive(Debug, Clone)]
pub(crate) struct Provenance {
    tables: Vec<Weak<dyn TableProvider>>,
    hash: u64,
}

impl Provenance {
    /// `None` if the filtered plan may give other rows each time that it runs.
    pub(crate) fn of(plan: &LogicalPlan, filters: &[Expr]) -> Option<Self> {
        let mut tables = Vec::new();
        let visited = plan.apply_with_subqueries(|node| {
            let mut volatile = node.expressions().iter().any(Expr::is_volatile);
            if let LogicalPlan::TableScan(scan) = node {
                let table = source_as_provider(&scan.source)?;
                volatile |= spec_of(&*table).is_some();
                tables.push(Arc::downgrade(&table));
            }
            Ok(if volatile { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        });
        // A whole table is the same under any of its names.
        let whole = matches!(plan, LogicalPlan::TableScan(scan) if scan.projection.is_none() && scan.filters.is_empty());
        let mut hasher = DefaultHasher::new();
        ((!whole).then_some(plan), filters).hash(&mut hasher);
        matches!(visited, Ok(TreeNodeRecursion::Continue)).then(|| Self { tables, hash: hasher.finish() })
    }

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
