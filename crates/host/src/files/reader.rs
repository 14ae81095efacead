//! Reads text files as one of DataFusion's file formats. A random join then knows that they can be read twice.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, BooleanArray, Date32Array, Float64Array, Int64Array, NullArray, RecordBatch,
    RecordBatchOptions, StringArray, TimestampMicrosecondArray, TimestampNanosecondArray,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileOpenFuture, FileOpener, FileScanConfig, FileSource};
use datafusion::datasource::projection::{ProjectionOpener, SplitProjection};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::object_store::ObjectStore;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::PhysicalExpr;
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::{FutureExt, StreamExt, TryStreamExt, future, stream};

use super::cells::{self, Kind};
use super::detect::TextFile;
use super::profile::{Reading, each_row};
use super::source::{Format, Piece, Source};

/// Reads files that have one layout.
#[derive(Debug, Clone)]
pub(crate) struct TextReader {
    format: Format,
    compression: FileCompressionType,
    readings: Vec<Reading>,
    /// Whether DataFusion's reader would read the same.
    is_plain: bool,
}

impl TextFile {
    /// What reads it as rows with these `columns`, which may have other types than its own.
    pub(crate) fn reader_of(&self, columns: &Schema) -> TextReader {
        let mut readings = self.readings.clone();
        let mut has_other_types = false;
        for (reading, column) in readings.iter_mut().zip(columns.fields()) {
            let has_its_type = reading.data_type() == *column.data_type();
            let is_respelled =
                matches!(reading.kind, Some(Kind::CommaNumber | Kind::DayFirst | Kind::MonthFirst));
            if reading.kind.is_none() && !column.data_type().is_string() {
                reading.nulls.append(&mut reading.words);
            }
            // Anything else is cast from the text, which keeps a decimal's digits.
            if column.data_type().is_string() || !(is_respelled || has_its_type) {
                reading.kind = Some(Kind::Text);
            }
            has_other_types |= !has_its_type;
        }
        let is_plain = self.is_plain && !has_other_types;
        TextReader { format: self.format, compression: self.compression, readings, is_plain }
    }
}

impl TextReader {
    /// Makes it read the files of `other` too, if they have the same layout.
    pub(crate) fn absorb(&mut self, other: &Self) -> bool {
        // In text, a word may be NULL in one file and itself in another.
        let is_alike = |(a, b): (&Reading, &Reading)| {
            let words = |reading: &Reading| {
                reading.nulls.iter().filter(|word| *word != cells::MISSING[0]).cloned().collect::<Vec<_>>()
            };
            a.kind == b.kind && (a.kind != Some(Kind::Text) || words(a) == words(b))
        };
        let has_its_layout = (self.format, self.compression) == (other.format, other.compression)
            && self.readings.iter().zip(&other.readings).all(is_alike);
        if has_its_layout {
            for (reading, other) in self.readings.iter_mut().zip(&other.readings) {
                reading.nulls.extend(other.nulls.iter().cloned());
                reading.nulls.sort_unstable();
                reading.nulls.dedup();
            }
            self.is_plain &= other.is_plain;
        }
        has_its_layout
    }

    pub(crate) fn compression(&self) -> FileCompressionType {
        self.compression
    }

    pub(crate) fn is_plain(&self) -> bool {
        self.is_plain
    }

    /// DataFusion's own reader for plain files, which is faster.
    pub(crate) fn stock_format(&self) -> Arc<dyn FileFormat> {
        let format = CsvFormat::default()
            .with_delimiter(self.format.dialect.separator)
            .with_has_header(self.format.skip > 0);
        Arc::new(format.with_file_compression_type(self.compression))
    }

    pub(crate) fn into_source(self, schema: TableSchema, session: &dyn Session) -> Arc<dyn FileSource> {
        let (projection, threads) =
            (SplitProjection::unprojected(&schema), session.config().target_partitions() + 1);
        Arc::new(TextSource {
            reader: self.into(),
            schema,
            projection,
            threads,
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }
}

#[derive(Clone)]
struct TextSource {
    reader: Arc<TextReader>,
    schema: TableSchema,
    projection: SplitProjection,
    threads: usize,
    metrics: ExecutionPlanMetricsSet,
}

impl FileSource for TextSource {
    fn create_file_opener(
        &self,
        _: Arc<dyn ObjectStore>,
        _: &FileScanConfig,
        _: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        let columns = self.projection.file_indices.clone();
        let schema = Arc::new(self.schema.file_schema().project(&columns)?);
        let scan = Scan { reader: Arc::clone(&self.reader), columns, schema, threads: self.threads };
        ProjectionOpener::try_new(self.projection.clone(), Arc::new(scan), self.schema.file_schema())
    }

    fn table_schema(&self) -> &TableSchema {
        &self.schema
    }

    /// A batch is one piece of the text.
    fn with_batch_size(&self, _: usize) -> Arc<dyn FileSource> {
        Arc::new(self.clone())
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        Some(&self.projection.source)
    }

    fn try_pushdown_projection(&self, projection: &ProjectionExprs) -> Result<Option<Arc<dyn FileSource>>> {
        let projection =
            SplitProjection::new(self.schema.file_schema(), &self.projection.source.try_merge(projection)?);
        Ok(Some(Arc::new(Self { projection, ..self.clone() })))
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        &self.metrics
    }

    fn file_type(&self) -> &'static str {
        "text"
    }

    fn supports_repartitioning(&self) -> bool {
        false
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.projection.source.iter().map(|column| &column.expr), f)
    }
}

#[derive(Clone)]
struct Scan {
    reader: Arc<TextReader>,
    columns: Vec<usize>,
    schema: SchemaRef,
    threads: usize,
}

impl FileOpener for Scan {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let (scan, source) =
            (self.clone(), Source::new(LocalFileSystem::new().path_to_filesystem(file.path())?));
        let batches = source.map(self.reader.format, self.threads, move |piece| scan.batch(&piece));
        let batches = stream::iter([batches]).try_flatten().map_err(move |error| {
            exec_datafusion_err!("cannot read {}: {}", source.path.display(), error.find_root().message())
        });
        Ok(future::ok(batches.boxed()).boxed())
    }
}

/// A cell's text, or `None` for NULL.
type Cell<'a> = Option<Cow<'a, str>>;

impl Scan {
    fn batch(&self, piece: &Piece) -> Result<RecordBatch> {
        let (mut cells, mut positions) = (vec![Vec::<Cell<'_>>::new(); self.columns.len()], Vec::new());
        each_row(piece, self.reader.format, |text, fields, position| {
            positions.push(position);
            for ((cells, &column), wanted) in cells.iter_mut().zip(&self.columns).zip(self.schema.fields()) {
                let (field, reading) = (&fields[column], &self.reader.readings[column]);
                let cell = field.text(text);
                let is_blank = cell.is_empty() && !(field.is_quoted() && wanted.data_type().is_string());
                cells.push((!is_blank && !reading.nulls.iter().any(|null| *null == cell)).then_some(cell));
            }
        })?;
        let mut arrays = Vec::new();
        for ((cells, &column), wanted) in cells.iter().zip(&self.columns).zip(self.schema.fields()) {
            let values = parsed(cells, self.reader.readings[column].kind);
            if values.logical_null_count() > cells.iter().filter(|cell| cell.is_none()).count() {
                return misfit(cells, &values, wanted, |row| piece.line_at(positions[row]));
            }
            let strict = CastOptions { safe: false, ..CastOptions::default() };
            arrays.push(cast_with_options(&values, wanted.data_type(), &strict)?);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(positions.len()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)?)
    }
}

/// The values of `cells`, with NULL for each that is not of this `kind`.
fn parsed(cells: &[Cell<'_>], kind: Option<Kind>) -> ArrayRef {
    fn each<'a, T, A: Array + FromIterator<Option<T>> + 'static>(
        cells: &'a [Cell<'_>],
        parse: impl Fn(&'a str) -> Option<T>,
    ) -> ArrayRef {
        Arc::new(cells.iter().map(|cell| parse(cell.as_deref()?)).collect::<A>())
    }
    match kind {
        None => Arc::new(NullArray::new(cells.len())),
        Some(Kind::Integer) => each::<_, Int64Array>(cells, cells::integer),
        Some(kind @ (Kind::PointNumber | Kind::CommaNumber)) => {
            each::<_, Float64Array>(cells, |cell| cells::number(cell, kind))
        }
        Some(Kind::Boolean) => each::<_, BooleanArray>(cells, cells::boolean),
        Some(kind @ (Kind::Date | Kind::DayFirst | Kind::MonthFirst)) => {
            each::<_, Date32Array>(cells, |cell| cells::date(cell, kind))
        }
        Some(Kind::Timestamp) => each::<_, TimestampNanosecondArray>(cells, cells::nanoseconds),
        Some(Kind::FarTimestamp) => each::<_, TimestampMicrosecondArray>(cells, cells::microseconds),
        Some(Kind::Text) => each::<_, StringArray>(cells, Some),
    }
}

/// The error for the first of `cells` that has no value among `values`.
fn misfit<T>(
    cells: &[Cell<'_>],
    values: &ArrayRef,
    column: &Field,
    line_of: impl Fn(usize) -> usize,
) -> Result<T> {
    let nulls = values.logical_nulls();
    let is_misfit =
        |&row: &usize| cells[row].is_some() && nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
    let row = (0..cells.len()).find(is_misfit).unwrap_or_default();
    exec_err!(
        "line {} has {:?} in the column {}, which was found to be {}; give it the type VARCHAR in CREATE EXTERNAL TABLE ... STORED AS TEXT",
        line_of(row),
        cells[row].as_deref().unwrap_or_default(),
        column.name(),
        column.data_type()
    )
}
