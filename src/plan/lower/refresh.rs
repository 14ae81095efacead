//! Makes a sample see the files that a folder has now.
//!
//! DataFusion remembers what is in a folder, by default for ever. The rows of a file that came later would have no
//! chance at all, and nothing in the sample would show it.

use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::execution::cache::TableScopedPath;
use datafusion::logical_expr::LogicalPlan;

/// Has the folders under `plan` listed anew, unless the session says for how long a listing is good.
pub(super) fn forget_listings(plan: &LogicalPlan, session: &dyn Session) -> Result<()> {
    let caches = &session.runtime_env().cache_manager;
    let Some(listings) =
        caches.get_list_files_cache().filter(|_| caches.get_list_files_cache_ttl().is_none())
    else {
        return Ok(());
    };
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(provider) = source_as_provider(&scan.source)
            && let Some(table) = provider.downcast_ref::<ListingTable>()
        {
            for url in table.table_paths() {
                listings.remove(&TableScopedPath {
                    table: url.get_table_ref().clone(),
                    path: url.prefix().clone(),
                });
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}
