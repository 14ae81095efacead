//! Keeps the orders of version 1 for times that are now read in another unit than they were then.
//!
//! A fingerprint hashes a time's number of ticks. The tables of the shell and of Python give the unit of that release
//! through `get_column_default`, under a name that no column has.

use arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, try_cast};

use crate::support::logical::{all_columns, column_at, project, unaliased};

/// A table that is asked for the default of this prefix and a column's name gives a NULL of the type that the column had.
const RELEASED_TYPE: &str = "random_join.released_type.";

/// Replaces those of the hashed `columns` of `rows` that had another type by copies of that type, which `rows` gains at
/// its end.
pub(super) fn hash_as_released(rows: &mut LogicalPlan, columns: &mut [usize]) -> Result<()> {
    let mut values = all_columns(rows);
    for column in columns {
        if let Some(data_type) = released_type(rows, *column) {
            values.push(
                try_cast(column_at(rows, *column), data_type).alias(format!("random_join#released{column}")),
            );
            *column = values.len() - 1;
        }
    }
    if values.len() > rows.schema().fields().len() {
        *rows = project(rows.clone(), values)?;
    }
    Ok(())
}

/// `None` unless the column at this `place` of `rows` is one of such a table, as it is.
fn released_type(rows: &LogicalPlan, place: usize) -> Option<DataType> {
    let (_, field) = rows.schema().qualified_field(place);
    if !matches!(field.data_type(), DataType::Timestamp(..)) {
        return None;
    }
    let column = match rows {
        LogicalPlan::TableScan(scan) => {
            let null = scan.source.get_column_default(&format!("{RELEASED_TYPE}{}", field.name()))?;
            return Some(null.as_literal()?.data_type());
        }
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
            return released_type(rows.inputs()[0], place);
        }
        LogicalPlan::Projection(projection) => unaliased(&projection.expr[place]).try_as_col()?.clone(),
        _ => Column::from(rows.schema().qualified_field(place)),
    };
    rows.inputs()
        .into_iter()
        .find_map(|input| released_type(input, input.schema().maybe_index_of_column(&column)?))
}
