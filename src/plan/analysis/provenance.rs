//! Tells whether two plans are likely to give the same rows.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::{ListingTable, ListingTableUrl};
use datafusion::datasource::{MemTable, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};

use super::scans::is_unique_scan;
use crate::spec::Provenance;
use crate::support::logical::any_own_expr;

/// `None` if the filtered plan may give other rows each time that it runs.
pub(crate) fn provenance_of(plan: &LogicalPlan, filters: &[Expr]) -> Option<Provenance> {
    let (mut tables, mut hasher) = (Vec::new(), DefaultHasher::new());
    let visited = plan.apply_with_subqueries(|node| {
        let mut volatile = any_own_expr(node, Expr::is_volatile);
        if let LogicalPlan::TableScan(scan) = node {
            let table = source_as_provider(&scan.source)?;
            volatile |= is_unique_scan(scan);
            match path_in_name(scan, &*table) {
                Some(path) => (path, table.schema()).hash(&mut hasher),
                None => tables.push(Arc::downgrade(&table)),
            }
        }
        Ok(if volatile { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    // A whole table is the same under any of its names.
    let whole =
        matches!(plan, LogicalPlan::TableScan(scan) if scan.projection.is_none() && scan.filters.is_empty());
    ((!whole).then_some(plan), filters).hash(&mut hasher);
    let provenance =
        Provenance { tables, hash: hasher.finish(), is_in_memory: filters.is_empty() && is_in_memory(plan) };
    matches!(visited, Ok(TreeNodeRecursion::Continue)).then_some(provenance)
}

/// The files of a table that is named by their path. Each statement makes such a table anew.
fn path_in_name(scan: &TableScan, table: &dyn TableProvider) -> Option<String> {
    // The tables of the shell and of Python give it under a name that no column has.
    if let Some(path) = table.get_column_default("random_join.path") {
        return Some(path.to_string());
    }
    let name = Some(scan.table_name.table()).filter(|name| name.contains(['.', '/']))?;
    let [url] = &table.downcast_ref::<ListingTable>()?.table_paths()[..] else { return None };
    let named = ListingTableUrl::parse(name).ok().filter(|named| named.as_str() == url.as_str())?;
    Some(format!("{named}{:?}", named.get_glob()))
}

/// Whether `plan` gives columns of an in-memory table as they are.
fn is_in_memory(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::TableScan(scan) => {
            scan.filters.is_empty()
                && source_as_provider(&scan.source).is_ok_and(|table| table.is::<MemTable>())
        }
        LogicalPlan::SubqueryAlias(alias) => is_in_memory(&alias.input),
        LogicalPlan::Projection(projection) => {
            let is_column = |expr: &Expr| matches!(expr.clone().unalias(), Expr::Column(_));
            projection.expr.iter().all(is_column) && is_in_memory(&projection.input)
        }
        _ => false,
    }
}
