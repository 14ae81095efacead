//! A call as a leaf of the host's plan.

use std::fmt;
use std::sync::Arc;
use std::task::Poll;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::physical_plan::execution_plan::{Boundedness, reset_plan_states};
use datafusion::physical_plan::metrics::{Count, Metric, MetricValue, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, EmptyRecordBatchStream, ExecutionPlan, PhysicalExpr, PlanProperties,
    displayable, execute_stream,
};
use futures::channel::mpsc;
use futures::{FutureExt, StreamExt, stream};

use super::guest::Guest;
use super::host_scan::Pumps;
use super::leaf::{leaf, properties};
use crate::exit::stoppable;

/// A call, in the host's plan. Like the library's operator, it uses only the first of its partitions.
#[derive(Debug)]
pub(crate) struct GuestExec {
    /// All of the join's line of `EXPLAIN`, since the host shows nothing but the name.
    name: String,
    guest: Arc<Guest>,
    state: SessionState,
    plan: Arc<dyn ExecutionPlan>,
    /// The join of the last execution.
    join: std::sync::Mutex<Option<Arc<dyn ExecutionPlan>>>,
    properties: Arc<PlanProperties>,
}

fn join_in(plan: &Arc<dyn ExecutionPlan>) -> Option<Arc<dyn ExecutionPlan>> {
    if plan.name() == "RandomJoinExec" {
        return Some(Arc::clone(plan));
    }
    plan.children().into_iter().find_map(join_in)
}

impl GuestExec {
    pub(crate) fn new(guest: Arc<Guest>, state: SessionState, plan: Arc<dyn ExecutionPlan>) -> Self {
        let shown = join_in(&plan).unwrap_or_else(|| Arc::clone(&plan));
        let name = displayable(&*shown).one_line().to_string().trim_end().into();
        let properties = properties(plan.schema(), state.config().target_partitions(), Boundedness::Bounded);
        Self { name, guest, state, plan, join: None.into(), properties }
    }
}

impl DisplayAs for GuestExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl ExecutionPlan for GuestExec {
    leaf!();

    /// The host shows custom values as blank, so a number becomes a counter, and a word part of a name.
    fn metrics(&self) -> Option<MetricsSet> {
        let mut plain = MetricsSet::new();
        for metric in self.join.lock().ok()?.as_ref()?.metrics()?.iter() {
            let MetricValue::Custom { name, value } = metric.value() else {
                plain.push(Arc::clone(metric));
                continue;
            };
            let (is_word, count) = (value.to_string().starts_with(char::is_alphabetic), Count::new());
            count.add(if is_word { 1 } else { value.as_usize() });
            let name = if is_word { format!("{name}_{value}").into() } else { name.clone() };
            plain.push(Arc::new(Metric::new(MetricValue::Count { name, count }, metric.partition())));
        }
        Some(plain)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        if partition > 0 {
            return Ok(Box::pin(EmptyRecordBatchStream::new(self.schema())));
        }
        let runtime = self.guest.runtime.clone();
        let (sender, pumps) = mpsc::unbounded();
        let outlet = Arc::new(Pumps(sender));
        // Each task and thread of the execution holds its configuration.
        let token = Arc::downgrade(&outlet);
        let mut config = self.state.config().clone().with_extension(outlet);
        // A file scan of the host would keep its queue of files, which nothing can refill from here.
        config.options_mut().execution.enable_file_stream_work_stealing = false;
        // A recursive query runs it again, and the host's call to reset it does not cross.
        let plan = reset_plan_states(Arc::clone(&self.plan))?;
        if let Ok(mut join) = self.join.lock() {
            *join = join_in(&plan);
        }
        let _entered = runtime.enter();
        let mut rows =
            execute_stream(plan, Arc::new(TaskContext::from(&self.state).with_session_config(config)))?;
        let (mut pumps, runtime) =
            (pumps.for_each_concurrent(None, |pump| pump).boxed().fuse(), runtime.clone());
        let rows = stream::poll_fn(move |context| {
            let _entered = runtime.enter();
            let _: Poll<()> = pumps.poll_unpin(context);
            rows.poll_next_unpin(context)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stoppable(rows.boxed(), token))))
    }
}
