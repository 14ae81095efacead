//! A text file as a table, read anew by each scan.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfigBuilder;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectStore, ObjectStoreExt};
use datafusion::physical_plan::ExecutionPlan;

use super::hints::Hints;
use super::profile::Reading;
use super::scan::TextSource;
use super::source::{Format, Source};

#[derive(Debug, Clone)]
pub(super) struct TextTable {
    pub source: Source,
    pub format: Format,
    pub readings: Vec<Reading>,
    pub schema: SchemaRef,
    pub hints: Hints,
}

#[async_trait]
impl TableProvider for TextTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_column_default(&self, name: &str) -> Option<&Expr> {
        self.hints.get(name)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let url = ObjectStoreUrl::local_filesystem();
        let file = listed(&self.source, &*session.runtime_env().object_store(&url)?).await;
        let scan = FileScanConfigBuilder::new(url, Arc::new(TextSource::new(self.clone(), session)))
            .with_file(file)
            .with_file_compression_type(self.source.compression)
            .with_projection_indices(projection.cloned())?
            .with_limit(limit);
        Ok(DataSourceExec::from_data_source(scan.build()))
    }
}

/// The file as the store knows it. Only its size and version matter, and a pipe has neither.
async fn listed(source: &Source, store: &dyn ObjectStore) -> PartitionedFile {
    if source.path.is_file()
        && let Ok(path) = Path::from_filesystem_path(&source.path)
        && let Ok(file) = store.head(&path).await
    {
        return PartitionedFile::new_from_meta(file);
    }
    PartitionedFile::new(source.path.to_string_lossy(), 0)
}
