//! Draws from a join that is not split into shards.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;

use super::cache::{Cache, YieldingPool};
use super::draw::count::{count, send_count};
use super::draw::{Allowance, Demand, Drawer, Source, Trial, seed_for_rows};
use super::encode::IndexedJoin;
use super::files::Rereader;
use super::gather::Gatherer;
use super::index::{Caching, Indexer};
use super::lookups::{Fact, LookupSampler, may_look_up};
use super::matches::Sifter;
use super::narrow::{Narrowed, narrow};
use super::read::{LoadedScan, Packing, Reader, load, open};
use super::resources::{
    Budgets, Detour, Metrics, Outcome, Outlet, Threads, memory_limit, unless_out_of_memory,
};
use crate::spec::{COMFORTABLE_BYTES, Files, Recipe, Settings};

/// About what indexing takes for each row.
const INDEX_BYTES: usize = 16;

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
    /// Reads all scans but the largest of Parquet files, if lookups may make that needless.
    pub(super) async fn read(
        recipe: &Recipe,
        plans: Vec<Arc<dyn ExecutionPlan>>,
        fetch: Option<usize>,
        reader: Reader,
        budgets: &Budgets,
        context: &Arc<TaskContext>,
    ) -> Outcome<Self> {
        let parquet_rows = |scan: &usize| {
            recipe.scans[*scan].files.as_ref().filter(|own| own.is_parquet()).map(|own| own.rows)
        };
        let largest = (0..plans.len()).max_by_key(parquet_rows).filter(|scan| parquet_rows(scan).is_some());
        // Where a drawn row can fail, more are drawn, and each round would download the keys again.
        let is_better_read_once = |files: &Arc<Files>| {
            let fits = files.rows.saturating_mul(INDEX_BYTES)
                < memory_limit(context).map_or(usize::MAX, |pool| pool / 2).min(COMFORTABLE_BYTES);
            fits && files.downloads_most_for(fetch.unwrap_or(usize::MAX))
                && (files.filter.is_some() || plans.len() > 1)
        };
        let unread = largest.filter(|&scan| {
            may_look_up(recipe, fetch) && !recipe.scans[scan].files.as_ref().is_some_and(is_better_read_once)
        });

        let packing = |scan| Packing::of(recipe, scan, &budgets.working, &budgets.indexes);
        let packings: Vec<_> = (0..plans.len()).map(packing).collect();
        let sources = open(plans.iter().enumerate().filter(|&(scan, _)| Some(scan) != unread), context)?;
        let loaded = load(&reader, sources, &packings, &budgets.working).await?;
        Ok(Self { plans, reader, packings, loaded, unread })
    }

    async fn finish(
        mut self,
        budgets: &Budgets,
        context: &Arc<TaskContext>,
    ) -> Outcome<Vec<Arc<LoadedScan>>> {
        if let Some(scan) = self.unread {
            let sources = open([(scan, &self.plans[scan])].into_iter(), context)?;
            self.loaded[scan] =
                load(&self.reader, sources, &self.packings, &budgets.working).await?.remove(scan);
        }
        Ok(self.loaded)
    }
}

pub(super) struct WholeSampler<'a> {
    pub recipe: &'a Recipe,
    pub seed: u64,
    /// The other side of each match of its sieve.
    pub others: &'a [Arc<dyn ExecutionPlan>],
    pub context: &'a Arc<TaskContext>,
    pub budgets: &'a Budgets,
    pub threads: &'a Threads,
    pub rereader: &'a Rereader<'a>,
    pub metrics: &'a Metrics,
}

impl WholeSampler<'_> {
    pub(super) fn draw(&self, scans: Scans, demand: Demand, outlet: &Outlet) -> Outcome<()> {
        let indexer = self.indexer();
        if may_look_up(self.recipe, demand.fetch) && self.draw_by_lookups(&scans, &indexer, demand, outlet)? {
            return Ok(());
        }
        let scans = self.threads.wait(scans.finish(self.budgets, self.context))?;
        let Some(Narrowed { recipe, scans: narrowed }) = self.narrowed(&scans)? else {
            return self.draw_by_indexes(scans, &indexer, demand, outlet);
        };
        drop((scans, indexer));
        let sampler = WholeSampler { recipe: &recipe, ..*self };
        sampler.draw_by_indexes(narrowed, &sampler.indexer(), demand, outlet)
    }

    /// If a session meets the largest input again, its indexes are built after all, for the queries to come.
    fn narrowed(&self, scans: &[Arc<LoadedScan>]) -> Outcome<Option<Narrowed>> {
        let rows = |scan: &usize| scans[*scan].chunking.rows() as usize;
        let largest =
            (0..scans.len()).max_by_key(rows).and_then(|scan| self.recipe.scans[scan].provenance.clone());
        let cache = self.cache().filter(|_| self.can_keep((0..scans.len()).map(|scan| rows(&scan)).sum()));
        let memory = cache.zip(largest);
        if memory.as_ref().is_some_and(|(cache, largest)| cache.has_met(largest)) {
            return Ok(None);
        }
        let _timer = self.metrics.index.time.timer();
        let workers = &self.threads.workers(&self.budgets.working);
        let narrowed = unless_out_of_memory(narrow(self.recipe, scans, workers))?.flatten();
        if let Some((cache, largest)) = memory.filter(|_| narrowed.is_some()) {
            cache.pass_over(largest);
        }
        Ok(narrowed)
    }

    fn draw_by_indexes(
        &self,
        scans: Vec<Arc<LoadedScan>>,
        indexer: &Indexer<'_>,
        demand: Demand,
        outlet: &Outlet,
    ) -> Outcome<()> {
        let (recipe, metrics) = (self.recipe, &self.metrics.draw);
        let input_rows =
            recipe.inputs.iter().map(|input| u128::from(scans[input.scan].chunking.rows())).sum();
        let join = match self.grown(&scans, indexer, Allowance::new(recipe, demand, input_rows))? {
            Some(grown) => grown,
            None => indexer.index(&scans)?,
        };

        let workers = &self.threads.workers(&self.budgets.working);
        if recipe.counts() {
            let count = count(&join, self.seed, recipe.options.error, metrics, workers)?;
            return send_count(count, &recipe.output.schema, outlet, workers);
        }
        let seed = seed_for_rows(self.seed, recipe, &scans, workers)?;
        let gatherer = Gatherer::new(recipe, &join, scans.clone(), Some(self.rereader));
        let trial = Trial {
            recipe,
            sampler: &join.sampler,
            gatherer: &gatherer,
            fetch: demand.fetch.or(demand.likely),
            input_rows,
            workers,
        };
        if let Some(part) = trial.failing_part(|inputs| self.slots_of(inputs, &join, &scans))? {
            return Err(Detour(part).into());
        }
        drop(scans);
        let sieve = recipe.grouping().and_then(|grouping| grouping.sieve.as_ref());
        let sift = |sieve| Sifter::new(sieve, self.others, self.context, &self.budgets.working, self.threads);
        let sifter = sieve.map(sift).transpose()?;
        let source = Source {
            recipe,
            join: &join,
            seed,
            sifter: sifter.as_ref(),
            config: Some(self.context.session_config()),
        };
        let mut drawer = Drawer::new(source, gatherer, demand, metrics, workers)?;
        while let Some((batches, lease)) = drawer.next(workers)? {
            outlet.send(batches, lease)?;
        }
        Ok(())
    }

    /// The cached join with the rows that its tables have gained, if drawing from that is within the `allowance`.
    fn grown(
        &self,
        scans: &[Arc<LoadedScan>],
        indexer: &Indexer<'_>,
        allowance: Option<Allowance>,
    ) -> Outcome<Option<Arc<IndexedJoin>>> {
        let Some(allowance) = allowance else { return Ok(None) };
        indexer.follow(scans, allowance.most_slots(), |join| {
            let gatherer = Gatherer::new(self.recipe, join, scans.to_vec(), None);
            allowance.suffices(&join.sampler, &gatherer, &self.threads.workers(&self.budgets.working))
        })
    }

    /// The slots that some `inputs` of `join` would have by themselves.
    fn slots_of(&self, inputs: &[usize], join: &IndexedJoin, scans: &[Arc<LoadedScan>]) -> Outcome<u128> {
        if inputs.len() == self.recipe.inputs.len() {
            return Ok(join.sampler.bound());
        }
        // Its figures are not those of the job's join.
        let metrics = Metrics::new(&ExecutionPlanMetricsSet::new(), Arc::default());
        let part = self.recipe.of_part(inputs);
        Ok(Indexer::new(&part, &self.budgets.working, self.threads, &metrics.index)
            .index(scans)?
            .sampler
            .bound())
    }

    fn cache_size(&self) -> usize {
        Settings::of(self.context.session_config().options()).cache_size
    }

    fn cache(&self) -> Option<Arc<Cache>> {
        let cache = self.context.session_config().get_extension::<Cache>();
        cache.filter(|cache| {
            self.cache_size() > 0 && YieldingPool::can_hold(self.context.memory_pool(), cache)
        })
    }

    /// Whether the cache has room for the indexes of so many `rows`.
    fn can_keep(&self, rows: usize) -> bool {
        let room = self.cache_size().min(memory_limit(self.context).map_or(usize::MAX, |limit| limit / 2));
        INDEX_BYTES * rows <= room
    }

    fn indexer(&self) -> Indexer<'_> {
        let indexer = Indexer::new(self.recipe, &self.budgets.indexes, self.threads, &self.metrics.index);
        indexer.with_cache(self.cache().map(|cache| Caching {
            cache,
            size: self.cache_size(),
            budgets: self.budgets,
        }))
    }

    /// Tells whether it has sent the rows. Indexes that can be kept are built instead, for the queries to come.
    fn draw_by_lookups(
        &self,
        scans: &Scans,
        indexer: &Indexer<'_>,
        demand: Demand,
        outlet: &Outlet,
    ) -> Outcome<bool> {
        let facts: Vec<Fact<'_>> =
            self.recipe.inputs.iter().map(|input| self.as_fact(input.scan, scans)).collect();
        let rows = facts.iter().map(Fact::rows).sum();
        let pays = if facts.len() == 1 { scans.unread.is_some() } else { !self.can_keep(rows) };
        let Some(input) = (0..facts.len()).max_by_key(|&input| facts[input].rows()).filter(|_| pays) else {
            return Ok(false);
        };
        let is_unread =
            |(other, fact): (usize, &Fact<'_>)| other != input && matches!(fact, Fact::Unread { .. });
        if facts.iter().enumerate().any(is_unread) {
            return Ok(false);
        }
        let sampler = LookupSampler {
            recipe: self.recipe,
            scans: &scans.loaded,
            indexer,
            budget: &self.budgets.working,
            threads: self.threads,
            metrics: self.metrics,
        };
        sampler.draw(input, &facts[input], demand, outlet)
    }

    fn as_fact<'s>(&'s self, scan: usize, scans: &'s Scans) -> Fact<'s> {
        let own = &self.recipe.scans[scan];
        match own.files.as_ref().filter(|_| scans.unread == Some(scan)) {
            Some(files) => Fact::Unread { files, columns: &own.columns, rereader: self.rereader },
            None => Fact::Loaded(&scans.loaded[scan]),
        }
    }
}
