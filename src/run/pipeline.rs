//! The steps from inputs in memory to a join's rows or its count. A whole join, each shard, and each attempt of
//! foreign-key sampling run the same ones. Those in brackets are optional.
//!
//! ```text
//!           open                                  cursor
//!  [delta joins] or index --+--> [pilot sample] --> [lookups] --> draw --> gather
//!                           +--> count
//! ```

use std::sync::{Arc, OnceLock};

use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use renum::{Count, Workers};

use super::draw::count::count;
use super::draw::{Demand, OrderInput, PilotSample, ProbeBudget, SampleCursor, seed_for_rows};
use super::encode::IndexedJoin;
use super::files::{PrefetchedRows, Rereader};
use super::gather::{Gatherer, Ties};
use super::index::{Caching, Indexer, SharedTables};
use super::lookup::RowChecker;
use super::read::LoadedScan;
use super::resources::{Budgets, FileMetrics, Metrics, RunResult, SwitchPlan, Threads};
use crate::spec::PhysicalJoin;

/// What all pipelines of one job share.
#[derive(Clone, Copy)]
pub(crate) struct JobResources<'a> {
    pub context: &'a Arc<TaskContext>,
    pub budgets: &'a Budgets,
    pub threads: &'a Threads,
    pub metrics: &'a Metrics,
}

impl<'a> JobResources<'a> {
    pub(crate) fn rereader(
        self,
        metrics: &'a FileMetrics,
        prefetched: Option<&'a PrefetchedRows>,
    ) -> Rereader<'a> {
        Rereader {
            context: self.context,
            budget: &self.budgets.working,
            threads: self.threads,
            metrics,
            prefetched,
        }
    }
}

pub(crate) struct Pipeline<'a> {
    pub join: &'a PhysicalJoin,
    pub resources: JobResources<'a>,
    pub indexer: Indexer<'a>,
    /// The job's threads, with memory from its working budget.
    pub workers: Workers,
    /// Reads the fingerprints that were left in files.
    pub rereader: Option<&'a Rereader<'a>>,
    /// Where shards note the runs whose fingerprints are in files.
    pub ties: Option<&'a Ties>,
    /// The other sides of the lookups that a stratified join makes itself.
    pub lookup_inputs: &'a [Arc<dyn ExecutionPlan>],
    /// What makes those lookups, from the first cursor on.
    pub checker: OnceLock<RowChecker>,
    /// Whether a pilot sample may ask for another plan. That needs all rows of the inputs.
    pub runs_pilot: bool,
}

/// A join that is indexed, and can be counted or drawn from.
pub(crate) struct OpenJoin {
    indexed: Arc<IndexedJoin>,
    scans: Vec<Arc<LoadedScan>>,
    seed: u64,
}

impl<'a> Pipeline<'a> {
    /// A pipeline whose only optional step is the cache, if there is `caching`.
    pub(crate) fn new(
        join: &'a PhysicalJoin,
        resources: JobResources<'a>,
        caching: Option<Caching<'a>>,
    ) -> Self {
        let JobResources { budgets, threads, metrics, .. } = resources;
        Self {
            join,
            resources,
            indexer: Indexer::new(join, &budgets.indexes, threads, &metrics.index, caching),
            workers: threads.workers(&budgets.working),

            rereader: None,
            ties: None,
            lookup_inputs: &[],
            checker: OnceLock::new(),
            runs_pilot: false,
        }
    }

    /// Runs `work` with a pipeline for another `join`, whose indexes are not cached and whose metrics are not shown.
    pub(crate) fn with_auxiliary<T>(&self, join: &PhysicalJoin, work: impl FnOnce(&Pipeline<'_>) -> T) -> T {
        let budgets = self.resources.budgets;
        let budgets = &Budgets { indexes: Arc::clone(&budgets.working), ..budgets.clone() };
        let metrics = &Metrics::new(&ExecutionPlanMetricsSet::new(), Arc::default());
        work(&Pipeline::new(join, JobResources { budgets, metrics, ..self.resources }, None))
    }

    pub(crate) fn open(&self, scans: Vec<Arc<LoadedScan>>, seed: u64, demand: Demand) -> RunResult<OpenJoin> {
        self.open_sharing(scans, &mut SharedTables::default(), seed, demand)
    }

    /// As [`Self::open`], for a join that may read the same scans as others.
    pub(crate) fn open_sharing(
        &self,
        scans: Vec<Arc<LoadedScan>>,
        tables: &mut SharedTables,
        seed: u64,
        demand: Demand,
    ) -> RunResult<OpenJoin> {
        let indexed = match self.delta_joins(&scans, demand)? {
            Some(indexed) => indexed,
            None => self.indexer.index(&scans, tables)?,
        };
        Ok(OpenJoin { indexed, seed: seed_for_rows(seed, self.join, &scans, &self.workers)?, scans })
    }

    pub(crate) fn count(&self, OpenJoin { indexed, scans, seed }: OpenJoin) -> RunResult<Count> {
        drop(scans);
        count(
            &indexed,
            seed,
            self.join.options.error_or_default(),
            &self.resources.metrics.draw,
            &self.workers,
        )
    }

    /// The rows of an `open` join. This takes its scans, and lets go of those that nothing is gathered from.
    pub(crate) fn cursor<'s>(
        &'s self,
        open: &'s mut OpenJoin,
        demand: Demand,
    ) -> RunResult<SampleCursor<'s>> {
        let (join, indexed, scans) = (self.join, &*open.indexed, std::mem::take(&mut open.scans));
        let gatherer = Gatherer::new(join, indexed, scans.clone(), self.rereader).noting(self.ties);
        if self.runs_pilot {
            let pilot = PilotSample {
                join,
                sampler: &indexed.sampler,
                gatherer: &gatherer,
                fetch: demand.fetch.or(demand.likely),
                input_rows: self.input_rows(&scans),
                workers: &self.workers,
            };
            if let Some(number) = pilot.failing_predicate(|inputs| self.slots_of(inputs, indexed, &scans))? {
                return Err(SwitchPlan(number).into());
            }
        }
        drop(scans);
        let JobResources { context, budgets, threads, metrics } = self.resources;
        if let Some(checks) = join.row_checks().filter(|_| self.checker.get().is_none()) {
            let checker = RowChecker::new(checks, self.lookup_inputs, context, &budgets.working, threads)?;
            self.checker.get_or_init(|| checker);
        }
        let input = OrderInput { join, indexed, seed: open.seed };
        SampleCursor::new(input, self.checker.get(), gatherer, demand, &metrics.draw, &self.workers)
    }

    /// The cached join with delta joins for the rows that its tables have gained, if the sample needs few probes.
    fn delta_joins(&self, scans: &[Arc<LoadedScan>], demand: Demand) -> RunResult<Option<Arc<IndexedJoin>>> {
        let Some(budget) = ProbeBudget::new(self.join, demand, self.input_rows(scans)) else {
            return Ok(None);
        };
        self.indexer.catch_up(scans, budget.most_slots(), |indexed| {
            let gatherer = Gatherer::new(self.join, indexed, scans.to_vec(), None);
            budget.suffices(&indexed.sampler, &gatherer, &self.workers)
        })
    }

    /// The slots that some `inputs` of the `indexed` join would have by themselves.
    fn slots_of(
        &self,
        inputs: &[usize],
        indexed: &IndexedJoin,
        scans: &[Arc<LoadedScan>],
    ) -> RunResult<u128> {
        if inputs.len() == self.join.inputs.len() {
            return Ok(indexed.sampler.bound());
        }
        self.with_auxiliary(&self.join.of_inputs(inputs), |pipeline| {
            Ok(pipeline.indexer.index(scans, &mut SharedTables::default())?.sampler.bound())
        })
    }

    fn input_rows(&self, scans: &[Arc<LoadedScan>]) -> u128 {
        self.join.inputs.iter().map(|input| u128::from(scans[input.scan].chunking.rows())).sum()
    }
}
