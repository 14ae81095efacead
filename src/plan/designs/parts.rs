//! A part of a sample that has a design or a fraction. The parts must agree on that sample, so each draws all of it.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_plan::ExecutionPlan;
use renum::Share;

use crate::plan::route::Route;
use crate::support::logical::{filtered, last_column};

/// Every so many rows of the `whole` sample.
pub(in crate::plan) async fn dealt(
    whole: LogicalPlan,
    share: Share,
    route: &Route<'_>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let whole = LogicalPlanBuilder::new(filtered(whole, route.wanted.filters)?);
    let numbered = whole.window([row_number().alias("random_join#number")])?.build()?;
    let number = last_column(&numbered);
    let part = (number.clone() - lit(1_u64)) % lit(u64::from(share.parts));
    let mut own = LogicalPlanBuilder::new(numbered).filter(part.eq(lit(u64::from(share.part))))?;
    if route.assembler.cluster.is_some() {
        own = own.sort([number.sort(true, false)])?;
    }
    route.planner()?.plan_child(&route.narrow(own.build()?)?).await
}
