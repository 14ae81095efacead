//! A text file as a table, read anew by each scan.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, NullBuilder, RecordBatch,
    RecordBatchOptions, StringBuilder, TimestampNanosecondBuilder,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt, stream};

use super::cells::{self, Kind};
use super::hints::Hints;
use super::profile::{Reading, each_row};
use super::source::{Format, Piece, Source, about};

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
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = projection.cloned().unwrap_or_else(|| (0..self.readings.len()).collect());
        let schema = Arc::new(self.schema.project(&columns)?);
        let scan = Arc::new(Scan { table: self.clone(), columns, schema: Arc::clone(&schema) });
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![scan], None, [], false, limit)?))
    }
}

#[derive(Debug, Clone)]
struct Scan {
    table: TextTable,
    columns: Vec<usize>,
    schema: SchemaRef,
}

impl PartitionStream for Scan {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (scan, source) = (self.clone(), self.table.source.clone());
        let threads = context.session_config().target_partitions() + 1;
        let batches = source.map(self.table.format, threads, move |piece| scan.batch(&piece));
        let batches = stream::iter([batches]).try_flatten().map_err(move |error| about(&source, &error));
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches.boxed()))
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
