//! A subplan that is computed once, as a table.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::pushdown::Pushdown;
use crate::exec::{ComputedOnce, HeldRows, operator_for};
use crate::plan::children::ChildPlanner;

#[derive(Debug)]
pub(in crate::plan) struct SharedTable {
    pub plan: LogicalPlan,
    /// Where all tables for this subplan find its rows.
    pub rows: Arc<HeldRows>,
}

impl SharedTable {
    /// The shared subplan that `scan` reads, if it reads one.
    pub(in crate::plan) fn plan_behind(scan: &TableScan) -> Option<LogicalPlan> {
        Some(source_as_provider(&scan.source).ok()?.downcast_ref::<Self>()?.plan.clone())
    }
}

#[async_trait]
impl TableProvider for SharedTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.plan.schema().inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = Pushdown::of_scan(projection, limit, &self.schema()).columns;
        let schema = Arc::new(self.schema().project(&columns)?);
        let planner = ChildPlanner::new(session)?;
        let child = planner.plan_child(&planner.optimize(&self.plan)?).await?;
        Ok(operator_for(ComputedOnce { rows: Arc::clone(&self.rows), columns }, vec![child], schema, 1))
    }
}
