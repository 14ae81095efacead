//! Lists the files that a scan reads, with their versions.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableScan};
use datafusion::object_store::{self, ObjectStore};
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};

use super::sizes::files_of;
use crate::guards::without_float_ranges;
use crate::run::{present_version, row_groups_in_footer};
use crate::spec::{FilePart, ROW_BITS, RowGroups};
use crate::support::files::is_same_version;

/// The formats whose readers give a file's rows in the same order each time. The last is the shell's.
const FORMATS: [&str; 6] = ["parquet", "csv", "json", "arrow", "avro", "text"];

pub(super) struct Listing {
    /// Reads all columns.
    pub table: FileScanConfig,
    pub parts: Vec<FilePart>,
    pub may_be_copies: bool,
    /// The scan's filters that all rows of these files pass.
    pub filters_done: Vec<Expr>,
}

/// What `plan` reads, if it is a scan of files whose rows have addresses.
pub(super) fn file_scan(plan: &Arc<dyn ExecutionPlan>) -> Option<&FileScanConfig> {
    let table = plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref::<FileScanConfig>()?;
    FORMATS.contains(&table.file_source.file_type()).then_some(table)
}

/// `None` if the table does more than read whole files, or if its files are not as it says.
pub(super) async fn list(
    scan: &TableScan,
    is_on_cluster: bool,
    session: &dyn Session,
) -> Result<Option<Listing>> {
    let provider = source_as_provider(&scan.source)?;
    // DataFusion remembers what is in a folder. If that is out of date, the folder is listed once more.
    for _ in 0..2 {
        let plan = provider.scan(session, None, &unnormalize_cols(scan.filters.clone()), None).await?;
        let Some(table) = file_scan(&plan).filter(|table| is_plain(table, &*provider)) else {
            break;
        };
        let table = &without_float_ranges(table);
        let may_be_copies = is_on_cluster && table.object_store_url.as_str().starts_with("file:");
        if let Some(parts) = parts(table, may_be_copies, session).await? {
            let filters_done = exact_filters(&*provider, &scan.filters)?;
            let has_addresses = parts.len() >> (u64::BITS - ROW_BITS) == 0;
            return Ok(has_addresses.then(|| Listing {
                table: table.clone(),
                parts,
                may_be_copies,
                filters_done,
            }));
        }
        if let Some(listings) = session.runtime_env().cache_manager.get_list_files_cache() {
            listings.clear();
        }
    }
    Ok(None)
}

fn is_plain(table: &FileScanConfig, provider: &dyn TableProvider) -> bool {
    let fields = provider.schema().fields().clone();
    table.limit.is_none()
        && table.file_source.filter().is_none()
        && *table.file_source.table_schema().table_schema().fields() == fields
        && table.projected_schema().is_ok_and(|schema| *schema.fields() == fields)
        && files_of(table).all(|file| file.range.is_none() && file.extensions.is_empty())
}

fn exact_filters(provider: &dyn TableProvider, filters: &[Expr]) -> Result<Vec<Expr>> {
    let support = provider.supports_filters_pushdown(&filters.iter().collect::<Vec<_>>())?;
    let exact =
        filters.iter().zip(support).filter(|(_, support)| *support == TableProviderFilterPushDown::Exact);
    Ok(exact.map(|(filter, _)| filter.clone()).collect())
}

/// `None` if a file is not as it was listed.
async fn parts(
    table: &FileScanConfig,
    may_be_copies: bool,
    session: &dyn Session,
) -> Result<Option<Vec<FilePart>>> {
    let options = session.config_options();
    let parquet = table.file_source.downcast_ref::<ParquetSource>();
    let mut split = None;
    if parquet.is_none() && options.optimizer.repartition_file_scans {
        let (partitions, least_bytes) =
            (options.execution.target_partitions, options.optimizer.repartition_file_min_size);
        split = table.file_source.repartitioned(partitions, least_bytes, None, table)?;
    }
    let files: Vec<PartitionedFile> = files_of(split.as_ref().unwrap_or(table)).cloned().collect();
    let store = session.runtime_env().object_store(&table.object_store_url)?;
    let parts = stream::iter(files).map(|file| part(file, parquet, &store, may_be_copies));
    let parts: Vec<_> = parts.buffered(options.execution.meta_fetch_concurrency.get()).try_collect().await?;
    Ok(parts.into_iter().collect())
}

async fn part(
    file: PartitionedFile,
    parquet: Option<&ParquetSource>,
    store: &Arc<dyn ObjectStore>,
    may_be_copies: bool,
) -> Result<Option<FilePart>> {
    let (now, version) = match present_version(&**store, file.path(), may_be_copies).await {
        Err(object_store::Error::NotFound { .. }) => return Ok(None),
        found => found?,
    };
    if !is_same_version(&now, &file.object_meta) {
        return Ok(None);
    }
    let row_groups = match parquet {
        Some(source) => row_groups_in_footer(source, &file, store).await?,
        None => RowGroups::default(),
    };
    Ok(Some(FilePart { file, version, row_groups }))
}
