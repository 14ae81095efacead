//! Reads a job's inputs on the runtime, and learns how large they are.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::common::exec_datafusion_err;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::stats::Precision;
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::TryStreamExt;
use futures::future::try_join_all;
use renum::lock;

use super::memory::{Outcome, Stop};
use super::{Job, Watch};
use crate::batch::copied_size;

/// How long inputs that did not fit are read on, to count them for the advice in the error.
const COUNTING: Duration = Duration::from_secs(10);

/// Takes the batches of one partition.
pub(super) trait Sink: Send + 'static {
    type Output: Send;
    fn take(&mut self, batch: RecordBatch) -> Outcome<()>;
    fn finish(self) -> Outcome<Self::Output>;
}

/// One partition of a scan, and the number of that scan.
pub(crate) type Source = (usize, SendableRecordBatchStream);

/// What is known of a scan's size.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Size {
    known: Option<usize>,
    seen: usize,
    /// The rows and bytes of each partition's first batch.
    sample: (usize, usize),
}

impl Size {
    pub(super) fn of(known: Option<usize>) -> Self {
        Self { known, ..Self::default() }
    }

    pub(super) fn rows(&self) -> usize {
        self.known.unwrap_or(self.seen)
    }

    pub(super) fn is_known(&self) -> bool {
        self.known.is_some()
    }

    pub(super) fn row_bytes(&self) -> usize {
        self.sample.1.div_ceil(self.sample.0.max(1))
    }
}

/// The number of rows that `plan` gives, if its statistics tell.
pub(crate) fn exact_rows(plan: &dyn ExecutionPlan) -> Option<usize> {
    match StatisticsContext::new().compute(plan, &StatisticsArgs::new()).ok()?.num_rows {
        Precision::Exact(rows) => Some(rows),
        _ => None,
    }
}

impl Job {
    /// Starts every partition of every scan.
    pub(super) fn open(&self, scans: &[Arc<dyn ExecutionPlan>]) -> Result<Vec<Source>> {
        *lock(&self.sizes) = scans.iter().map(|scan| Size::of(exact_rows(&**scan))).collect();
        let mut sources = Vec::new();
        for (number, scan) in scans.iter().enumerate() {
            for partition in 0..scan.output_partitioning().partition_count() {
                sources.push((number, scan.execute(partition, Arc::clone(&self.context))?));
            }
        }
        Ok(sources)
    }

    /// Reads all `sources` at once, each into a sink for its scan. The first failure stops the others.
    pub(super) async fn read<S: Sink>(
        &self,
        sources: Vec<Source>,
        sink: impl Fn(usize) -> S,
    ) -> Outcome<Vec<(usize, S::Output)>> {
        let refusal = Arc::new(Mutex::new(None));
        let start = |(scan, stream): Source| {
            let task = SpawnedTask::spawn(self.clone().drain(scan, stream, sink(scan), Arc::clone(&refusal)));
            async move {
                let output = task.join_unwind().await.map_err(|error| exec_datafusion_err!("{error}"))??;
                Ok::<_, Stop>(output.map(|output| (scan, output)))
            }
        };
        let outputs = try_join_all(sources.into_iter().map(start).collect::<Vec<_>>()).await?;
        let refused = lock(&refusal).map(|(error, _)| error);
        refused.map_or_else(|| Ok(outputs.into_iter().flatten().collect()), |error| Err(error.into()))
    }

    /// Once any sink has been refused memory, this only counts.
    async fn drain<S: Sink>(
        self,
        scan: usize,
        mut stream: SendableRecordBatchStream,
        sink: S,
        refusal: Arc<Mutex<Option<(renum::Error, Instant)>>>,
    ) -> Outcome<Option<S::Output>> {
        // A rewritten query falls back in silence, so it needs no advice.
        let advises = self.context.session_config().get_extension::<Watch>().is_none();
        let (mut sink, mut first) = (Some(sink), true);
        while let Some(batch) = stream.try_next().await? {
            if batch.num_rows() > 0 {
                self.metrics.rows_read.add(batch.num_rows());
                let size = self.note(scan, &batch, std::mem::take(&mut first));
                match sink.as_mut().map(|sink| sink.take(batch)) {
                    Some(Err(Stop::Core(error))) if advises => {
                        lock(&refusal).get_or_insert((error, Instant::now()));
                    }
                    taken => taken.unwrap_or(Ok(()))?,
                }
                if let Some((_, since)) = *lock(&refusal) {
                    sink = None;
                    if size.is_known() || since.elapsed() > COUNTING {
                        break;
                    }
                }
            }
            // An input that is always ready would otherwise keep this task from being aborted.
            tokio::task::coop::consume_budget().await;
        }
        sink.map(Sink::finish).transpose()
    }

    fn note(&self, scan: usize, batch: &RecordBatch, is_sample: bool) -> Size {
        let sample = if is_sample { (batch.num_rows(), copied_size(batch)) } else { (0, 0) };
        let size = &mut lock(&self.sizes)[scan];
        size.seen += batch.num_rows();
        size.sample = (size.sample.0 + sample.0, size.sample.1 + sample.1);
        *size
    }
}
