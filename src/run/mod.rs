//! Executes a [`Recipe`]: record batches to key codes, and random rows back to record batches.
//!
//! ```text
//!  on the runtime            on a thread of its own
//!  read all inputs  ------>  encode keys, build indexes
//!                            +-> draw rows, filter, gather
//!  reader  <-- channel ------+-- wait until the reader has taken the round before
//! ```
//!
//! Nothing heavy runs on the runtime's threads, and dropping the stream raises a flag that every
//! phase looks at.

mod dense;
mod dictionary;
mod gather;
mod held;
mod keys;
mod memory;
mod metrics;
mod prepared;
mod runs;
mod thread;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};

use arrow::array::RecordBatch;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use renum::{Tuning, Workers};

use gather::Gatherer;
use held::Held;
use memory::{Outcome, PoolBudget};
pub(crate) use metrics::Metrics;
use prepared::Prepared;
use thread::{Outlet, on_thread};

use crate::plan::Recipe;

/// One execution of a join.
pub(crate) struct Job {
    recipe: Arc<Recipe>,
    fetch: Option<usize>,
    metrics: Metrics,
    context: Arc<TaskContext>,
    budget: Arc<PoolBudget>,
}

impl Job {
    pub(crate) fn new(
        recipe: Arc<Recipe>,
        fetch: Option<usize>,
        metrics: Metrics,
        context: Arc<TaskContext>,
    ) -> Self {
        let budget = Arc::new(PoolBudget::new(context.memory_pool()));
        Self { recipe, fetch, metrics, context, budget }
    }

    /// The joined rows. No work starts before the stream is polled.
    pub(crate) fn stream(self, scans: Vec<Arc<dyn ExecutionPlan>>) -> SendableRecordBatchStream {
        let schema = Arc::clone(&self.recipe.output.schema);
        let start = async move {
            let held = Held::read(&scans, &self.context, &self.budget).await?;
            on_thread(move |outlet, cancelled| {
                let workers = self.workers(cancelled);
                self.produce(held, outlet, &workers).map_err(Into::into)
            })
        };
        Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(start).try_flatten()))
    }

    fn workers(&self, cancelled: Arc<AtomicBool>) -> Workers {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        let threads = self.context.session_config().target_partitions().min(*CORES);
        Workers::new(threads, Arc::clone(&self.budget) as _, cancelled)
    }

    fn produce(&self, held: Vec<Arc<Held>>, outlet: &Outlet, workers: &Workers) -> Outcome<()> {
        let timer = self.metrics.index_time.timer();
        let prepared = Prepared::new(&self.recipe, &held, workers)?;
        timer.done();
        self.metrics.prepared(&prepared.sampler);
        let gatherer = Gatherer::new(&self.recipe, &prepared, held, workers)?;
        let seed = self.recipe.options.seed.map_or_else(rand::random, i64::cast_unsigned);
        let mut order = prepared.sampler.order(seed, Tuning::default(), workers)?;
        let (mut drawn, mut sent) = (0, 0);
        while self.fetch != Some(sent) {
            let timer = self.metrics.compute_time.timer();
            let mut left = self.fetch.map_or(usize::MAX, |fetch| fetch - sent);
            // Under a filter, each row that is wanted takes as many draws as those before it did.
            let draws_each = (drawn + 1) as f64 / (sent + 1) as f64;
            let wanted = self.fetch.map(|_| (left as f64 * draws_each) as u64);
            let pieces = order.next_rows(wanted, workers)?;
            self.metrics.advanced(&order.progress());
            let Some(mut pieces) = pieces else { break };
            if self.recipe.filter.is_none() {
                let mut room = left;
                for rows in &mut pieces {
                    rows.truncate(room);
                    room -= rows.len;
                }
            }
            pieces.retain(|rows| rows.len > 0);
            drawn += pieces.iter().map(|rows| rows.len).sum::<usize>();
            let gathered = workers.map(pieces, |rows| gatherer.batches(rows, workers))?;
            let batches = self.cut(gathered.into_iter().flatten(), &mut left);
            let rows = batches.iter().map(RecordBatch::num_rows).sum();
            sent += rows;
            self.metrics.output_rows.add(rows);
            timer.done();
            outlet.send(batches)?;
        }
        Ok(())
    }

    /// Cuts batches to the session's batch size, and to the rows that are `left`.
    fn cut(&self, batches: impl Iterator<Item = RecordBatch>, left: &mut usize) -> Vec<RecordBatch> {
        let size = self.context.session_config().batch_size();
        let mut pieces = Vec::new();
        for batch in batches {
            let rows = batch.num_rows().min(*left);
            pieces.extend((0..rows).step_by(size).map(|start| batch.slice(start, size.min(rows - start))));
            *left -= rows;
        }
        pieces
    }
}
