//! Tells whether two plans are likely to give the same rows.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::scan::is_drawn;
use crate::spec::Provenance;
use crate::support::logical::any_own_expr;

/// `None` if the filtered plan may give other rows each time that it runs.
pub(crate) fn provenance_of(plan: &LogicalPlan, filters: &[Expr]) -> Option<Provenance> {
    let mut tables = Vec::new();
    let visited = plan.apply_with_subqueries(|node| {
        let mut volatile = any_own_expr(node, Expr::is_volatile);
        if let LogicalPlan::TableScan(scan) = node {
            let table = source_as_provider(&scan.source)?;
            volatile |= is_drawn(scan);
            tables.push(Arc::downgrade(&table));
        }
        Ok(if volatile { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    // A whole table is the same under any of its names.
    let whole =
        matches!(plan, LogicalPlan::TableScan(scan) if scan.projection.is_none() && scan.filters.is_empty());
    let mut hasher = DefaultHasher::new();
    ((!whole).then_some(plan), filters).hash(&mut hasher);
    matches!(visited, Ok(TreeNodeRecursion::Continue)).then(|| Provenance { tables, hash: hasher.finish() })
}
