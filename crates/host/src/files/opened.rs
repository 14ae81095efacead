//! A text file that a table or a view holds on to. It is read by position, so its layout must stay what it was.

use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::lock::Mutex;

use super::choices::Choices;
use super::detect::detect;
use super::source::{Source, about};
use super::table::TextTable;

/// A file's length and time of change.
pub(super) type Stamp = (u64, Option<SystemTime>);

/// `None` if `source` is no file that can be read twice.
pub(super) fn stamp_of(source: &Source) -> Option<Stamp> {
    source
        .path
        .metadata()
        .ok()
        .filter(std::fs::Metadata::is_file)
        .map(|file| (file.len(), file.modified().ok()))
}

#[derive(Debug)]
pub(super) struct OpenedFile {
    /// What reads it.
    pub table: Arc<dyn TableProvider>,
    /// What was detected when it was opened, with these `choices`.
    pub detected: TextTable,
    pub choices: Choices,
    /// The last stamp at which it was seen to have that layout.
    pub verified: Mutex<Option<Stamp>>,
}

impl OpenedFile {
    async fn verify(&self) -> Result<()> {
        let source = &self.detected.source;
        let (stamp, mut verified) = (stamp_of(source), self.verified.lock().await);
        if stamp == *verified {
            return Ok(());
        }
        let path = source.path.display();
        source
            .path
            .metadata()
            .map_err(|error| std::io::Error::new(error.kind(), format!("cannot read {path}: {error}")))?;
        let present = detect(source, &self.choices).await.map_err(|error| about(source, &error))?.table;
        let layout = |table: &TextTable| {
            let names: Vec<String> = table.schema.fields().iter().map(|field| field.name().clone()).collect();
            (names, table.format.separator, table.format.skip, table.format.encoding)
        };
        if layout(&present) != layout(&self.detected) {
            return exec_err!(
                "{path} has been rewritten with other columns or in another layout since it was opened; make its table, \
                 view or session again"
            );
        }
        *verified = stamp;
        Ok(())
    }
}

#[async_trait]
impl TableProvider for OpenedFile {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_column_default(&self, name: &str) -> Option<&Expr> {
        self.table.get_column_default(name)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.verify().await?;
        self.table.scan(session, projection, filters, limit).await
    }
}
