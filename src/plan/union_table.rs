//! The samples of several branches as one table, so that each is asked only for the columns that are needed.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::children::{ChildPlanner, likely_limit};
use super::scan::{Wanted, unique_scan};
use crate::exec::{Union, operator_for};
use crate::support::logical::{column_at, last_column, project};

/// The rows of all `branches`, in the order of the arrival times in their last columns. Each is in that order, and
/// they have the same names and types.
pub(super) fn merged(branches: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    let field = |(place, own): (usize, &Arc<Field>)| {
        let is_nullable = branches.iter().any(|branch| branch.schema().field(place).is_nullable());
        Field::clone(own).with_nullable(is_nullable)
    };
    let fields: Vec<Field> = branches[0].schema().fields().iter().enumerate().map(field).collect();
    unique_scan(Arc::new(UnionTable { branches, schema: Arc::new(Schema::new(fields)) }))
}

#[derive(Debug)]
struct UnionTable {
    branches: Vec<LogicalPlan>,
    schema: SchemaRef,
}

#[async_trait]
impl TableProvider for UnionTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let selected = Wanted::new(projection, filters, limit).columns(&self.schema);
        let planner = ChildPlanner::expecting(likely_limit(session), session)?;
        let mut children = Vec::new();
        for branch in &self.branches {
            let columns = selected.iter().map(|&place| column_at(branch, place));
            let rows = project(branch.clone(), columns.chain([last_column(branch).alias("union#arrival")]))?;
            children
                .push(planner.plan_child(&LogicalPlanBuilder::new(rows).limit(0, limit)?.build()?).await?);
        }
        let schema = Arc::new(self.schema.project(&selected)?);
        Ok(operator_for(Union { fetch: limit }, children, schema, session.config().target_partitions()))
    }
}
