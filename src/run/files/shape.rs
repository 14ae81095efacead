//! Makes the columns that were asked for out of those of the table.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use arrow::compute::FilterBuilder;
use arrow::datatypes::SchemaRef;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::PhysicalExpr;

use crate::spec::{FileColumn, Files};
use crate::support::arrays::detach;
use crate::support::batch::batch_of;
use crate::support::fingerprint::fingerprints;

type Expr = Arc<dyn PhysicalExpr>;

pub(super) struct Shape {
    pub schema: SchemaRef,
    /// The columns of the table that must be read, ascending. The expressions here are over those alone.
    pub read: Vec<usize>,
    filter: Option<Expr>,
    outputs: Vec<Output>,
}

enum Output {
    Value(Expr),
    Fingerprint(Vec<Expr>),
    Address,
}

impl Shape {
    pub(super) fn new(files: &Files, columns: &[FileColumn], filter: Option<&Expr>) -> Result<Self> {
        let own = columns.iter().flat_map(|column| match column {
            FileColumn::Own(column) => std::slice::from_ref(column),
            FileColumn::Fingerprint(columns) => columns,
            FileColumn::Address => &[],
        });
        let used = own.map(|&column| &files.columns[column]).chain(filter).flat_map(collect_columns);
        let read = Vec::from_iter(used.map(|column| column.index()).collect::<BTreeSet<_>>());

        let value = |&column: &usize| renumbered(&files.columns[column], &read);
        let mut outputs = Vec::new();
        for column in columns {
            outputs.push(match column {
                FileColumn::Own(column) => Output::Value(value(column)?),
                FileColumn::Fingerprint(columns) => {
                    Output::Fingerprint(columns.iter().map(value).collect::<Result<_>>()?)
                }
                FileColumn::Address => Output::Address,
            });
        }
        let filter = filter.map(|filter| renumbered(filter, &read)).transpose()?;
        Ok(Self { schema: files.schema_of(columns), read, filter, outputs })
    }

    /// The output for those of the table's `rows` that pass the filter. If they `are_picked` from among
    /// others, they are copied, so that they do not keep whole pages alive.
    pub(super) fn apply(
        &self,
        mut rows: RecordBatch,
        mut addresses: ArrayRef,
        mut are_picked: bool,
    ) -> Result<RecordBatch> {
        if let Some(filter) = &self.filter {
            let verdicts = filter.evaluate(&rows)?.into_array(rows.num_rows())?;
            let passing = FilterBuilder::new(as_boolean_array(&verdicts)?).optimize().build();
            are_picked |= passing.count() < rows.num_rows();
            (rows, addresses) = (passing.filter_record_batch(&rows)?, passing.filter(&addresses)?);
        }
        let len = rows.num_rows();
        if len == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(&self.schema)));
        }
        let evaluate = |value: &Expr| value.evaluate(&rows)?.into_array(len);
        let mut columns: Vec<ArrayRef> = Vec::new();
        for output in &self.outputs {
            columns.push(match output {
                Output::Value(value) if are_picked => detach(&evaluate(value)?)?,
                Output::Value(value) => evaluate(value)?,
                Output::Fingerprint(values) => {
                    let values = values.iter().map(evaluate).collect::<Result<Vec<_>>>()?;
                    Arc::new(UInt64Array::from(fingerprints(&values, len)?))
                }
                Output::Address => Arc::clone(&addresses),
            });
        }
        Ok(batch_of(&self.schema, columns, len)?)
    }
}

/// `value`, over only the columns that are `read`.
fn renumbered(value: &Expr, read: &[usize]) -> Result<Expr> {
    let renumbered = Arc::clone(value).transform_up(|part| {
        let Some(column) = part.downcast_ref::<Column>() else {
            return Ok(Transformed::no(part));
        };
        let place = read.partition_point(|&other| other < column.index());
        Ok(Transformed::yes(Arc::new(Column::new(column.name(), place)) as _))
    });
    Ok(renumbered?.data)
}
