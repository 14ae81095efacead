//! A session's tables, from batches or from files.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use datafusion::datasource::file_format::options::ReadOptions;
use datafusion::datasource::listing::{ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::prelude::{ParquetReadOptions, SessionConfig};
use pyo3::FromPyObject;

/// With batches and partitions of the sizes that `config` has.
pub(super) fn in_memory(
    schema: SchemaRef,
    batches: &[RecordBatch],
    config: &SessionConfig,
) -> Result<Arc<dyn TableProvider>> {
    let mut pieces = Vec::new();
    for batch in batches {
        let (rows, size) = (batch.num_rows(), config.batch_size());
        pieces.extend((0..rows).step_by(size).map(|start| batch.slice(start, size.min(rows - start))));
    }
    let each = pieces.len().div_ceil(config.target_partitions()).max(1);
    let mut partitions: Vec<Vec<RecordBatch>> = pieces.chunks(each).map(<[_]>::to_vec).collect();
    partitions.resize(partitions.len().max(1), Vec::new());
    Ok(Arc::new(MemTable::try_new(schema, partitions)?))
}

/// A Parquet file, or those in a folder whose names have one ending.
#[derive(FromPyObject)]
pub(super) struct ParquetFiles {
    url: String,
    ending: String,
    /// The columns that the names of its folders give, and whether each has whole numbers.
    partitions: Vec<(String, bool)>,
}

impl ParquetFiles {
    pub(super) async fn table(self, state: SessionState) -> Result<Arc<dyn TableProvider>> {
        let typed = |(name, is_number)| (name, if is_number { DataType::Int64 } else { DataType::Utf8 });
        let options = ParquetReadOptions::default()
            .file_extension(&self.ending)
            .table_partition_cols(self.partitions.into_iter().map(typed).collect())
            .to_listing_options(state.config(), state.default_table_options());
        let config = ListingTableConfig::new(ListingTableUrl::parse(self.url)?).with_listing_options(options);
        Ok(Arc::new(ListingTable::try_new(config.infer_schema(&state).await?)?))
    }
}
