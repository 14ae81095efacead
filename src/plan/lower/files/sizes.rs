//! Guesses the memory that a table of files would take.

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, ParquetSource};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::PhysicalExpr;

use crate::costs::time::{ASSUMED_COMPRESSION, ASSUMED_VALUE_BYTES};

pub(super) fn files_of(table: &FileScanConfig) -> impl Iterator<Item = &PartitionedFile> {
    table.file_groups.iter().flat_map(FileGroup::iter)
}

pub(super) struct Sizes {
    pub rows: usize,
    pub column_bytes: Vec<usize>,
}

impl Sizes {
    pub(super) fn guess(table: &FileScanConfig) -> Self {
        let (fields, statistics) =
            (table.file_source.table_schema().table_schema().fields(), table.statistics());
        let is_compressed =
            table.file_compression_type.is_compressed() || table.file_source.is::<ParquetSource>();
        let stored: usize = files_of(table).map(|file| file.effective_size() as usize).sum();
        let plain_bytes = stored * if is_compressed { ASSUMED_COMPRESSION } else { 1 };
        let counted = statistics.num_rows.get_value().copied();
        let rows = counted.unwrap_or(plain_bytes / fields.len().max(1) / ASSUMED_VALUE_BYTES);
        // Columns of varying width may be nearly all of the files.
        let varying = fields.iter().filter(|field| field.data_type().primitive_width().is_none()).count();

        let bytes = |(place, field): (usize, &Arc<Field>)| {
            let measured =
                statistics.column_statistics.get(place).and_then(|column| column.byte_size.get_value());
            match field.data_type().primitive_width() {
                Some(width) => rows * width,
                None => rows * size_of::<u128>() + measured.copied().unwrap_or(plain_bytes / varying),
            }
        };
        Self { rows, column_bytes: fields.iter().enumerate().map(bytes).collect() }
    }

    /// The memory for the columns from which `value` is computed.
    pub(super) fn bytes_of(&self, value: &Arc<dyn PhysicalExpr>) -> usize {
        collect_columns(value).iter().map(|column| self.column_bytes[column.index()]).sum()
    }
}
