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

mod advice;
mod cache;
pub(crate) mod count;
mod dense;
mod dictionary;
mod emit;
mod gather;
mod half;
mod held;
mod keys;
mod memory;
mod metrics;
mod pool;
mod prepared;
pub(crate) mod read;
mod runs;
pub(crate) mod shards;
mod sorted;
mod thread;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock, Mutex};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use renum::Workers;

pub(crate) use cache::Cache;
use emit::{Demand, Emitter};
use held::Held;
pub(crate) use memory::Watch;
use memory::{Outcome, PoolBudget};
pub(crate) use metrics::Metrics;
pub(crate) use pool::{TrimCache, YieldingPool};
use prepared::{Preparation, Prepared, Preparer};
use thread::{Outlet, on_thread};

use crate::spec::{Recipe, Settings, Task};

/// One execution of a join.
#[derive(Clone)]
pub(crate) struct Job {
    recipe: Arc<Recipe>,
    fetch: Option<usize>,
    metrics: Arc<Metrics>,
    context: Arc<TaskContext>,
    /// By scan.
    sizes: Arc<Mutex<Vec<read::Size>>>,
    index_budget: Arc<PoolBudget>,
    budget: Arc<PoolBudget>,
}

impl Job {
    pub(crate) fn new(
        recipe: Arc<Recipe>,
        fetch: Option<usize>,
        metrics: Metrics,
        context: Arc<TaskContext>,
    ) -> Self {
        let [budget, index_budget] = PoolBudget::pair(&context);
        Self {
            recipe,
            fetch,
            metrics: Arc::new(metrics),
            context,
            sizes: Arc::default(),
            index_budget,
            budget,
        }
    }

    /// The joined rows. No work starts before the stream is polled.
    pub(crate) fn stream(
        self,
        scans: Vec<Arc<dyn ExecutionPlan>>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        if self.recipe.task == Task::Sort {
            let scan = Arc::clone(&scans[0]);
            return sorted::draw_by_sorting(&self.recipe, scan, self.seed(), self.fetch, &self.context);
        }
        if self.recipe.options.is_sharded() {
            return Ok(self.stream_shards(scans));
        }
        let (job, schema) = (self.clone(), Arc::clone(&self.recipe.output.schema));
        Ok(self.pipeline(schema, async move { Held::read(&scans, &job).await }, Self::produce))
    }

    /// Awaits `read` on the runtime, and then gives its result to `work` on a thread.
    fn pipeline<T: Send + 'static>(
        self,
        schema: SchemaRef,
        read: impl Future<Output = Outcome<T>> + Send + 'static,
        work: impl FnOnce(&Self, T, &Outlet, &Arc<AtomicBool>) -> Outcome<()> + Send + 'static,
    ) -> SendableRecordBatchStream {
        let start = async move {
            let inputs = read.await.map_err(|stop| self.explain(stop))?;
            on_thread(move |outlet, cancelled| {
                work(&self, inputs, outlet, cancelled).map_err(|stop| self.explain(stop))
            })
        };
        Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(start).try_flatten()))
    }

    fn workers(&self, budget: &Arc<PoolBudget>, cancelled: &Arc<AtomicBool>) -> Workers {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        let threads = self.context.session_config().target_partitions().min(*CORES);
        Workers::new(threads, Arc::clone(budget) as _, Arc::clone(cancelled))
    }

    fn seed(&self) -> u64 {
        self.recipe.options.seed.map_or_else(rand::random, i64::cast_unsigned)
    }

    fn produce(&self, held: Vec<Arc<Held>>, outlet: &Outlet, cancelled: &Arc<AtomicBool>) -> Outcome<()> {
        let (config, pool) = (self.context.session_config(), self.context.memory_pool());
        let cache = config.get_extension::<Cache>();
        let cache = cache.filter(|cache| self.cache_size() > 0 && YieldingPool::can_hold(pool, cache));
        let prepared = self.prepare(&held, cache.as_deref(), &self.workers(&self.index_budget, cancelled))?;
        let workers = &self.workers(&self.budget, cancelled);
        if self.recipe.counts() {
            let row =
                count::count_row(&self.recipe.output.schema, self.count(&prepared, self.seed(), workers)?)?;
            self.metrics.output_rows.add(1);
            return Ok(outlet.send(vec![row], workers.lease(0)?)?);
        }
        let mut emitter =
            Emitter::new(self, &prepared, held, self.seed(), Demand::among(1, self.fetch), workers)?;
        while let Some((batches, lease)) = emitter.next(workers)? {
            self.metrics.output_rows.add(batches.iter().map(RecordBatch::num_rows).sum());
            outlet.send(batches, lease)?;
        }
        Ok(())
    }

    fn cache_size(&self) -> usize {
        Settings::of(self.context.session_config().options()).cache_size
    }

    fn prepare(
        &self,
        held: &[Arc<Held>],
        cache: Option<&Cache>,
        workers: &Workers,
    ) -> Outcome<Arc<Prepared>> {
        let _timer = self.metrics.index_time.timer();
        let Preparation { prepared, sorted_and_reused, entry } =
            Preparer { recipe: &self.recipe, held, cache, workers }.run()?;
        self.metrics.prepared(&prepared.sampler, sorted_and_reused, self.index_budget.reserved());
        if let (Some(cache), Some(entry)) = (cache, entry) {
            cache.insert(entry.with_evidence(workers), &self.index_budget, self.cache_size());
        }
        Ok(prepared)
    }
}
