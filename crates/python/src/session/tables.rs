//! A session's tables, from batches or from files.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::MemTable;
use datafusion::datasource::file_format::options::ReadOptions;
use datafusion::datasource::listing::{ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::error::Result;
use datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext};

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

/// The table that `path` names in `FROM`. If it `is_parquet`, other files in its folder are left out.
pub(super) async fn in_files(
    context: SessionContext,
    path: String,
    is_parquet: bool,
) -> Result<Arc<dyn TableProvider>> {
    if !is_parquet {
        return context.table_provider(TableReference::bare(path)).await;
    }
    let (url, state) = (ListingTableUrl::parse(path)?, context.state());
    let extension = if url.is_collection() { ".parquet" } else { "" };
    let options = ParquetReadOptions::default().file_extension(extension);
    let options = options.to_listing_options(state.config(), state.default_table_options());
    let mut config = ListingTableConfig::new(url).with_listing_options(options);
    if !extension.is_empty() {
        config = config.infer_partitions_from_path(&state).await?;
    }
    Ok(Arc::new(ListingTable::try_new(config.infer_schema(&state).await?)?))
}
