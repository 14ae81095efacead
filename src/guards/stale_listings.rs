//! A folder keeps the files that it had when it was first listed.
//!
//! DataFusion remembers what is in a folder, by default for ever. The rows of a file that came later would have no
//! chance at all, and nothing in the sample would show it.

use datafusion::catalog::Session;
use datafusion::datasource::listing::ListingTable;
use datafusion::execution::cache::TableScopedPath;

/// Has the folders of `table` listed anew, unless the session says for how long a listing is good.
pub(crate) fn forget_listings(table: &ListingTable, session: &dyn Session) {
    let caches = &session.runtime_env().cache_manager;
    if let Some(listings) = caches.get_list_files_cache()
        && caches.get_list_files_cache_ttl().is_none()
    {
        for url in table.table_paths() {
            listings
                .remove(&TableScopedPath { table: url.get_table_ref().clone(), path: url.prefix().clone() });
        }
    }
}
