//! Joins a sample of the fact rows, and a larger one if that gives too few results.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use rand::prelude::*;
use renum::{Progress, Workers};

use super::chain::{ChainFinder, Lookup};
use super::fact::Fact;
use crate::run::draw::{Demand, Drawer, Source};
use crate::run::gather::Gatherer;
use crate::run::index::Indexer;
use crate::run::read::LoadedScan;
use crate::run::resources::{Metrics, Outcome, Outlet, PoolBudget, Portion, Threads};
use crate::spec::{Cut, Method, Origin, Recipe, Task};

/// A sample of more than one fact row in this many is no quicker than an index.
const LEAST_THINNING: usize = 16;

/// Whether a job's first `fetch` rows may come from lookups, as far as its recipe tells.
pub(crate) fn may_look_up(recipe: &Recipe, fetch: Option<usize>) -> bool {
    fetch.is_some()
        && recipe.task == Task::Draw
        && recipe.links.is_empty()
        && recipe.cut == Cut::default()
        && recipe.design.is_none()
        && recipe.options.seed.is_none()
        && recipe.options.method != Some(Method::Tree)
        && !recipe.output.columns.contains(&Origin::Arrival)
}

pub(crate) struct LookupSampler<'a> {
    pub recipe: &'a Recipe,
    /// That of the fact table may be empty.
    pub scans: &'a [Arc<LoadedScan>],
    pub indexer: &'a Indexer<'a>,
    pub budget: &'a Arc<PoolBudget>,
    pub threads: &'a Threads,
    pub metrics: &'a Metrics,
}

impl LookupSampler<'_> {
    /// Sends the rows that are in `demand` and returns true, or sends none. `fact` has the rows of `input`.
    pub(crate) fn draw(
        &self,
        input: usize,
        fact: &Fact<'_>,
        demand: Demand,
        outlet: &Outlet,
    ) -> Outcome<bool> {
        let limit = demand.fetch.unwrap_or(usize::MAX);
        let mut size = limit.saturating_add(limit / 8 + 16);
        if size > fact.rows() / LEAST_THINNING {
            return Ok(false);
        }
        let workers = &self.threads.workers(self.budget);
        let finder = ChainFinder { recipe: self.recipe, scans: self.scans, indexer: self.indexer, workers };
        let _timer = self.metrics.draw.time.timer();
        let Some(chain) = finder.starting_at(input)? else {
            return Ok(false);
        };
        let mut tried = 0;
        while size <= fact.rows() / LEAST_THINNING {
            let _lease = workers.lease(size * 4 * size_of::<usize>())?;
            let mut numbers = rand::seq::index::sample(&mut rand::rng(), fact.rows(), size).into_vec();
            workers.sort_by(&mut numbers, Ord::cmp)?;
            let scans = self.reduce(input, fact.take(&numbers, workers)?, &chain, workers)?;
            let portions = self.join(scans, demand.batch_size, workers)?;
            let found: usize =
                portions.iter().flat_map(|(batches, _)| batches).map(RecordBatch::num_rows).sum();
            tried += size;
            if found >= limit {
                self.record(fact.rows(), tried, found as f64 / size as f64);
                return send_first(portions, limit, outlet).map(|()| true);
            }
            size = enough(limit, found, size);
        }
        Ok(false)
    }

    /// For each input, the rows that the `sample` of the `fact` table leads to.
    fn reduce(
        &self,
        fact: usize,
        sample: Arc<LoadedScan>,
        chain: &[Lookup],
        workers: &Workers,
    ) -> Outcome<Vec<Arc<LoadedScan>>> {
        let mut scans: Vec<_> =
            self.recipe.inputs.iter().map(|input| Arc::clone(&self.scans[input.scan])).collect();
        scans[fact] = sample;
        for lookup in chain {
            let rows = lookup.rows(&scans[lookup.from.input], workers)?;
            scans[lookup.input] = scans[lookup.input].subset(&rows, workers)?;
        }
        Ok(scans)
    }

    /// All results of the join of `scans`, in random order.
    fn join(
        &self,
        scans: Vec<Arc<LoadedScan>>,
        batch_size: usize,
        workers: &Workers,
    ) -> Outcome<Vec<Portion>> {
        let recipe = self.recipe.with_own_scans();
        // Its figures are not those of the job's join.
        let metrics = Metrics::new(&ExecutionPlanMetricsSet::new(), Arc::default());
        let join = Indexer::new(&recipe, self.budget, self.threads, &metrics.index).index(&scans)?;
        let gatherer = Gatherer::new(&recipe, &join, scans, None);
        let demand = Demand::new(None, batch_size);
        let source =
            Source { recipe: &recipe, join: &join, seed: rand::rng().random(), sifter: None, config: None };
        let mut drawer = Drawer::new(source, gatherer, demand, &metrics.draw, workers)?;
        std::iter::from_fn(|| drawer.next(workers).transpose()).collect()
    }

    fn record(&self, fact_rows: usize, tried: usize, hit_rate: f64) {
        let progress =
            Progress { slots_tried: tried as u128, sweeps: 0, estimated_rows: fact_rows as f64 * hit_rate };
        self.metrics.index.record_lookups(fact_rows);
        self.metrics.draw.record(&Progress::default(), &progress);
    }
}

/// The fact rows that are very likely to give `limit` results, after `size` of them gave `found`.
fn enough(limit: usize, found: usize, size: usize) -> usize {
    let (limit, found) = (limit as f64, found as f64);
    let least_found = (found - 2.0 * found.sqrt()).max(0.25);
    ((limit + 3.0 * limit.sqrt()) / least_found * size as f64) as usize
}

fn send_first(portions: Vec<Portion>, mut left: usize, outlet: &Outlet) -> Outcome<()> {
    for (mut batches, lease) in portions {
        batches.retain_mut(|batch| {
            *batch = batch.slice(0, left.min(batch.num_rows()));
            left -= batch.num_rows();
            batch.num_rows() > 0
        });
        outlet.send(batches, lease)?;
    }
    Ok(())
}
