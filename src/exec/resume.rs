//! Skips the first rows of an order that is merged or has lookups, without gathering them.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, stream};

use super::join::RandomJoinExec;
use super::operation::{Execution, Operation};
use crate::run::{Resumption, Timetables, start_after};
use crate::support::batch::Batches;
use crate::support::context::with_config;

/// Starts after an offset. The first child gives the arrival times of the rows to skip, and its second all rows of the
/// same order.
#[derive(Debug)]
pub(crate) struct Resume {
    pub offset: usize,
}

impl Operation for Resume {
    fn name(&self) -> &'static str {
        "RandomJoinOffsetExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        vec![("offset", self.offset.to_string())]
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let Execution { children, context, .. } = execution;
        let asking = |task: Resumption| {
            with_config(&context, context.session_config().clone().with_extension(Arc::new(task)))
        };
        let timetables = Arc::<Timetables>::default();
        let first_run = asking(Resumption::Survey(Arc::clone(&timetables)));
        let times = execute_stream(Arc::clone(&children[0]), first_run)?.boxed();
        let start =
            start_after(self.offset, times, (!drops_rows(&children[0])).then_some(&timetables)).await?;
        if start.is_infinite() {
            return Ok(stream::empty().boxed());
        }
        Ok(execute_stream(Arc::clone(&children[1]), asking(Resumption::Start(start)))?.boxed())
    }
}

/// Whether `plan` has a filter above its joins.
fn drops_rows(plan: &Arc<dyn ExecutionPlan>) -> bool {
    !plan.is::<RandomJoinExec>() && (plan.is::<FilterExec>() || plan.children().into_iter().any(drops_rows))
}
