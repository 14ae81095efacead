//! One execution of a join. It starts the stages, and hands each of them what it needs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use futures::{StreamExt, TryStreamExt, stream};

use super::advice::MemoryAdvisor;
use super::draw::count::send_count;
use super::draw::merge::SendRows;
use super::draw::{Demand, draw_by_sorting};
use super::files::PrefetchedRows;
use super::gather::Ties;
use super::pipeline::{JobResources, Pipeline};
use super::read::{Reader, ScanPartition, ScanSizes, exact_rows, open};
use super::resources::{
    Budgets, FileMetrics, Metrics, Outlet, RunResult, RunningJobs, ShardMetrics, SpillStore, bytes_read,
    memory_limit, on_thread,
};
use super::shards::{MemoryNeeds, PartitionBy, Partitioner, Quotas, ShardSampler, Splitter};
use super::whole::{Scans, WholeSampler};
use crate::spec::{PhysicalJoin, Task};
use crate::support::batch::Batches;

pub(crate) struct Job {
    join: Arc<PhysicalJoin>,
    fetch: Option<usize>,
    context: Arc<TaskContext>,
    budgets: Budgets,
    metrics: Metrics,
    metrics_set: ExecutionPlanMetricsSet,
}

impl Job {
    pub(crate) fn new(
        join: Arc<PhysicalJoin>,
        fetch: Option<usize>,
        metrics_set: &ExecutionPlanMetricsSet,
        context: Arc<TaskContext>,
    ) -> Self {
        let budgets = Budgets::new(&context);
        let metrics = Metrics::new(metrics_set, Arc::clone(&budgets.meter));
        Self { join, fetch, context, budgets, metrics, metrics_set: metrics_set.clone() }
    }

    /// The join's output over `scans`, after which come the other sides of its lookups. Rows that are read again
    /// from files are left in `prefetched` for a second pass. No work starts before the stream is polled.
    pub(crate) fn stream(
        self,
        mut scans: Vec<Arc<dyn ExecutionPlan>>,
        prefetched: Option<Arc<PrefetchedRows>>,
    ) -> Batches {
        let lookup_inputs = scans.split_off(self.join.scans.len());
        let schema = Arc::clone(&self.join.output.schema);
        when_polled(async move {
            if self.join.task == Task::Sort {
                let scan = Arc::clone(&scans[0]);
                return Ok(draw_by_sorting(&self.join, scan, self.seed(), self.fetch, &self.context)?.boxed());
            }
            let sizes = Arc::new(ScanSizes::new(scans.iter().map(|scan| exact_rows(&**scan))));
            if self.join.options.is_sharded() {
                let sources = open(scans.iter().enumerate(), &self.context)?;
                let partition_by = PartitionBy::for_whole_scans(&self.join, &sizes);
                self.start_shards(sources, lookup_inputs, prefetched, sizes, partition_by, schema).await
            } else {
                self.start_whole(scans, lookup_inputs, prefetched, sizes).await
            }
        })
    }

    /// The output of the shards whose rows another stage has sent here: one stream of `routed` rows for
    /// each scan. `sizes` are the rows of the whole scans if there are several shards. `schema` may have
    /// two more columns than the join's output, for each row's arrival time and shard.
    #[cfg(feature = "cluster")]
    pub(crate) fn stream_routed(
        self,
        routed: Vec<datafusion::execution::SendableRecordBatchStream>,
        sizes: &[usize],
        schema: SchemaRef,
    ) -> Batches {
        let sizes = Arc::new(ScanSizes::new((0..routed.len()).map(|scan| sizes.get(scan).copied())));
        let sources =
            routed.into_iter().enumerate().map(|(scan, rows)| ScanPartition { scan, rows }).collect();
        let partition_by = PartitionBy::ShardColumn { shards: self.join.options.shards.unwrap_or(1) };
        when_polled(self.start_shards(sources, Vec::new(), None, sizes, partition_by, schema))
    }

    async fn start_whole(
        self,
        plans: Vec<Arc<dyn ExecutionPlan>>,
        lookup_inputs: Vec<Arc<dyn ExecutionPlan>>,
        prefetched: Option<Arc<PrefetchedRows>>,
        sizes: Arc<ScanSizes>,
    ) -> Result<Batches> {
        let advisor = self.advisor(&sizes, None);
        let reader = self.reader(sizes);
        let scans = Scans::read(&self.join, plans, self.fetch, reader, &self.budgets, &self.context).await;
        let scans = scans.map_err(|error| advisor.explain(error))?;
        self.on_thread(advisor, move |job, outlet, resources| {
            let metrics = &job.file_metrics();
            let rereader = &resources.rereader(metrics, prefetched.as_deref());
            let sampler = WholeSampler {
                join: &job.join,
                seed: job.seed(),
                lookup_inputs: &lookup_inputs,
                rereader,
                resources,
            };
            sampler.draw(scans, job.demand(), outlet)
        })
    }

    async fn start_shards(
        self,
        sources: Vec<ScanPartition>,
        lookup_inputs: Vec<Arc<dyn ExecutionPlan>>,
        prefetched: Option<Arc<PrefetchedRows>>,
        sizes: Arc<ScanSizes>,
        partition_by: PartitionBy,
        schema: SchemaRef,
    ) -> Result<Batches> {
        let metrics = ShardMetrics::new(&self.metrics_set);
        let advisor = self.advisor(&sizes, Some(metrics.clone()));
        let needs = advisor.needs.clone();
        let budget = &self.budgets.working;
        let store = Arc::new(SpillStore::new(&self.context, budget, metrics.spilled_bytes.clone()));
        let partitioner = Partitioner::new(Arc::clone(&store), Arc::clone(budget), needs.limit);

        let partitions =
            partitioner.partition(&self.reader(Arc::clone(&sizes)), sources, &partition_by).await;
        let partitions = partitions.map_err(|error| advisor.explain(error))?;
        self.on_thread(advisor, move |job, outlet, resources| {
            let (mut join, workers) =
                (job.join.by_shard(), &resources.threads.workers(&resources.budgets.working));
            let quotas = Quotas::for_join(&mut join, workers)?;
            let (mut join, seed) = (join.timed(), job.seed());
            if job.join.draws_in_rounds(job.fetch) {
                // Each round must find the same order, however much memory is left for it.
                join.options.seed = Some(seed.cast_signed());
            }
            let splitter = Splitter {
                join: &job.join,
                sizes: &sizes,
                partitioner: &partitioner,
                metrics: &metrics,
                workers,
            };
            let shards = splitter.shards(partitions, &partition_by)?;
            let ties = Ties::of(&join, workers)?;
            let pipeline_for = |join| Pipeline {
                lookup_inputs: &lookup_inputs,
                ties: ties.as_ref(),
                ..Pipeline::new(join, resources, None)
            };
            let matched: BTreeMap<usize, PhysicalJoin> = shards
                .iter()
                .filter_map(|shard| shard.matched)
                .map(|input| (input, join.with_inner_link(input)))
                .collect();
            let matched = matched.iter().map(|(&input, join)| (input, pipeline_for(join))).collect();
            let sampler = ShardSampler { pipeline: &pipeline_for(&join), matched, seed, store: &store };
            if join.counts() {
                return send_count(sampler.count(shards, job.demand())?, &schema, outlet, workers);
            }
            let draw = |send: SendRows<'_>| {
                let Some(quotas) = quotas else {
                    return sampler.draw(shards, job.demand(), &needs, &schema, send);
                };
                let (merged, quotas) = (quotas.merged_schema(&join, &schema), RefCell::new(quotas));
                sampler.draw(shards, job.demand(), &needs, &merged, &|rows| {
                    send(quotas.borrow_mut().keep(rows, &schema)?)
                })
            };
            let Some(ties) = &ties else {
                return draw(&|(batches, lease)| Ok(outlet.send(batches, lease)?));
            };
            let merged = RefCell::new(Vec::new());
            let hold = |portion| {
                merged.borrow_mut().push(portion);
                Ok(())
            };
            draw(&hold)?;
            let ((batches, _leases), metrics): ((Vec<_>, Vec<_>), _) =
                (merged.take().into_iter().unzip(), &job.file_metrics());
            let resolved = ties.resolve(
                &job.join,
                batches.concat(),
                &resources.rereader(metrics, prefetched.as_deref()),
            )?;
            Ok(outlet.send(resolved, workers.lease(0)?)?)
        })
    }

    /// Goes on with `work` off the runtime.
    fn on_thread(
        self,
        advisor: MemoryAdvisor,
        work: impl FnOnce(&Self, &Outlet, JobResources<'_>) -> RunResult<()> + Send + 'static,
    ) -> Result<Batches> {
        let threads = self.context.session_config().target_partitions();
        let batches = on_thread(threads, self.metrics.output_rows.clone(), move |outlet, threads| {
            let Self { context, budgets, metrics, .. } = &self;
            work(&self, outlet, JobResources { context, budgets, threads, metrics })
                .map_err(|error| advisor.explain(error))
        });
        Ok(batches?.boxed())
    }

    fn seed(&self) -> u64 {
        self.join.options.seed.map_or_else(rand::random, i64::cast_unsigned)
    }

    fn demand(&self) -> Demand {
        Demand {
            likely: self.join.likely_limit,
            ..Demand::new(self.fetch, self.context.session_config().batch_size())
        }
    }

    fn advisor(&self, sizes: &Arc<ScanSizes>, shards: Option<ShardMetrics>) -> MemoryAdvisor {
        let (join, sizes, limit) = (Arc::clone(&self.join), Arc::clone(sizes), memory_limit(&self.context));
        MemoryAdvisor {
            needs: MemoryNeeds { join, sizes, limit },
            has_disk: self.context.runtime_env().disk_manager.tmp_files_enabled(),
            shards,
            attempt: self.context.session_config().get_extension(),
        }
    }

    fn file_metrics(&self) -> FileMetrics {
        let has_files = self.join.scans.iter().any(|scan| scan.files.is_some());
        let bytes = if has_files { bytes_read(&self.metrics_set, 0) } else { Count::new() };
        FileMetrics { rows: self.metrics.rows_read.clone(), bytes }
    }

    fn reader(&self, sizes: Arc<ScanSizes>) -> Reader {
        let attempt = self.context.session_config().get_extension::<RunningJobs>();
        let counts_rows_that_do_not_fit = attempt.is_none_or(|attempt| attempt.takes_advice());
        Reader { sizes, rows_read: self.metrics.rows_read.clone(), counts_rows_that_do_not_fit }
    }
}

fn when_polled(start: impl Future<Output = Result<Batches>> + Send + 'static) -> Batches {
    stream::once(start).try_flatten().boxed()
}
