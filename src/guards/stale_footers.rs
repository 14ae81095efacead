//! A Parquet file that is replaced within the same second keeps its old footer and statistics.
//!
//! DataFusion's caches know a file by its size and its time, which an object store gives in whole seconds. Its entity
//! tag tells more.

use datafusion::catalog::Session;
use datafusion::datasource::listing::ListingTable;
use datafusion::error::Result;
use datafusion::execution::cache::TableScopedPath;
use datafusion::execution::cache::cache_manager::CacheManager;
use datafusion::object_store::ObjectMeta;
use futures::TryStreamExt;

use crate::support::files::is_same_version;

/// Drops the cached footer of `file`, if that came from another version of it.
pub fn forget_replaced_footer(file: &ObjectMeta, caches: &CacheManager) {
    let footers = caches.get_file_metadata_cache();
    if footers.get(&file.location).is_some_and(|cached| !is_same_version(&cached.meta, file)) {
        footers.remove(&file.location);
    }
}

/// Drops all that is cached of earlier versions of the files of `table`.
pub(crate) async fn forget_replaced_files(table: &ListingTable, session: &dyn Session) -> Result<()> {
    if table.options().format.get_ext() != "parquet" {
        return Ok(());
    }
    let caches = &session.runtime_env().cache_manager;
    for url in table.table_paths() {
        let store = session.runtime_env().object_store(url)?;
        let mut files = url.list_all_files(session, &*store, &table.options().file_extension).await?;
        while let Some(file) = files.try_next().await? {
            forget_replaced_footer(&file, caches);
            let key = TableScopedPath { table: url.get_table_ref().clone(), path: file.location.clone() };
            if let Some(statistics) = caches.get_file_statistic_cache()
                && statistics.get(&key).is_some_and(|cached| !is_same_version(&cached.meta, &file))
            {
                statistics.remove(&key);
            }
        }
    }
    Ok(())
}
