//! A table of batches.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::prelude::SessionConfig;

/// Makes a table whose batches and partitions have the sizes that `config` gives.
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
