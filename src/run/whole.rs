//! Draws from a join that is not split into shards: by foreign keys if it can, and else from indexes of its reduced inputs.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;

use super::cache::{Cache, YieldingPool};
use super::draw::Demand;
use super::draw::count::send_count;
use super::files::Rereader;
use super::foreign_key::{FactTable, ForeignKeySampler, may_sample_by_foreign_keys};
use super::index::Caching;
use super::pipeline::{JobResources, Pipeline};
use super::read::{LoadedScan, Packing, Reader, load, open};
use super::resources::{Budgets, Outlet, RunResult, memory_limit, unless_out_of_memory};
use super::semi_join::{ReducedJoin, reduce};
use crate::costs::time::{INDEX_BYTES_PER_ROW, READ_ONCE_BYTES};
use crate::spec::{Files, PhysicalJoin, Settings};

/// A job's scans, which are read in one go or two.
pub(super) struct Scans {
    plans: Vec<Arc<dyn ExecutionPlan>>,
    reader: Reader,
    packings: Vec<Packing>,
    /// The scan that is unread is empty here.
    loaded: Vec<Arc<LoadedScan>>,
    unread: Option<usize>,
}

impl Scans {
    /// Reads all scans but the largest of Parquet files, if foreign-key sampling may make that needless.
    pub(super) async fn read(
        join: &PhysicalJoin,
        plans: Vec<Arc<dyn ExecutionPlan>>,
        fetch: Option<usize>,
        reader: Reader,
        budgets: &Budgets,
        context: &Arc<TaskContext>,
    ) -> RunResult<Self> {
        let parquet_rows = |scan: &usize| {
            join.scans[*scan].files.as_ref().filter(|files| files.is_parquet()).map(|files| files.rows)
        };
        let largest = (0..plans.len()).max_by_key(parquet_rows).filter(|scan| parquet_rows(scan).is_some());
        // Where a drawn row can fail, more are drawn, and each round would download the keys again.
        let is_better_read_once = |files: &Arc<Files>| {
            let fits = files.rows.saturating_mul(INDEX_BYTES_PER_ROW)
                < memory_limit(context).map_or(usize::MAX, |pool| pool / 2).min(READ_ONCE_BYTES);
            fits && files.downloads_most_for(fetch.unwrap_or(usize::MAX))
                && (files.filter.is_some() || plans.len() > 1)
        };
        let unread = largest.filter(|&scan| {
            may_sample_by_foreign_keys(join, fetch)
                && !join.scans[scan].files.as_ref().is_some_and(is_better_read_once)
        });

        let packing = |scan| Packing::of(join, scan, &budgets.working, &budgets.indexes);
        let packings: Vec<_> = (0..plans.len()).map(packing).collect();
        let sources = open(plans.iter().enumerate().filter(|&(scan, _)| Some(scan) != unread), context)?;
        let loaded = load(&reader, sources, &packings, &budgets.working).await?;
        Ok(Self { plans, reader, packings, loaded, unread })
    }

    async fn finish(
        mut self,
        budgets: &Budgets,
        context: &Arc<TaskContext>,
    ) -> RunResult<Vec<Arc<LoadedScan>>> {
        if let Some(scan) = self.unread {
            let sources = open([(scan, &self.plans[scan])].into_iter(), context)?;
            self.loaded[scan] =
                load(&self.reader, sources, &self.packings, &budgets.working).await?.remove(scan);
        }
        Ok(self.loaded)
    }
}

pub(super) struct WholeSampler<'a> {
    pub join: &'a PhysicalJoin,
    pub seed: u64,
    /// The other sides of the lookups that a stratified join makes itself.
    pub lookup_inputs: &'a [Arc<dyn ExecutionPlan>],
    pub rereader: &'a Rereader<'a>,
    pub resources: JobResources<'a>,
}

impl WholeSampler<'_> {
    pub(super) fn draw(&self, scans: Scans, demand: Demand, outlet: &Outlet) -> RunResult<()> {
        let JobResources { context, budgets, threads, .. } = self.resources;
        let pipeline = self.pipeline(self.join);
        if may_sample_by_foreign_keys(self.join, demand.fetch)
            && self.draw_by_foreign_keys(&scans, &pipeline, demand, outlet)?
        {
            return Ok(());
        }
        let scans = threads.wait(scans.finish(budgets, context))?;
        let Some(ReducedJoin { join, scans: reduced }) = self.reduced(&scans, &pipeline)? else {
            return self.draw_by_indexes(scans, &pipeline, demand, outlet);
        };
        drop((scans, pipeline));
        self.draw_by_indexes(reduced, &self.pipeline(&join), demand, outlet)
    }

    /// The pipeline for `join`, with all optional steps.
    fn pipeline<'s>(&'s self, join: &'s PhysicalJoin) -> Pipeline<'s> {
        let budgets = self.resources.budgets;
        let caching = self.cache().map(|cache| Caching { cache, size: self.cache_size(), budgets });
        Pipeline {
            rereader: Some(self.rereader),
            lookup_inputs: self.lookup_inputs,
            runs_pilot: true,
            ..Pipeline::new(join, self.resources, caching)
        }
    }

    /// The join after a semi-join reduction, if that pays. If a session meets the largest input again, its whole
    /// indexes are built after all, for the queries to come.
    fn reduced(&self, scans: &[Arc<LoadedScan>], pipeline: &Pipeline<'_>) -> RunResult<Option<ReducedJoin>> {
        let rows = |scan: &usize| scans[*scan].chunking.rows() as usize;
        let largest =
            (0..scans.len()).max_by_key(rows).and_then(|scan| self.join.scans[scan].provenance.clone());
        let cache = self.cache().filter(|_| self.can_keep((0..scans.len()).map(|scan| rows(&scan)).sum()));
        let memory = cache.zip(largest);
        if memory.as_ref().is_some_and(|(cache, largest)| cache.has_met(largest)) {
            return Ok(None);
        }
        let _timer = self.resources.metrics.index.time.timer();
        let reduced = unless_out_of_memory(reduce(self.join, scans, &pipeline.workers))?.flatten();
        if let Some((cache, largest)) = memory.filter(|_| reduced.is_some()) {
            cache.pass_over(largest);
        }
        Ok(reduced)
    }

    fn draw_by_indexes(
        &self,
        scans: Vec<Arc<LoadedScan>>,
        pipeline: &Pipeline<'_>,
        demand: Demand,
        outlet: &Outlet,
    ) -> RunResult<()> {
        let mut open = pipeline.open(scans, self.seed, demand)?;
        if self.join.counts() {
            return send_count(pipeline.count(open)?, &self.join.output.schema, outlet, &pipeline.workers);
        }
        let mut cursor = pipeline.cursor(&mut open, demand)?;
        while let Some((batches, lease)) = cursor.next(&pipeline.workers)? {
            outlet.send(batches, lease)?;
        }
        Ok(())
    }

    fn cache_size(&self) -> usize {
        Settings::of(self.resources.context.session_config().options()).cache_size
    }

    fn cache(&self) -> Option<Arc<Cache>> {
        let context = self.resources.context;
        let cache = context.session_config().get_extension::<Cache>();
        cache.filter(|cache| self.cache_size() > 0 && YieldingPool::can_hold(context.memory_pool(), cache))
    }

    /// Whether the cache has room for the indexes of so many `rows`.
    fn can_keep(&self, rows: usize) -> bool {
        let half_of_the_pool = memory_limit(self.resources.context).map_or(usize::MAX, |limit| limit / 2);
        INDEX_BYTES_PER_ROW * rows <= self.cache_size().min(half_of_the_pool)
    }

    /// Tells whether it has sent the rows. Indexes that can be kept are built instead, for the queries to come.
    fn draw_by_foreign_keys(
        &self,
        scans: &Scans,
        pipeline: &Pipeline<'_>,
        demand: Demand,
        outlet: &Outlet,
    ) -> RunResult<bool> {
        let facts: Vec<FactTable<'_>> =
            self.join.inputs.iter().map(|input| self.as_fact(input.scan, scans)).collect();
        let rows = facts.iter().map(FactTable::rows).sum();
        let pays = if facts.len() == 1 { scans.unread.is_some() } else { !self.can_keep(rows) };
        let Some(input) = (0..facts.len()).max_by_key(|&input| facts[input].rows()).filter(|_| pays) else {
            return Ok(false);
        };
        let is_unread = |(other, fact): (usize, &FactTable<'_>)| {
            other != input && matches!(fact, FactTable::Unread { .. })
        };
        if facts.iter().enumerate().any(is_unread) {
            return Ok(false);
        }
        ForeignKeySampler { pipeline, scans: &scans.loaded }.draw(input, &facts[input], demand, outlet)
    }

    fn as_fact<'s>(&'s self, scan: usize, scans: &'s Scans) -> FactTable<'s> {
        let physical = &self.join.scans[scan];
        match physical.files.as_ref().filter(|_| scans.unread == Some(scan)) {
            Some(files) => FactTable::Unread { files, columns: &physical.columns, rereader: self.rereader },
            None => FactTable::Loaded(&scans.loaded[scan]),
        }
    }
}
