//! A table of the host as a leaf of the guest's plan.
//!
//! The host's scans can only be polled inside the host's runtime. So the stream that the host polls
//! also drives a *pump* for each of their partitions, which passes batches to the guest's threads.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Statistics, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PhysicalExpr, PlanProperties,
};
use futures::channel::mpsc;
use futures::future::BoxFuture;
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt, stream};

use super::leaf::{leaf, properties};

/// The batches that a pump reads ahead.
const READ_AHEAD: usize = 4;

/// Where a guest plan that is running sends its pumps.
pub(crate) struct Pumps(pub mpsc::UnboundedSender<BoxFuture<'static, ()>>);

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
