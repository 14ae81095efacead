//! What is particular to Parquet: rows have numbers, and pages can be skipped.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::Schema;
use bytes::Bytes;
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{DefaultParquetFileReaderFactory, ParquetRowSelection};
use datafusion::datasource::physical_plan::{FileSource, ParquetFileReaderFactory, ParquetSource};
use datafusion::error::Result;
use datafusion::functions::core::file_row_index;
use datafusion::object_store::{OBJECT_STORE_COALESCE_DEFAULT, ObjectStore, coalesce_ranges};
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderOptions, RowSelection};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::{PageIndexPolicy, ParquetMetaData, RowGroupMetaData};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::projection::ProjectionExpr;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use futures::future::BoxFuture;

use super::version::read_verified;
use crate::spec::{FilePart, Files, RowGroups};

/// The row groups of a `file` that `source` reads.
pub(crate) async fn row_groups_in_footer(
    source: &ParquetSource,
    file: &PartitionedFile,
    store: &Arc<dyn ObjectStore>,
) -> Result<RowGroups> {
    let mut reader =
        readers(source, store).create_reader(0, file.clone(), None, &ExecutionPlanMetricsSet::new())?;
    let footer = reader.get_metadata(None).await?;
    let mut rows = 0;
    let ends = footer.row_groups().iter().map(|group| {
        rows += group.num_rows().unsigned_abs();
        rows
    });
    let mut columns = footer.row_groups().iter().flat_map(RowGroupMetaData::columns);
    let has_page_index = source.table_parquet_options().global.enable_page_index
        && columns.all(|column| column.offset_index_offset().is_some());
    Ok(RowGroups { ends: ends.collect(), has_page_index })
}

/// A column with each row's number in its file, whichever rows are skipped.
pub(super) fn row_number(options: &Arc<ConfigOptions>) -> Result<ProjectionExpr> {
    let number =
        ScalarFunctionExpr::try_new(file_row_index(), Vec::new(), &Schema::empty(), Arc::clone(options))?;
    Ok(ProjectionExpr::new(Arc::new(number), "random_join#row"))
}

/// The file of `part`, of which only `rows` are read. They ascend.
pub(super) fn only_rows(part: &FilePart, rows: &[u64]) -> PartitionedFile {
    let ranges = rows.iter().map(|&row| row as usize..row as usize + 1);
    let selection = RowSelection::from_consecutive_ranges(ranges, part.row_groups.rows() as usize);
    part.file.clone().with_extension(ParquetRowSelection::new(selection))
}

/// `source` for the `part` of `files` with this number, counting its bytes. If it `skips_rows`, it reads only the pages
/// that it needs.
pub(super) fn counting(
    source: &ParquetSource,
    files: &Arc<Files>,
    part: usize,
    store: &Arc<dyn ObjectStore>,
    skips_rows: bool,
    bytes_read: Count,
) -> Arc<dyn FileSource> {
    let loads_page_index = skips_rows && files.parts[part].row_groups.has_page_index;
    let remote = RemotePart { files: Arc::clone(files), part, store: Arc::clone(store) };
    let remote = (!files.is_local()).then_some(remote);
    let readers = Readers { inner: readers(source, store), remote, loads_page_index, bytes_read };
    Arc::new(source.clone().with_parquet_file_reader_factory(Arc::new(readers)))
}

fn readers(source: &ParquetSource, store: &Arc<dyn ObjectStore>) -> Arc<dyn ParquetFileReaderFactory> {
    let default = || Arc::new(DefaultParquetFileReaderFactory::new(Arc::clone(store))) as _;
    source.parquet_file_reader_factory().cloned().unwrap_or_else(default)
}

/// A file in a store, each read of which checks its version.
#[derive(Debug, Clone)]
struct RemotePart {
    files: Arc<Files>,
    part: usize,
    store: Arc<dyn ObjectStore>,
}

impl RemotePart {
    async fn read(&self, range: Range<u64>) -> ParquetResult<Bytes> {
        let bytes = read_verified(&self.files, &self.files.parts[self.part], &*self.store, range).await;
        bytes.map_err(|error| ParquetError::External(error.into()))
    }
}

#[derive(Debug)]
struct Readers {
    inner: Arc<dyn ParquetFileReaderFactory>,
    remote: Option<RemotePart>,
    /// DataFusion loads the page index only for a predicate. Without it, whole column chunks are read.
    loads_page_index: bool,
    bytes_read: Count,
}

impl ParquetFileReaderFactory for Readers {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        footer_size: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        Ok(Box::new(Reader {
            inner: self.inner.create_reader(partition, file, footer_size, metrics)?,
            remote: self.remote.clone(),
            loads_page_index: self.loads_page_index,
            bytes_read: self.bytes_read.clone(),
        }))
    }
}

struct Reader {
    inner: Box<dyn AsyncFileReader + Send>,
    remote: Option<RemotePart>,
    loads_page_index: bool,
    bytes_read: Count,
}

impl AsyncFileReader for Reader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.bytes_read.add((range.end - range.start) as usize);
        match &self.remote {
            Some(remote) => Box::pin(remote.read(range)),
            None => self.inner.get_bytes(range),
        }
    }

    /// Ranges that lie close together are one request.
    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        self.bytes_read.add(ranges.iter().map(|range| (range.end - range.start) as usize).sum());
        match &self.remote {
            Some(remote) => Box::pin(async move {
                coalesce_ranges(&ranges, |range| remote.read(range), OBJECT_STORE_COALESCE_DEFAULT).await
            }),
            None => self.inner.get_byte_ranges(ranges),
        }
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        if !self.loads_page_index {
            return self.inner.get_metadata(options);
        }
        let options = options.cloned().unwrap_or_default().with_page_index_policy(PageIndexPolicy::Optional);
        Box::pin(async move { self.inner.get_metadata(Some(&options)).await })
    }
}
