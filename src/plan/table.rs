//! The table that a `random_join` call stands for.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::TableReference;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableScan, TableType,
};
use datafusion::physical_plan::ExecutionPlan;

use super::exec::RandomJoinExec;
use super::lower::lower;
use super::{CountTable, JoinSpec, subquery_of};
use crate::options::Options;

#[derive(Debug, Clone)]
pub(crate) struct JoinTable {
    pub spec: JoinSpec,
    pub options: Options,
}

impl JoinTable {
    pub(crate) fn new(spec: JoinSpec, options: Options) -> Self {
        Self { spec, options }
    }

    /// A copy of the join that `scan` reads, if it reads one.
    pub(crate) fn scanned_by(scan: &TableScan) -> Option<Self> {
        source_as_provider(&scan.source).ok()?.downcast_ref().cloned()
    }
}

/// The join behind a table of this crate.
pub(super) fn spec_of(table: &dyn TableProvider) -> Option<&JoinSpec> {
    let sampled = table.downcast_ref::<JoinTable>().map(|table| &table.spec);
    sampled.or(table.downcast_ref::<CountTable>().map(|table| &table.spec))
}

/// A scan that equals no other. DataFusion compares scans by name and would merge two calls.
pub(crate) fn unique_scan(table: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    let name = TableReference::bare(format!("random_join#{}", CALLS.fetch_add(1, Ordering::Relaxed)));
    LogicalPlanBuilder::scan(name, provider_as_source(table), None)?.build()
}

#[async_trait]
impl TableProvider for JoinTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.spec.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    /// Taking a filter lets the limit above it reach the join.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| {
            let foreign = filter.contains_outer() || filter.exists(|part| Ok(subquery_of(part).is_some()))?;
            Ok(if foreign {
                TableProviderFilterPushDown::Unsupported
            } else {
                TableProviderFilterPushDown::Exact
            })
        };
        filters.iter().map(support).collect()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let selected = projection.cloned().unwrap_or_else(|| (0..self.spec.columns.len()).collect());
        let options = Options { error: None, ..self.options.in_session(session.config_options()) };
        let (recipe, scans) = lower(&self.spec, options, &selected, filters, session).await?;
        let partitions = session.config().target_partitions();
        Ok(Arc::new(RandomJoinExec::new(recipe, scans, limit, partitions)))
    }
}
