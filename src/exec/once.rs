//! Computes a subplan of a query once, for all the joins that read it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Mutex;

use super::operation::{Execution, Operation, OperationExec};
use crate::run::{Failure, RunningJobs};
use crate::support::batch::Batches;

/// The rows of a subplan, which are held for as long as a plan may read them.
#[derive(Debug)]
pub(crate) struct HeldRows {
    /// Whether they would be other rows if they were computed again.
    vary: bool,
    rows: Mutex<Option<(Vec<RecordBatch>, MemoryReservation)>>,
}

impl HeldRows {
    pub(crate) fn new(vary: bool) -> Arc<Self> {
        Arc::new(Self { vary, rows: Mutex::default() })
    }

    /// Frees the rows that `plan` holds only to save time, so that another plan has their memory.
    pub(super) fn free_in(plan: &Arc<dyn ExecutionPlan>) {
        let held = plan.downcast_ref::<OperationExec<ComputedOnce>>().map(|once| &once.operation.rows);
        if let Some(Ok(mut rows)) = held.filter(|held| !held.vary).map(|held| held.rows.try_lock()) {
            *rows = None;
        }
        plan.children().into_iter().for_each(Self::free_in);
    }
}

/// Gives some `columns` of the held rows. Its child computes those, unless the child of another such operator has.
#[derive(Debug)]
pub(crate) struct ComputedOnce {
    pub rows: Arc<HeldRows>,
    pub columns: Vec<usize>,
}

impl Operation for ComputedOnce {
    fn name(&self) -> &'static str {
        "RandomJoinOnceExec"
    }

    fn shown(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    async fn rows(self: Arc<Self>, execution: Execution) -> Result<Batches> {
        let compute = async || -> Result<_> {
            let memory = MemoryConsumer::new("RandomJoinOnce").register(execution.context.memory_pool());
            let (mut rows, mut batches) = (execution.streams().remove(0), Vec::new());
            let mut counter = RecordBatchMemoryCounter::new();
            while let Some(batch) = rows.try_next().await? {
                counter.count_batch(&batch);
                memory.try_resize(counter.memory_usage())?;
                batches.push(batch);
            }
            Ok((batches, memory))
        };
        // Shards would not hold these rows.
        let advise = |error: &DataFusionError| {
            let attempt = execution.context.session_config().get_extension::<RunningJobs>();
            attempt
                .filter(|_| !self.rows.vary && Failure::of(error) == Some(Failure::Memory))
                .inspect(|attempt| attempt.advise(2));
        };
        let mut held = self.rows.rows.lock().await;
        if held.is_none() {
            *held = Some(compute().await.inspect_err(advise)?);
        }
        let projected: Vec<Result<_>> = held
            .iter()
            .flat_map(|(batches, _)| batches)
            .map(|batch| Ok(batch.project(&self.columns)?))
            .collect();
        Ok(stream::iter(projected).boxed())
    }
}
