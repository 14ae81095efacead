//! Reads a text file as one of DataFusion's file formats. A random join then knows that it can be read twice.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, NullBuilder, RecordBatch,
    RecordBatchOptions, StringBuilder, TimestampNanosecondBuilder,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::exec_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileOpenFuture, FileOpener, FileScanConfig, FileSource};
use datafusion::datasource::projection::{ProjectionOpener, SplitProjection};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::object_store::ObjectStore;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::PhysicalExpr;
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::{FutureExt, StreamExt, TryStreamExt, future, stream};

use super::cells::{self, Kind};
use super::profile::each_row;
use super::source::{Piece, about};
use super::table::TextTable;

#[derive(Clone)]
pub(super) struct TextSource {
    table: TextTable,
    schema: TableSchema,
    projection: SplitProjection,
    threads: usize,
    metrics: ExecutionPlanMetricsSet,
}

impl TextSource {
    pub(super) fn new(table: TextTable, session: &dyn Session) -> Self {
        let schema = TableSchema::from(Arc::clone(&table.schema));
        let (projection, threads) =
            (SplitProjection::unprojected(&schema), session.config().target_partitions() + 1);
        Self { table, schema, projection, threads, metrics: ExecutionPlanMetricsSet::new() }
    }
}

impl FileSource for TextSource {
    fn create_file_opener(
        &self,
        _: Arc<dyn ObjectStore>,
        _: &FileScanConfig,
        _: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        let columns = self.projection.file_indices.clone();
        let schema = Arc::new(self.table.schema.project(&columns)?);
        let scan = Scan { table: self.table.clone(), columns, schema, threads: self.threads };
        ProjectionOpener::try_new(self.projection.clone(), Arc::new(scan), &self.table.schema)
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
            SplitProjection::new(&self.table.schema, &self.projection.source.try_merge(projection)?);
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
    table: TextTable,
    columns: Vec<usize>,
    schema: SchemaRef,
    threads: usize,
}

impl FileOpener for Scan {
    fn open(&self, _: PartitionedFile) -> Result<FileOpenFuture> {
        let (scan, source) = (self.clone(), self.table.source.clone());
        let batches = source.map(self.table.format, self.threads, move |piece| scan.batch(&piece));
        let batches = stream::iter([batches]).try_flatten().map_err(move |error| about(&source, &error));
        Ok(future::ok(batches.boxed()).boxed())
    }
}

impl Scan {
    fn batch(&self, piece: &Piece) -> Result<RecordBatch> {
        let readings = &self.table.readings;
        let mut builders: Vec<Builder> =
            self.columns.iter().map(|&column| Builder::new(readings[column].kind)).collect();
        let mut rows = 0;
        each_row(piece, self.table.format, |text, fields, position| {
            rows += 1;
            for (builder, &column) in builders.iter_mut().zip(&self.columns) {
                let (field, reading) = (&fields[column], &readings[column]);
                let cell = field.text(text);
                let is_blank = cell.is_empty() && !(field.quoted && reading.kind == Some(Kind::Text));
                let is_null = is_blank || reading.nulls.iter().any(|null| *null == cell);
                if builder.append((!is_null).then_some(&cell)).is_none() {
                    let (line, field) = (piece.line_at(position), self.table.schema.field(column));
                    return exec_err!(
                        "line {line} has {cell:?} in the column {}, which was found to be {}; \
                         give it the type VARCHAR in CREATE EXTERNAL TABLE ... STORED AS TEXT",
                        field.name(),
                        field.data_type()
                    );
                }
            }
            Ok(())
        })?;
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        let arrays = builders.into_iter().zip(self.schema.fields());
        let arrays =
            arrays.map(|(builder, field)| cast_with_options(&builder.finish(), field.data_type(), &strict));
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays.collect::<Result<_, _>>()?,
            &options,
        )?)
    }
}

enum Builder {
    Nothing(NullBuilder),
    Integer(Int64Builder),
    Number(Float64Builder, Kind),
    Boolean(BooleanBuilder),
    Date(Date32Builder, Kind),
    Timestamp(TimestampNanosecondBuilder),
    Text(StringBuilder),
}

impl Builder {
    fn new(kind: Option<Kind>) -> Self {
        match kind {
            None => Self::Nothing(NullBuilder::new()),
            Some(Kind::Integer) => Self::Integer(Int64Builder::new()),
            Some(kind @ (Kind::PointNumber | Kind::CommaNumber)) => Self::Number(Float64Builder::new(), kind),
            Some(Kind::Boolean) => Self::Boolean(BooleanBuilder::new()),
            Some(kind @ (Kind::Date | Kind::DayFirst | Kind::MonthFirst)) => {
                Self::Date(Date32Builder::new(), kind)
            }
            Some(Kind::Timestamp) => Self::Timestamp(TimestampNanosecondBuilder::new()),
            Some(Kind::Text) => Self::Text(StringBuilder::new()),
        }
    }

    /// `None` if the cell is not of the builder's kind.
    #[inline]
    fn append(&mut self, cell: Option<&str>) -> Option<()> {
        macro_rules! parsed {
            ($parse:expr) => {
                match cell {
                    Some(cell) => Some($parse(cell)?),
                    None => None,
                }
            };
        }
        match self {
            Self::Nothing(_) if cell.is_some() => return None,
            Self::Nothing(builder) => builder.append_null(),
            Self::Integer(builder) => builder.append_option(parsed!(cells::integer)),
            Self::Number(builder, kind) => builder.append_option(parsed!(|cell| cells::number(cell, *kind))),
            Self::Boolean(builder) => builder.append_option(parsed!(cells::boolean)),
            Self::Date(builder, kind) => builder.append_option(parsed!(|cell| cells::date(cell, *kind))),
            Self::Timestamp(builder) => builder.append_option(parsed!(cells::timestamp)),
            Self::Text(builder) => builder.append_option(cell),
        }
        Some(())
    }

    fn finish(self) -> ArrayRef {
        match self {
            Self::Nothing(mut builder) => Arc::new(builder.finish()),
            Self::Integer(mut builder) => Arc::new(builder.finish()),
            Self::Number(mut builder, _) => Arc::new(builder.finish()),
            Self::Boolean(mut builder) => Arc::new(builder.finish()),
            Self::Date(mut builder, _) => Arc::new(builder.finish()),
            Self::Timestamp(mut builder) => Arc::new(builder.finish()),
            Self::Text(mut builder) => Arc::new(builder.finish()),
        }
    }
}
