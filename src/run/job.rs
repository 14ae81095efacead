//! One execution of a recipe. It starts the stages, and hands each of them what it needs.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};

use super::advice::Advisor;
use super::draw::count::send_count;
use super::draw::{Demand, draw_by_sorting};
use super::files::Rereader;
use super::index::Indexer;
use super::read::{Reader, ScanSizes, Source, exact_rows, open};
use super::resources::{
    Budgets, FileMetrics, Metrics, Outcome, Outlet, RunningJobs, ShardMetrics, Store, Threads, bytes_read,
    memory_limit, on_thread,
};
use super::shards::{Dealer, Dealing, MemoryNeeds, Shard, ShardSampler, Splitter};
use super::whole::{Scans, WholeSampler};
use crate::spec::{Recipe, Task};
use crate::support::batch::Batches;

pub(crate) struct Job {
    recipe: Arc<Recipe>,
    fetch: Option<usize>,
    context: Arc<TaskContext>,
    budgets: Budgets,
    metrics: Metrics,
    metrics_set: ExecutionPlanMetricsSet,
}

impl Job {
    pub(crate) fn new(
        recipe: Arc<Recipe>,
        fetch: Option<usize>,
        metrics_set: &ExecutionPlanMetricsSet,
        context: Arc<TaskContext>,
    ) -> Self {
        let budgets = Budgets::new(&context);
        let metrics = Metrics::new(metrics_set, Arc::clone(&budgets.meter));
        Self { recipe, fetch, context, budgets, metrics, metrics_set: metrics_set.clone() }
    }

    /// The recipe's output over `scans`, after which come the other sides of its sieve. No work starts before the stream is polled.
    pub(crate) fn stream(self, mut scans: Vec<Arc<dyn ExecutionPlan>>) -> SendableRecordBatchStream {
        let others = scans.split_off(self.recipe.scans.len());
        let schema = Arc::clone(&self.recipe.output.schema);
        when_polled(Arc::clone(&schema), async move {
            if self.recipe.task == Task::Sort {
                let scan = Arc::clone(&scans[0]);
                return Ok(
                    draw_by_sorting(&self.recipe, scan, self.seed(), self.fetch, &self.context)?.boxed()
                );
            }
            let sizes = Arc::new(ScanSizes::new(scans.iter().map(|scan| exact_rows(&**scan))));
            if self.recipe.options.is_sharded() {
                let sources = open(scans.iter().enumerate(), &self.context)?;
                let dealing = Dealing::for_whole_scans(&self.recipe, &sizes);
                self.start_shards(sources, sizes, dealing, schema).await
            } else {
                self.start_whole(scans, others, sizes).await
            }
        })
    }

    /// The output of the shards whose rows another stage has sent here: one stream of `routed` rows for
    /// each scan. `sizes` are the rows of the whole scans if there are several shards. `schema` may have
    /// two more columns than the recipe's output, for each row's arrival time and shard.
    #[cfg(feature = "cluster")]
    pub(crate) fn stream_routed(
        self,
        routed: Vec<SendableRecordBatchStream>,
        sizes: &[usize],
        schema: SchemaRef,
    ) -> SendableRecordBatchStream {
        let sizes = Arc::new(ScanSizes::new((0..routed.len()).map(|scan| sizes.get(scan).copied())));
        let sources = routed.into_iter().enumerate().map(|(scan, rows)| Source { scan, rows }).collect();
        let dealing = Dealing::ByMark { shards: self.recipe.options.shards.unwrap_or(1) };
        when_polled(Arc::clone(&schema), self.start_shards(sources, sizes, dealing, schema))
    }

    async fn start_whole(
        self,
        plans: Vec<Arc<dyn ExecutionPlan>>,
        others: Vec<Arc<dyn ExecutionPlan>>,
        sizes: Arc<ScanSizes>,
    ) -> Result<Batches> {
        let advisor = Advisor { needs: self.needs(&sizes), can_spill: self.can_spill(), shards: None };
        let reader = self.reader(sizes);
        let scans = Scans::read(&self.recipe, plans, self.fetch, reader, &self.budgets, &self.context).await;
        let scans = scans.map_err(|stop| advisor.explain(stop))?;
        self.on_thread(advisor, move |job, outlet, threads| job.draw_whole(scans, &others, outlet, threads))
    }

    fn draw_whole(
        &self,
        scans: Scans,
        others: &[Arc<dyn ExecutionPlan>],
        outlet: &Outlet,
        threads: &Threads,
    ) -> Outcome<()> {
        let Self { recipe, context, budgets, metrics, .. } = self;
        let has_files = recipe.scans.iter().any(|scan| scan.files.is_some());
        let bytes = if has_files { bytes_read(&self.metrics_set, 0) } else { Count::new() };
        let reread = FileMetrics { rows: metrics.rows_read.clone(), bytes };
        let rereader = &Rereader { context, budget: &budgets.working, threads, metrics: &reread };
        let sampler =
            WholeSampler { recipe, seed: self.seed(), others, context, budgets, threads, rereader, metrics };
        sampler.draw(scans, self.demand(), outlet)
    }

    async fn start_shards(
        self,
        sources: Vec<Source>,
        sizes: Arc<ScanSizes>,
        dealing: Dealing,
        schema: SchemaRef,
    ) -> Result<Batches> {
        let metrics = ShardMetrics::new(&self.metrics_set);
        let needs = self.needs(&sizes);
        let advisor =
            Advisor { needs: needs.clone(), can_spill: self.can_spill(), shards: Some(metrics.clone()) };
        let budget = &self.budgets.working;
        let store =
            Arc::new(Store::new(&self.context, self.can_spill(), budget, metrics.spilled_bytes.clone()));
        let dealer = Dealer::new(Arc::clone(&store), Arc::clone(budget), needs.limit);

        let piles = dealer.deal(&self.reader(Arc::clone(&sizes)), sources, &dealing).await;
        let piles = piles.map_err(|stop| advisor.explain(stop))?;
        self.on_thread(advisor, move |job, outlet, threads| {
            let workers = &threads.workers(&job.budgets.working);
            let splitter =
                Splitter { recipe: &job.recipe, sizes: &sizes, dealer: &dealer, metrics: &metrics, workers };
            let shards = splitter.shards(piles, &dealing)?;
            job.draw_shards(shards, &store, &needs, &schema, outlet, threads)
        })
    }

    fn draw_shards(
        &self,
        shards: Vec<Shard>,
        store: &Store,
        needs: &MemoryNeeds,
        schema: &SchemaRef,
        outlet: &Outlet,
        threads: &Threads,
    ) -> Outcome<()> {
        let recipe = &self.recipe.by_shard().timed();
        let sampler = ShardSampler {
            recipe,
            seed: self.seed(),
            config: self.context.session_config(),
            store,
            budget: &self.budgets.working,
            indexer: Indexer::new(recipe, &self.budgets.indexes, threads, &self.metrics.index),
            metrics: &self.metrics.draw,
            workers: &threads.workers(&self.budgets.working),
        };
        if recipe.counts() {
            return send_count(sampler.count(shards)?, schema, outlet, sampler.workers);
        }
        sampler.draw(shards, self.demand(), needs, schema, outlet)
    }

    /// Goes on with `work` off the runtime.
    fn on_thread(
        self,
        advisor: Advisor,
        work: impl FnOnce(&Self, &Outlet, &Threads) -> Outcome<()> + Send + 'static,
    ) -> Result<Batches> {
        let threads = self.context.session_config().target_partitions();
        let batches = on_thread(threads, self.metrics.output_rows.clone(), move |outlet, threads| {
            work(&self, outlet, threads).map_err(|stop| advisor.explain(stop))
        });
        Ok(batches?.boxed())
    }

    fn seed(&self) -> u64 {
        self.recipe.options.seed.map_or_else(rand::random, i64::cast_unsigned)
    }

    fn demand(&self) -> Demand {
        Demand {
            likely: self.recipe.likely_limit,
            ..Demand::new(self.fetch, self.context.session_config().batch_size())
        }
    }

    /// For a sample with no end in sight all shards must be in memory at once, so spilling would only delay the error.
    fn can_spill(&self) -> bool {
        self.fetch.is_some() || self.recipe.counts() || self.recipe.is_bounded()
    }

    fn needs(&self, sizes: &Arc<ScanSizes>) -> MemoryNeeds {
        MemoryNeeds {
            recipe: Arc::clone(&self.recipe),
            sizes: Arc::clone(sizes),
            limit: memory_limit(&self.context),
        }
    }

    fn reader(&self, sizes: Arc<ScanSizes>) -> Reader {
        // A caller that waits for a failure to free its memory has a fallback, and needs no advice.
        let counts_rows_that_do_not_fit =
            self.context.session_config().get_extension::<RunningJobs>().is_none();
        Reader { sizes, rows_read: self.metrics.rows_read.clone(), counts_rows_that_do_not_fit }
    }
}

fn when_polled(
    schema: SchemaRef,
    start: impl Future<Output = Result<Batches>> + Send + 'static,
) -> SendableRecordBatchStream {
    Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(start).try_flatten()))
}
