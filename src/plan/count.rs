//! The table that a `random_join_count` call stands for.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::JoinSpec;
use super::exec::RandomJoinExec;
use super::lower::lower;
use crate::options::{Method, Options};

#[derive(Debug)]
pub(crate) struct CountTable {
    pub spec: JoinSpec,
    pub options: Options,
}

impl CountTable {
    pub(crate) fn full_schema() -> SchemaRef {
        let size = |name| Field::new(name, DataType::Decimal128(38, 0), false);
        let exact = Field::new("exact", DataType::Boolean, false);
        Arc::new(Schema::new(vec![size("estimate"), size("low"), size("high"), exact]))
    }
}

#[async_trait]
impl TableProvider for CountTable {
    fn schema(&self) -> SchemaRef {
        Self::full_schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // Counting needs slots that can be drawn without a ban, whatever method would sample best.
        let options =
            Options { method: Some(Method::Flat), ..self.options.in_session(session.config_options()) };
        let (mut recipe, scans) = lower(&self.spec, options, &[], &[], session).await?;
        recipe.output.schema = match projection {
            Some(projection) => Arc::new(self.schema().project(projection)?),
            None => self.schema(),
        };
        recipe.counts = true;
        Ok(Arc::new(RandomJoinExec::new(recipe, scans, None, 1)))
    }
}
