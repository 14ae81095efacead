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

mod cache;
mod dense;
mod dictionary;
mod emit;
mod gather;
mod held;
mod keys;
mod memory;
mod metrics;
mod pool;
mod prepared;
mod runs;
mod thread;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};

use arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::common::{ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use renum::{Count, Progress, Tuning, Workers};

pub(crate) use cache::Cache;
use emit::Emitter;
pub(crate) use emit::own_size;
use gather::Gatherer;
use held::Held;
pub(crate) use memory::Watch;
use memory::{Outcome, PoolBudget};
pub(crate) use metrics::Metrics;
pub(crate) use pool::{TrimCache, YieldingPool};
use prepared::{Preparation, Prepared, Preparer};
use thread::{Outlet, on_thread};

use crate::options::Settings;
use crate::plan::Recipe;

/// The relative error of a count that is given none.
const COUNT_ERROR: f64 = 0.01;

/// One execution of a join.
pub(crate) struct Job {
    recipe: Arc<Recipe>,
    fetch: Option<usize>,
    metrics: Metrics,
    context: Arc<TaskContext>,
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
        Self { recipe, fetch, metrics, context, index_budget, budget }
    }

    /// The joined rows. No work starts before the stream is polled.
    pub(crate) fn stream(self, scans: Vec<Arc<dyn ExecutionPlan>>) -> SendableRecordBatchStream {
        let schema = Arc::clone(&self.recipe.output.schema);
        let start = async move {
            let held = Held::read(&scans, &self).await?;
            on_thread(move |outlet, cancelled| Ok(self.produce(held, outlet, cancelled)?))
        };
        Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(start).try_flatten()))
    }

    fn workers(&self, budget: &Arc<PoolBudget>, cancelled: &Arc<AtomicBool>) -> Workers {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        let threads = self.context.session_config().target_partitions().min(*CORES);
        Workers::new(threads, Arc::clone(budget) as _, Arc::clone(cancelled))
    }

    fn produce(&self, held: Vec<Arc<Held>>, outlet: &Outlet, cancelled: &Arc<AtomicBool>) -> Outcome<()> {
        let prepared = self.prepare(&held, &self.workers(&self.index_budget, cancelled))?;
        let workers = &self.workers(&self.budget, cancelled);
        let seed = self.recipe.options.seed.map_or_else(rand::random, i64::cast_unsigned);
        if self.recipe.counts {
            let count =
                prepared.sampler.count(seed, self.recipe.options.error.unwrap_or(COUNT_ERROR), workers)?;
            let count = count.ok_or_else(|| internal_datafusion_err!("a count needs the flat method"))?;
            self.metrics.advanced(&Progress::default(), self.budget.meter.peak());
            self.metrics.output_rows.add(1);
            return Ok(outlet.send(vec![self.count_row(count)?], workers.lease(0)?)?);
        }
        let gatherer = Gatherer::new(&self.recipe, &prepared, held, workers)?;
        let order = prepared.sampler.order(seed, Tuning::default(), workers)?;
        Emitter::new(self, order, gatherer).run(outlet, workers)
    }

    fn prepare(&self, held: &[Arc<Held>], workers: &Workers) -> Outcome<Arc<Prepared>> {
        let _timer = self.metrics.index_time.timer();
        let (config, pool) = (self.context.session_config(), self.context.memory_pool());
        let limit = Settings::of(config.options()).cache_size;
        let cache =
            config.get_extension::<Cache>().filter(|cache| limit > 0 && YieldingPool::can_hold(pool, cache));
        let Preparation { prepared, sorted_and_reused, entry } =
            Preparer { recipe: &self.recipe, held, cache: cache.as_deref(), workers }.run()?;
        self.metrics.prepared(&prepared.sampler, sorted_and_reused, self.index_budget.reserved());
        if let (Some(cache), Some(entry)) = (cache, entry) {
            cache.insert(entry.with_evidence(workers), &self.index_budget, limit);
        }
        Ok(prepared)
    }

    fn count_row(&self, count: Count) -> Result<RecordBatch> {
        let (schema, size) =
            (&self.recipe.output.schema, |rows: u128| ScalarValue::Decimal128(Some(rows as i128), 38, 0));
        let columns = schema.fields().iter().map(|field| match field.name().as_str() {
            "estimate" => size(count.estimate).to_array(),
            "low" => size(count.low).to_array(),
            "high" => size(count.high).to_array(),
            _ => ScalarValue::from(count.exact).to_array(),
        });
        let options = RecordBatchOptions::new().with_row_count(Some(1));
        Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns.collect::<Result<_>>()?, &options)?)
    }
}
