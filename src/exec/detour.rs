//! Runs another plan if the first finds, before it has given a row, that the data calls for it.

use std::sync::Arc;

use datafusion::error::{DataFusionError, Result, SharedResult};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::future::{BoxFuture, Shared};
use futures::{StreamExt, TryStreamExt, stream};

use super::operation::{Execution, Operation};
use crate::run::Detour;
use crate::support::batch::Batches;

/// Not planned before it is awaited, since planning a join can take longer than sampling it.
pub(crate) type LaterPlan = Shared<BoxFuture<'static, SharedResult<Arc<dyn ExecutionPlan>>>>;

/// A copy of `plan` that has not run.
pub(super) async fn fresh(plan: &LaterPlan) -> Result<Arc<dyn ExecutionPlan>> {
    reset_plan_states(plan.clone().await.map_err(DataFusionError::Shared)?)
}

/// Gives the rows of its child, or those of the plan that a [`Detour`] from it names.
#[derive(Debug)]
pub(crate) struct Detours {
    /// When they are taken, as `EXPLAIN` says it.
    pub reason: &'static str,
    pub plans: Vec<(Detour, LaterPlan)>,
}

impl Operation for Detours {
    const NAME: &'static str = "RandomJoinDetourExec";

    fn shown(&self) -> Vec<(&'static str, String)> {
        vec![("if", self.reason.to_owned())]
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let detours = execution.counter("detours");
        let mut rows = execution.streams().remove(0).fuse();
        let error = match rows.try_next().await {
            Ok(first) => return Ok(stream::iter(first.map(Ok)).chain(rows).boxed()),
            Err(error) => error,
        };
        drop(rows);
        let taken = self.plans.iter().find(|(detour, _)| Some(*detour) == Detour::of(&error));
        let Some((_, plan)) = taken else {
            return Err(error);
        };
        detours.add(1);
        Ok(execute_stream(fresh(plan).await?, execution.context)?.boxed())
    }
}
