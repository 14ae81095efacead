//! A plan that is made only if it is needed.

use std::sync::Arc;

use datafusion::error::{DataFusionError, Result, SharedResult};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use futures::future::{BoxFuture, Shared};

/// A plan that is not made before it is awaited, since planning a join can take longer than sampling it.
pub(crate) type LaterPlan = Shared<BoxFuture<'static, SharedResult<Arc<dyn ExecutionPlan>>>>;

/// A copy of `plan` that has not run.
pub(crate) async fn fresh(plan: &LaterPlan) -> Result<Arc<dyn ExecutionPlan>> {
    reset_plan_states(plan.clone().await.map_err(DataFusionError::Shared)?)
}
