//! How this crate's tables stand in a logical plan, and what the plan asks of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::datatypes::Schema;
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableScan,
};

use crate::support::logical::{filtered, has_subquery};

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

/// Whether `plan` is a table of Parquet files.
pub(super) fn is_parquet_table(plan: &LogicalPlan) -> bool {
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

/// What the operators above a table want of it.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    pub projection: Option<&'a Vec<usize>>,
    pub filters: &'a [Expr],
    pub limit: Option<usize>,
    /// The rows to pass over before the limit counts.
    pub offset: usize,
}

impl<'a> Wanted<'a> {
    pub(super) fn new(projection: Option<&'a Vec<usize>>, filters: &'a [Expr], limit: Option<usize>) -> Self {
        Self { projection, filters, limit, offset: 0 }
    }

    /// The places of the wanted columns of a table with this `schema`.
    pub(super) fn columns(&self, schema: &Schema) -> Vec<usize> {
        self.projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect())
    }

    /// The wanted columns of the first rows of `plan`, which has been filtered.
    pub(super) fn narrow(&self, plan: LogicalPlan, schema: &Schema) -> Result<LogicalPlan> {
        let plan = LogicalPlanBuilder::new(plan).select(self.columns(schema))?;
        let is_cut = self.limit.is_some() || self.offset > 0;
        if is_cut { plan.limit(self.offset, self.limit)?.build() } else { plan.build() }
    }

    /// All that is wanted of `table`.
    pub(super) fn of(&self, table: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
        let schema = table.schema();
        self.narrow(filtered(unique_scan(table)?, self.filters)?, &schema)
    }
}

pub(super) fn take_no_filters(filters: &[&Expr]) -> Vec<TableProviderFilterPushDown> {
    vec![TableProviderFilterPushDown::Unsupported; filters.len()]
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
