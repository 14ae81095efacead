//! On a terminal, shows how a slow random join is getting on.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::{StreamExt, TryStreamExt, stream};
use random_join_host::Status;

const PATIENCE: Duration = Duration::from_secs(1);
const REDRAW: Duration = Duration::from_millis(200);
const CLEAR_LINE: &str = "\r\x1b[K";

/// Puts a watcher on top of each statement that has a random join.
#[derive(Debug)]
pub(crate) struct ProgressPlanner {
    /// The rows that a table shows, if it is cut short.
    pub shown_rows: Option<usize>,
}

#[async_trait]
impl QueryPlanner for ProgressPlanner {
    async fn create_physical_plan(
        &self,
        logical: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = DefaultPhysicalPlanner::default().create_physical_plan(logical, session).await?;
        // A join's inputs are planned here too, by a session with no physical optimizer.
        let Some(status) = Status::of(&plan)?.filter(|_| !session.physical_optimizers().is_empty()) else {
            return Ok(plan);
        };
        let unlimited =
            !status.is_limited() && !logical.exists(|node| Ok(matches!(node, LogicalPlan::Limit(_))))?;
        let watched = Watched {
            schema: plan.schema(),
            plan,
            status,
            shown_rows: self.shown_rows.filter(|_| unlimited),
        };
        Ok(Arc::new(StreamingTableExec::try_new(
            Arc::clone(&watched.schema),
            vec![Arc::new(watched)],
            None,
            [],
            false,
            None,
        )?))
    }
}

#[derive(Debug, Clone)]
struct Watched {
    plan: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    status: Status,
    shown_rows: Option<usize>,
}

/// The status line. Once it is closed, nothing more is drawn.
#[derive(Default)]
struct Line {
    drawn: bool,
    closed: bool,
}

/// Closes the line when the rows end or the stream is dropped, which is before any are printed.
struct Closer(Arc<Mutex<Line>>);

impl Drop for Closer {
    fn drop(&mut self) {
        let mut line = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        line.closed = true;
        if line.drawn {
            eprint!("{CLEAR_LINE}");
        }
    }
}

impl Watched {
    async fn draw(mut self, line: Arc<Mutex<Line>>, returned: Arc<AtomicUsize>) {
        tokio::time::sleep(PATIENCE).await;
        loop {
            {
                let mut line = line.lock().unwrap_or_else(PoisonError::into_inner);
                if line.closed {
                    return;
                }
                let estimate = self.status.estimate();
                if let Some(shown) =
                    self.shown_rows.take_if(|shown| returned.load(Ordering::Relaxed) > *shown)
                {
                    eprintln!(
                        "{CLEAR_LINE}This join has about {estimate} rows. All are read before the first {shown} are shown: \
                         press Ctrl-C and add LIMIT {shown}."
                    );
                }
                eprint!("{CLEAR_LINE}{}", self.status);
                line.drawn = true;
            }
            tokio::time::sleep(REDRAW).await;
        }
    }
}

impl PartitionStream for Watched {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (line, returned) = (Arc::default(), Arc::<AtomicUsize>::default());
        let drawing = SpawnedTask::spawn(self.clone().draw(Arc::clone(&line), Arc::clone(&returned)));
        let mut rows = stream::iter([execute_stream(Arc::clone(&self.plan), context)]).try_flatten().boxed();
        let mut watching = Some((Closer(line), drawing));
        let rows = stream::poll_fn(move |context| {
            let polled = rows.poll_next_unpin(context);
            match &polled {
                Poll::Ready(Some(Ok(batch))) => _ = returned.fetch_add(batch.num_rows(), Ordering::Relaxed),
                Poll::Ready(_) => drop(watching.take()),
                Poll::Pending => {}
            }
            polled
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows))
    }
}
