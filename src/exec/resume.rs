//! Skips the first rows of an order that is merged or has lookups, without gathering them.

use std::sync::{Arc, Mutex};

use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use futures::{StreamExt, stream};
use renum::lock;

use super::join::RandomJoinExec;
use super::operation::{Execution, Operation};
use crate::run::start_after;
use crate::spec::Timetables;
use crate::support::batch::Batches;

/// Starts after an offset. The first child gives the arrival times of the rows to skip, and its second all rows of the
/// same order.
#[derive(Debug)]
pub(crate) struct Resume {
    pub offset: usize,
    /// Where the joins of the first child leave their timetables.
    pub timetables: Arc<Timetables>,
    /// Where the joins of the second child find the time to start after.
    pub start: Arc<Mutex<f64>>,
    /// Lets one execution at a time use the timetables.
    pub turn: futures::lock::Mutex<()>,
}

impl Operation for Resume {
    fn name(&self) -> &'static str {
        "RandomJoinOffsetExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        vec![("offset", self.offset.to_string())]
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let mut runs = execution.streams();
        let timetables = (!drops_rows(&execution.children[0])).then_some(&*self.timetables);
        let _turn = self.turn.lock().await;
        lock(&self.timetables).clear();
        let start = start_after(self.offset, runs.remove(0), timetables).await?;
        *lock(&self.start) = start;
        Ok(if start.is_infinite() { stream::empty().boxed() } else { runs.remove(0) })
    }
}

/// Whether `plan` has a filter above its joins.
fn drops_rows(plan: &Arc<dyn ExecutionPlan>) -> bool {
    !plan.is::<RandomJoinExec>() && (plan.is::<FilterExec>() || plan.children().into_iter().any(drops_rows))
}
