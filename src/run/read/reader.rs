//! Reads all partitions of all scans at once.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::common::exec_datafusion_err;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::TryStreamExt;
use futures::future::try_join_all;

use super::sizes::ScanSizes;
use crate::run::resources::{Failure, RunError, RunResult};

/// How long inputs that did not fit are read on, to count them for the advice in the error.
const COUNTING: Duration = Duration::from_secs(10);

/// Takes the batches of one partition.
pub(crate) trait Sink: Send + 'static {
    type Output: Send;
    fn take(&mut self, batch: RecordBatch) -> RunResult<()>;
    fn finish(self) -> RunResult<Self::Output>;
}

/// One partition of a scan.
pub(crate) struct ScanPartition {
    pub scan: usize,
    pub rows: SendableRecordBatchStream,
}

/// Starts every partition of `plans`, each of which comes with the number of its scan.
pub(crate) fn open<'a>(
    plans: impl Iterator<Item = (usize, &'a Arc<dyn ExecutionPlan>)>,
    context: &Arc<TaskContext>,
) -> Result<Vec<ScanPartition>> {
    let mut sources = Vec::new();
    for (scan, plan) in plans {
        for partition in 0..plan.output_partitioning().partition_count() {
            sources.push(ScanPartition { scan, rows: plan.execute(partition, Arc::clone(context))? });
        }
    }
    Ok(sources)
}

#[derive(Clone)]
pub(crate) struct Reader {
    pub sizes: Arc<ScanSizes>,
    pub rows_read: Count,
    /// Whether to count on after memory is refused, so that the error can say how many shards would fit.
    pub counts_rows_that_do_not_fit: bool,
}

/// The first time that a sink was refused memory.
#[derive(Clone, Copy)]
struct Refusal {
    error: renum::Error,
    time: Instant,
}

impl Reader {
    /// Reads each source into a sink for its scan, and gives what each sink made, with the number of
    /// that scan. The first failure stops the others.
    pub(crate) async fn read<S: Sink>(
        &self,
        sources: Vec<ScanPartition>,
        sink_for: impl Fn(usize) -> S,
    ) -> RunResult<Vec<(usize, S::Output)>> {
        let refusal = Arc::new(OnceLock::new());
        let mut tasks = Vec::new();
        for source in sources {
            let sink = sink_for(source.scan);
            let task = SpawnedTask::spawn(self.clone().drain(source, sink, Arc::clone(&refusal)));
            tasks.push(async { task.join_unwind().await.map_err(|error| exec_datafusion_err!("{error}"))? });
        }
        let outputs = try_join_all(tasks).await?;
        match refusal.get() {
            Some(refusal) => Err(refusal.error.into()),
            None => Ok(outputs.into_iter().flatten().collect()),
        }
    }

    /// Once any sink has been refused memory, this only counts, and gives `None`.
    async fn drain<S: Sink>(
        self,
        ScanPartition { scan, mut rows }: ScanPartition,
        sink: S,
        refusal: Arc<OnceLock<Refusal>>,
    ) -> RunResult<Option<(usize, S::Output)>> {
        let mut sink = Some(sink);
        let mut is_first = true;
        while let Some(batch) = rows.try_next().await.map_err(Failure::in_input)? {
            // An input that is always ready would otherwise keep this task from being aborted.
            tokio::task::coop::consume_budget().await;
            if batch.num_rows() == 0 {
                continue;
            }
            self.rows_read.add(batch.num_rows());
            self.sizes.count(scan, &batch);
            if std::mem::take(&mut is_first) {
                self.sizes.measure(scan, &batch);
            }
            match sink.as_mut().map_or(Ok(()), |sink| sink.take(batch)) {
                Err(RunError::Core(error)) if self.counts_rows_that_do_not_fit => {
                    refusal.get_or_init(|| Refusal { error, time: Instant::now() });
                }
                taken => taken?,
            }
            if let Some(refusal) = refusal.get() {
                sink = None;
                if self.sizes.is_known(scan) || refusal.time.elapsed() > COUNTING {
                    break;
                }
            }
        }
        match sink {
            Some(sink) => Ok(Some((scan, sink.finish()?))),
            None => Ok(None),
        }
    }
}
