//! Computes a subplan of a query once, for all the joins that read it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

use crate::exec::operation::{Execution, Operation};
use crate::support::batch::Batches;

/// The rows of a subplan, which are held for as long as a plan may read them.
#[derive(Debug, Default)]
pub(crate) struct HeldRows(OnceCell<(Vec<RecordBatch>, MemoryReservation)>);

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
        let (batches, _) = self.rows.0.get_or_try_init(compute).await?;
        let projected: Vec<Result<_>> =
            batches.iter().map(|batch| Ok(batch.project(&self.columns)?)).collect();
        Ok(stream::iter(projected).boxed())
    }
}
