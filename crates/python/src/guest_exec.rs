//! Each side's plan as a leaf of the other's, since no requirement of an operator crosses the FFI.
//!
//! The host's scans can only be polled inside the host's runtime. So the stream that the host polls
//! also drives a *pump* for each of their partitions, which passes batches to the guest's threads.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Statistics, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{
    Boundedness, EmissionType, SchedulingType, reset_plan_states,
};
use datafusion::physical_plan::metrics::{Count, Metric, MetricValue, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, EmptyRecordBatchStream, ExecutionPlan, ExecutionPlanProperties,
    Partitioning, PhysicalExpr, PlanProperties, displayable, execute_stream,
};
use futures::channel::mpsc;
use futures::future::BoxFuture;
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt, stream};

use crate::guest::Guest;

/// The batches that a pump reads ahead.
const READ_AHEAD: usize = 4;

/// Where a guest plan that is running sends its pumps.
struct Pumps(mpsc::UnboundedSender<BoxFuture<'static, ()>>);

fn properties(schema: SchemaRef, partitions: usize, bounds: Boundedness) -> Arc<PlanProperties> {
    let (equivalences, partitioning) =
        (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
    let properties = PlanProperties::new(equivalences, partitioning, EmissionType::Incremental, bounds);
    Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative))
}

/// What both leaves do alike.
macro_rules! leaf {
    () => {
        fn name(&self) -> &str {
            &self.name
        }

        fn properties(&self) -> &Arc<PlanProperties> {
            &self.properties
        }

        fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
            Vec::new()
        }

        fn with_new_children(
            self: Arc<Self>,
            _: Vec<Arc<dyn ExecutionPlan>>,
        ) -> Result<Arc<dyn ExecutionPlan>> {
            Ok(self)
        }

        fn apply_expressions(
            &self,
            _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
        ) -> Result<TreeNodeRecursion> {
            Ok(TreeNodeRecursion::Continue)
        }
    };
}

/// A table of the host, in the guest's plan.
#[derive(Debug, Clone)]
pub(crate) struct HostScanExec {
    name: String,
    plan: Arc<dyn ExecutionPlan>,
    /// Whether the host's plan has been handed out to run, and so must be copied for another run.
    has_started: Arc<AtomicBool>,
    properties: Arc<PlanProperties>,
}

impl HostScanExec {
    pub(crate) fn new(name: String, plan: Arc<dyn ExecutionPlan>) -> Self {
        let partitions = plan.output_partitioning().partition_count();
        let properties = properties(plan.schema(), partitions, plan.boundedness());
        Self { name, plan, has_started: Arc::default(), properties }
    }
}

impl DisplayAs for HostScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

fn with_way_round(error: DataFusionError) -> DataFusionError {
    if error.to_string().contains("No suitable object store") {
        return error.context(
            "random_join: a context's object stores are out of reach from Python; \
             load the table first, as with ctx.register_view(name, frame.cache())",
        );
    }
    error
}

impl ExecutionPlan for HostScanExec {
    leaf!();

    /// `reset_state` does not cross the FFI, but giving an operator its children anew does the same.
    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        if !self.has_started.swap(true, Ordering::Relaxed) {
            return Ok(self);
        }
        let plan = reset_plan_states(Arc::clone(&self.plan))?;
        Ok(Arc::new(Self { plan, ..(*self).clone() }))
    }

    #[expect(deprecated, reason = "it is the one that crosses the FFI")]
    fn partition_statistics(&self, partition: Option<usize>) -> Result<Arc<Statistics>> {
        let rows = self.plan.partition_statistics(partition)?.num_rows;
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let gone = || internal_datafusion_err!("the host's thread is out of reach");
        let pumps = context.session_config().get_extension::<Pumps>().ok_or_else(gone)?;
        let (plan, (mut sender, receiver)) = (Arc::clone(&self.plan), mpsc::channel(READ_AHEAD));
        let pump = async move {
            let mut batches = stream::iter([plan.execute(partition, context)])
                .try_flatten()
                .map_err(with_way_round)
                .map(Ok);
            // If the reader is gone, there is nothing left to do.
            let _ = sender.send_all(&mut batches).await;
        };
        pumps.0.unbounded_send(pump.boxed()).map_err(|_| gone())?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), receiver)))
    }
}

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
    let mut join = None;
    let found = plan.exists(|node| {
        join = Some(Arc::clone(node));
        Ok(node.name() == "RandomJoinExec")
    });
    join.filter(|_| found.is_ok_and(|found| found))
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
        let (runtime, (sender, pumps)) = (self.guest.runtime.clone(), mpsc::unbounded());
        let mut config = self.state.config().clone().with_extension(Arc::new(Pumps(sender)));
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
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
