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
mod emit;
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

use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use renum::{Tuning, Workers};

use emit::Emitter;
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
        let order = prepared.sampler.order(seed, Tuning::default(), workers)?;
        Emitter::new(self, order, gatherer).run(outlet, workers)
    }
}
