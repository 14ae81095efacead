//! What a call of `random_join` should know of a file, besides its rows. The library's `sql` module
//! reads these names.

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::logical_expr::{Expr, lit};

use super::layout::Layout;

/// The answers of a table's `get_column_default`, under names that no column has.
pub(super) type Hints = HashMap<String, Expr>;

pub(super) fn hints_of(layout: &Layout) -> Hints {
    let mut hints = Hints::new();
    if layout.is_edge_list {
        hints.insert("random_join.edge_list".into(), lit(true));
    }
    let first_row = layout.header.iter().flatten().filter(|_| layout.header_may_be_an_edge);
    for (column, cell) in first_row.enumerate() {
        hints.insert(format!("random_join.first_row.{column}"), lit(cell));
    }
    hints
}

/// A column of the table. One whose header cell is empty is marked, so that it is no key.
pub(super) fn field_of(layout: &Layout, column: usize, data_type: DataType) -> Field {
    let name = &layout.names[column];
    let field = Field::new(name, data_type, true);
    match layout.header.as_ref().and_then(|cells| cells.get(column)) {
        Some(cell) if cell.trim().is_empty() => {
            field.with_metadata([("random_join.unnamed".into(), name.clone())].into())
        }
        _ => field,
    }
}
