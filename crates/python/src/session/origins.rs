//! Tells which column of which table each column of a result shows, so that it can get that column's type in Python.

use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Projection};

/// The names of a table and of its column.
pub(super) type Origin = (String, String);

/// For each column of `plan`: its origin, or `None` if it is computed.
pub(super) fn origins(plan: &LogicalPlan) -> Vec<Option<Origin>> {
    (0..plan.schema().fields().len()).map(|place| origin(plan, place)).collect()
}

fn origin(mut plan: &LogicalPlan, mut place: usize) -> Option<Origin> {
    loop {
        let column = match plan {
            LogicalPlan::TableScan(scan) => {
                return Some((scan.table_name.table().to_owned(), plan.schema().field(place).name().clone()));
            }
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
                plan = plan.inputs()[0];
                continue;
            }
            LogicalPlan::Projection(Projection { expr, .. })
            | LogicalPlan::Aggregate(Aggregate { group_expr: expr, .. }) => {
                let Expr::Column(column) = expr.get(place)?.clone().unalias_nested().data else {
                    return None;
                };
                column
            }
            _ => plan.schema().qualified_field(place).into(),
        };
        (plan, place) = plan
            .inputs()
            .into_iter()
            .find_map(|input| Some((input, input.schema().maybe_index_of_column(&column)?)))?;
    }
}
