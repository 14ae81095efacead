//! Makes the columns that were asked for out of those of the table.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray, RecordBatch, UInt64Array};
use arrow::compute::FilterBuilder;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::cast::as_boolean_array;
use datafusion::error::Result;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::PhysicalExpr;

use crate::spec::{FileColumn, Files};
use crate::support::arrays::detach;
use crate::support::batch::batch_of;
use crate::support::fingerprint::fingerprints;

pub(super) struct Projector {
    pub schema: SchemaRef,
    /// The columns of the table that must be read, ascending.
    pub read: Vec<usize>,
    /// The table's schema, with placeholders for the other columns. Expressions need its numbering, those with a lambda
    /// most of all.
    table: SchemaRef,
    files: Arc<Files>,
    columns: Vec<FileColumn>,
    filter: Option<Arc<dyn PhysicalExpr>>,
}

impl Projector {
    pub(super) fn new(
        files: &Arc<Files>,
        columns: &[FileColumn],
        filter: Option<&Arc<dyn PhysicalExpr>>,
    ) -> Self {
        let input_columns = columns.iter().flat_map(|column| match column {
            FileColumn::Input(column) => std::slice::from_ref(column),
            FileColumn::Fingerprint(columns) => columns,
            FileColumn::Address => &[],
        });
        let used =
            input_columns.map(|&column| &files.columns[column]).chain(filter).flat_map(collect_columns);
        let read: BTreeSet<usize> = used.map(|column| column.index()).collect();

        let mut fields = files.table.file_source.table_schema().table_schema().fields().to_vec();
        for (_, field) in fields.iter_mut().enumerate().filter(|(place, _)| !read.contains(place)) {
            *field = Arc::new(Field::new(field.name(), DataType::Null, true));
        }
        Self {
            schema: files.schema_of(columns),
            read: Vec::from_iter(read),
            table: Arc::new(Schema::new(fields)),
            files: Arc::clone(files),
            columns: columns.to_vec(),
            filter: filter.cloned(),
        }
    }

    /// `batch`, which starts with the columns that are read, as rows of the table.
    fn as_table(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let placeholder: ArrayRef = Arc::new(NullArray::new(batch.num_rows()));
        let mut columns = vec![placeholder; self.table.fields().len()];
        for (&place, column) in self.read.iter().zip(batch.columns()) {
            columns[place] = Arc::clone(column);
        }
        Ok(batch_of(&self.table, columns, batch.num_rows())?)
    }

    /// The output for the rows of `batch` that pass the filter. If it drops some, the others are copied, so
    /// that they do not keep whole pages alive.
    pub(super) fn apply(&self, batch: &RecordBatch, mut addresses: ArrayRef) -> Result<RecordBatch> {
        let mut rows = self.as_table(batch)?;
        if let Some(filter) = &self.filter {
            let verdicts = filter.evaluate(&rows)?.into_array(rows.num_rows())?;
            let passing = FilterBuilder::new(as_boolean_array(&verdicts)?).optimize().build();
            (rows, addresses) = (passing.filter_record_batch(&rows)?, passing.filter(&addresses)?);
        }
        let len = rows.num_rows();
        if len == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(&self.schema)));
        }
        let evaluate = |column: &usize| self.files.columns[*column].evaluate(&rows)?.into_array(len);
        let mut columns: Vec<ArrayRef> = Vec::new();
        for column in &self.columns {
            columns.push(match column {
                FileColumn::Input(column) if len < batch.num_rows() => detach(&evaluate(column)?)?,
                FileColumn::Input(column) => evaluate(column)?,
                FileColumn::Fingerprint(columns) => {
                    let values = columns.iter().map(evaluate).collect::<Result<Vec<_>>>()?;
                    Arc::new(UInt64Array::from(fingerprints(&values, len)?))
                }
                FileColumn::Address => Arc::clone(&addresses),
            });
        }
        Ok(batch_of(&self.schema, columns, len)?)
    }
}
