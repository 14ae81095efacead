//! Plans a far offset into an order that no single join can skip through.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::ExecutionPlan;

use super::children::ChildPlanner;
use super::scan::Wanted;
use crate::exec::{Resume, operator_for};
use crate::support::logical::{last_column, project};

/// What is `wanted` of `timed` rows, which have the columns of `schema` and are in the order of the times in their last.
pub(super) async fn resumed(
    timed: LogicalPlan,
    wanted: Wanted<'_>,
    schema: &Schema,
    planner: &ChildPlanner,
    partitions: usize,
) -> Result<Arc<dyn ExecutionPlan>> {
    let times = project(timed.clone(), [last_column(&timed)])?;
    let skipped = LogicalPlanBuilder::new(times).limit(0, Some(wanted.offset))?.build()?;
    let rest = planner.plan_child(&Wanted { offset: 0, ..wanted }.narrow(timed, schema)?).await?;
    let (schema, children) = (rest.schema(), vec![planner.plan_child(&skipped).await?, rest]);
    Ok(operator_for(Resume { offset: wanted.offset }, children, schema, partitions))
}
