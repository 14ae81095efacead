//! Makes and recognises particular scans of tables.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, TableScan};

const SCAN_NAME: &str = "random_join#";

/// A scan that equals no other. DataFusion compares scans by name and would merge two samples.
pub(in crate::plan) fn unique_scan(table: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
    static SCANS: AtomicU64 = AtomicU64::new(0);
    let name = TableReference::bare(format!("{SCAN_NAME}{}", SCANS.fetch_add(1, Ordering::Relaxed)));
    LogicalPlanBuilder::scan(name, provider_as_source(table), None)?.build()
}

/// Whether `scan` came from [`unique_scan`].
pub(in crate::plan) fn is_unique_scan(scan: &TableScan) -> bool {
    scan.table_name.table().starts_with(SCAN_NAME)
}

/// Whether `plan` is a table of Parquet files.
pub(in crate::plan) fn is_parquet_table(plan: &LogicalPlan) -> bool {
    let LogicalPlan::TableScan(scan) = plan else {
        return false;
    };
    let table = source_as_provider(&scan.source).ok();
    let listing = table.as_ref().and_then(|table| table.downcast_ref::<ListingTable>());
    // The tables of the shell and of Python say so under a name that no column has.
    let is_parquet = listing.is_some_and(|table| table.options().format.get_ext() == "parquet")
        || scan.source.get_column_default("random_join.parquet").is_some();
    is_parquet && scan.fetch.is_none()
}
