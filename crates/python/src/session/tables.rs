//! A table of batches, and the batches of a table.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::prelude::SessionConfig;

use super::exchange::Exported;
use super::types::{converted, for_python};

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

/// The rows that `table` has now. It must not be called within the runtime.
pub(super) fn rows_of(table: &MemTable) -> Result<Exported> {
    let schema = for_python(&table.schema());
    let batches = table.batches.iter().flat_map(|partition| partition.blocking_read().clone());
    Ok(Exported { batches: batches.map(|batch| converted(&batch, &schema)).collect::<Result<_>>()?, schema })
}
