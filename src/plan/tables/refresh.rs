//! Makes a sample see the files that its tables have now.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;

use crate::guards::{forget_listings, forget_replaced_files};

/// Drops what the session remembers of earlier files of the tables that these `plans` scan.
pub(super) async fn refresh_tables(plans: &[LogicalPlan], session: &dyn Session) -> Result<()> {
    let mut tables = Vec::new();
    for plan in plans {
        plan.apply_with_subqueries(|node| {
            if let LogicalPlan::TableScan(scan) = node
                && let Ok(table) = source_as_provider(&scan.source)
                && !tables.iter().any(|known| Arc::ptr_eq(known, &table))
            {
                tables.push(table);
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    for table in tables.iter().filter_map(|table| table.downcast_ref::<ListingTable>()) {
        forget_listings(table, session);
        forget_replaced_files(table, session).await?;
    }
    Ok(())
}
