//! On a terminal, shows how a slow random join is getting on.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::human_readable_count;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::metrics::{MetricValue, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::{StreamExt, TryStreamExt, stream};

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
        let (mut joins, mut fetches) = (Vec::new(), Vec::new());
        plan.apply(|node| {
            joins.extend((node.name() == "RandomJoinExec").then(|| Arc::clone(node)));
            fetches.extend((node.name() == "RandomJoinFetchExec").then(|| Arc::clone(node)));
            Ok(TreeNodeRecursion::Continue)
        })?;
        // A join's inputs are planned here too, by a session with no physical optimizer.
        if joins.is_empty() || session.physical_optimizers().is_empty() {
            return Ok(plan);
        }
        let unlimited = joins.iter().all(|join| join.fetch().is_none())
            && !logical.exists(|node| Ok(matches!(node, LogicalPlan::Limit(_))))?;
        let watched = Watched {
            schema: plan.schema(),
            plan,
            joins,
            fetches,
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
    joins: Vec<Arc<dyn ExecutionPlan>>,
    /// The second passes over large files.
    fetches: Vec<Arc<dyn ExecutionPlan>>,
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

/// The sum of a `metric` over some operators.
fn total(operators: &[Arc<dyn ExecutionPlan>], metric: &str) -> Amount {
    let sets: Vec<_> = operators.iter().filter_map(|operator| operator.metrics()).collect();
    let values = sets.iter().flat_map(MetricsSet::iter).map(|metric| metric.value());
    Amount(
        values
            .filter(|value| value.name() == metric)
            .map(MetricValue::as_usize)
            .fold(0, usize::saturating_add),
    )
}

impl Watched {
    fn status(&self) -> String {
        let [read, drawn, estimate] =
            ["rows_read", "output_rows", "estimated_rows"].map(|name| total(&self.joins, name));
        let [fetched, wanted] = ["rows_fetched", "rows_wanted"].map(|name| total(&self.fetches, name));
        let verb = if self.fetches.is_empty() { "emitted" } else { "drawn" };
        let of_all = if estimate.0 > 0 { format!(" of about {estimate}") } else { String::new() };
        let second_pass =
            if wanted.0 > 0 { format!(", {fetched} of {wanted} input rows fetched") } else { String::new() };
        format!("{read} rows read, {drawn} {verb}{of_all}{second_pass}")
    }

    async fn draw(mut self, line: Arc<Mutex<Line>>, returned: Arc<AtomicUsize>) {
        tokio::time::sleep(PATIENCE).await;
        loop {
            {
                let mut line = line.lock().unwrap_or_else(PoisonError::into_inner);
                if line.closed {
                    return;
                }
                let estimate = total(&self.joins, "estimated_rows");
                if let Some(shown) =
                    self.shown_rows.take_if(|shown| returned.load(Ordering::Relaxed) > *shown)
                {
                    eprintln!(
                        "{CLEAR_LINE}This join has about {estimate} rows. All are read before the first {shown} are shown: \
                         press Ctrl-C and add LIMIT {shown}."
                    );
                }
                eprint!("{CLEAR_LINE}{}", self.status());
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

/// A number of rows, rounded for reading.
struct Amount(usize);

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            usize::MAX => write!(f, "10^19 or more"),
            rows @ 1_000_000_000_000.. => write!(f, "{:.1e}", rows as f64),
            rows => f.write_str(&human_readable_count(rows)),
        }
    }
}
