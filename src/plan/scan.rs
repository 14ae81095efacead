//! How this crate's tables stand in a logical plan, and what the plan asks of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::datatypes::Schema;
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableScan,
};

use crate::support::logical::has_subquery;

const SCAN_NAME: &str = "random_join#";

/// A scan that equals no other. DataFusion compares scans by name and would merge two samples.
pub(super) fn unique_scan(table: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
    static SCANS: AtomicU64 = AtomicU64::new(0);
    let name = TableReference::bare(format!("{SCAN_NAME}{}", SCANS.fetch_add(1, Ordering::Relaxed)));
    LogicalPlanBuilder::scan(name, provider_as_source(table), None)?.build()
}

/// Whether `scan` came from [`unique_scan`].
pub(super) fn is_drawn(scan: &TableScan) -> bool {
    scan.table_name.table().starts_with(SCAN_NAME)
}

/// What the operators above a table want of it.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    pub projection: Option<&'a Vec<usize>>,
    pub filters: &'a [Expr],
    pub limit: Option<usize>,
}

impl Wanted<'_> {
    /// The places of the wanted columns of a table with this `schema`.
    pub(super) fn columns(&self, schema: &Schema) -> Vec<usize> {
        self.projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect())
    }
}

/// Which of `filters` a table takes over. Taking one lets the limit above it reach the table.
/// A filter on the last column of a `timed` table must wait until the row is drawn.
pub(super) fn take_filters(
    filters: &[&Expr],
    schema: &Schema,
    timed: bool,
) -> Vec<TableProviderFilterPushDown> {
    let arrival = schema.fields().last().filter(|_| timed).map(|field| field.name());
    let support = |filter: &&Expr| {
        let reads_arrival = filter.column_refs().iter().any(|column| Some(&column.name) == arrival);
        if reads_arrival || filter.contains_outer() || has_subquery(filter) {
            TableProviderFilterPushDown::Unsupported
        } else {
            TableProviderFilterPushDown::Exact
        }
    };
    filters.iter().map(support).collect()
}
