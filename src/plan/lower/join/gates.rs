//! A *gate* is a semi or anti link that compares only truth values, as those that `NOT IN` has for its NULLs do. No grid can split
//! its child, so each shard gets a copy. That needs only one row for each of the few keys.

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident, lit};

use crate::spec::{Link, LogicalJoin};
use crate::support::logical::{column_at, named_as, null_of, project};

pub(super) fn shrink_gates(join: &mut LogicalJoin) -> Result<()> {
    let is_gate = |link: &&Link| {
        !link.kind.gives_rows()
            && link.comparisons.iter().all(|compared| compared.data_type == DataType::Boolean)
            && join.links.iter().all(|other| other.parent != link.child)
    };
    for link in join.links.iter().filter(is_gate) {
        let compared: Vec<usize> = link.comparisons.iter().map(|compared| compared.child).collect();
        let rows = &mut join.inputs[link.child].plan;
        *rows = distinct_in(rows, &compared)?;
    }
    Ok(())
}

/// The distinct values that `rows` have in the columns at some `places`, with NULLs in all others.
fn distinct_in(rows: &LogicalPlan, places: &[usize]) -> Result<LogicalPlan> {
    let name = |place: usize| format!("gate#{place}");
    let kept = (0..rows.schema().fields().len()).filter(|place| places.contains(place));
    let keys = kept.map(|place| column_at(rows, place).alias(name(place)));
    let keys: Vec<Expr> = keys.chain([lit(true).alias("gate#any")]).collect();
    let distinct = LogicalPlanBuilder::new(project(rows.clone(), keys)?).distinct()?.build()?;
    let columns = rows.schema().columns().into_iter().enumerate().map(|(place, column)| {
        let data_type = rows.schema().field(place).data_type();
        named_as(if places.contains(&place) { ident(name(place)) } else { null_of(data_type) }, column)
    });
    project(distinct, columns.collect::<Vec<_>>())
}
