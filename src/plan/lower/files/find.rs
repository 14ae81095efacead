//! Finds out whether an input is rows of large files, which can be read again.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::catalog::Session;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;

use super::listing::{Listing, file_scan, list};
use super::row_wise::RowWise;
use super::sizes::Sizes;
use crate::plan::children::ChildPlanner;
use crate::spec::Files;

/// A guess at the memory for all columns of the files under `plan`. `None` unless it reads just one table of files.
pub(in crate::plan::lower) fn bytes_in_files(mut plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    while let [only] = plan.children()[..] {
        plan = only;
    }
    Some(Sizes::guess(file_scan(plan)?).column_bytes.iter().sum())
}

/// The files behind `rows`, if those are a filter and a projection of one table whose rows have addresses.
pub(in crate::plan::lower) async fn find_files(
    label: &str,
    rows: &LogicalPlan,
    is_on_cluster: bool,
    session: &dyn Session,
) -> Result<Option<Files>> {
    let optimized = ChildPlanner::new(session)?.optimize(rows)?;
    let Some(RowWise { scan, schema, predicates, columns }) = RowWise::of(&optimized)? else {
        return Ok(None);
    };
    let Some(Listing { table, parts, may_be_copies, filters_done }) =
        list(scan, is_on_cluster, session).await?
    else {
        return Ok(None);
    };
    let predicates = predicates.into_iter().filter(|predicate| !filters_done.contains(predicate));
    let physical = |expr: Expr| session.create_physical_expr(expr, &schema);
    let filter = conjunction(predicates).map(physical).transpose()?;
    let columns = columns.into_iter().map(physical).collect::<Result<Vec<_>>>()?;
    let mut fields = Vec::new();
    for (column, field) in columns.iter().zip(rows.schema().fields()) {
        if column.data_type(schema.as_arrow())? != *field.data_type() {
            return Ok(None);
        }
        fields.push(Field::new(field.name(), field.data_type().clone(), true));
    }

    let sizes = Sizes::guess(&table);
    let is_parquet = table.file_source.is::<ParquetSource>();
    Ok(Some(Files {
        label: label.to_owned(),
        rows: if is_parquet {
            parts.iter().map(|part| part.row_groups.rows() as usize).sum()
        } else {
            sizes.rows
        },
        column_bytes: columns.iter().map(|column| sizes.bytes_of(column)).collect(),
        table: without_files(table),
        parts,
        may_be_copies,
        filter,
        columns,
        schema: Arc::new(Schema::new(fields)),
        partitions: session.config().target_partitions(),
    }))
}

/// `table`, to be given one file at a time.
fn without_files(mut table: FileScanConfig) -> FileScanConfig {
    table.file_groups.clear();
    table.output_ordering.clear();
    table.output_partitioning = None;
    table
}
