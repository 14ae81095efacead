//! A session's tables, from batches or from files.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, FieldRef, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::datasource::file_format::options::ReadOptions;
use datafusion::datasource::listing::{ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::datasource::{MemTable, ViewTable, provider_as_source};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use datafusion::prelude::{ParquetReadOptions, SessionConfig, cast, ident, lit, nullif};
use pyo3::FromPyObject;

use super::store::STORE_URL;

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

/// How Hive and those who follow it name the folder of a partition whose value is NULL.
const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

/// A Parquet file, or those in a folder whose names have one ending.
#[derive(FromPyObject)]
pub(super) struct ParquetFiles {
    url: String,
    ending: String,
    partitions: Vec<Partition>,
}

/// A column that the names of folders give.
#[derive(FromPyObject)]
struct Partition {
    name: String,
    is_number: bool,
    has_null: bool,
}

impl Partition {
    fn data_type(&self) -> DataType {
        if self.is_number { DataType::Int64 } else { DataType::Utf8 }
    }
}

impl ParquetFiles {
    pub(super) async fn listing(&self, state: &SessionState) -> Result<ListingTable> {
        let as_listed = |column: &Partition| {
            (column.name.clone(), if column.has_null { DataType::Utf8 } else { column.data_type() })
        };
        let options = ParquetReadOptions::default()
            .file_extension(&self.ending)
            .table_partition_cols(self.partitions.iter().map(as_listed).collect())
            .to_listing_options(state.config(), state.default_table_options());
        let config = ListingTableConfig::new(own_url(&self.url)?).with_listing_options(options);
        ListingTable::try_new(config.infer_schema(state).await?)
    }

    /// `table`, or a view of it in which NULL partitions are NULL. DataFusion would give the name of their folder.
    pub(super) fn with_nulls(&self, table: Arc<dyn TableProvider>) -> Result<Arc<dyn TableProvider>> {
        // DataFusion takes two scans of one name for the same.
        static FOLDERS: AtomicU64 = AtomicU64::new(0);
        if !self.partitions.iter().any(|column| column.has_null) {
            return Ok(table);
        }
        let value = |field: &FieldRef| match self
            .partitions
            .iter()
            .find(|column| column.has_null && column.name == *field.name())
        {
            Some(column) => {
                cast(nullif(ident(&column.name), lit(NULL_PARTITION)), column.data_type()).alias(&column.name)
            }
            None => ident(field.name()),
        };
        let values: Vec<Expr> = table.schema().fields().iter().map(value).collect();
        let files = LogicalPlanBuilder::scan(
            format!("files{}", FOLDERS.fetch_add(1, Ordering::Relaxed)),
            provider_as_source(table),
            None,
        )?;
        Ok(Arc::new(ViewTable::new(files.project(values)?.build()?, None)))
    }
}

/// `table`, reading through the session's own store if it is a whole file or folder.
pub(super) fn in_own_store(table: &ListingTable) -> Result<ListingTable> {
    match &table.table_paths()[..] {
        [url] if url.get_glob().is_none() && table.options().table_partition_cols.is_empty() => {
            let config =
                ListingTableConfig::new(own_url(url.as_str())?).with_listing_options(table.options().clone());
            ListingTable::try_new(config.with_schema(table.schema()))
        }
        _ => Ok(table.clone()),
    }
}

fn own_url(file_url: &str) -> Result<ListingTableUrl> {
    ListingTableUrl::parse(file_url.replacen("file://", STORE_URL, 1))
}
