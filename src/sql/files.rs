//! What a file's table can tell a call that names its columns by position.
//!
//! The shell's tables answer two questions through `get_column_default`, under names that no column has.
//! Metadata in the schema would not do: it travels on with the rows, into tables and files of which it
//! is no longer true.

use datafusion::catalog::MemTable;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType};

/// The hint that a file is an edge list, whose columns after the first two may go unnamed. Its value does not
/// matter.
const EDGE_LIST: &str = "random_join.edge_list";
/// The prefix, before a column's number, of the hint that has that column's header cell. It is given if the
/// header is likelier to be a row.
const FIRST_ROW: &str = "random_join.first_row.";

fn hint<'a>(plan: &'a LogicalPlan, name: &str) -> Option<&'a Expr> {
    match plan {
        LogicalPlan::TableScan(scan) => scan.source.get_column_default(name),
        _ => None,
    }
}

/// Whether `plan` is a table that is stored outside the session.
pub(super) fn is_file(plan: &LogicalPlan) -> bool {
    let LogicalPlan::TableScan(scan) = plan else {
        return false;
    };
    let table = source_as_provider(&scan.source);
    table.is_ok_and(|table| table.table_type() == TableType::Base && !table.is::<MemTable>())
}

/// The fewest names that a list for `plan` may have.
pub(super) fn min_names(plan: &LogicalPlan) -> usize {
    let width = plan.schema().fields().len();
    if hint(plan, EDGE_LIST).is_some() { width.min(2) } else { width }
}

/// Adds the header of `plan` to its rows, if it may be one. A user who names the columns suggests that the
/// file has no header.
pub(super) fn with_first_row(plan: LogicalPlan) -> Result<LogicalPlan> {
    let cell = |column: usize| hint(&plan, &format!("{FIRST_ROW}{column}")).cloned();
    let cells: Vec<Expr> = (0..plan.schema().fields().len()).map_while(cell).collect();
    if cells.is_empty() {
        return Ok(plan);
    }
    let first_row = LogicalPlanBuilder::values(vec![cells])?.build()?;
    LogicalPlanBuilder::new(plan).union(first_row)?.build()
}
