//! Joins a sample of the fact rows, and a larger one if that gives too few results.

use std::sync::Arc;

use arrow::array::RecordBatch;
use rand::prelude::*;
use renum::{Progress, Workers};

use super::chain::{ChainFinder, ForeignKey};
use super::fact::FactTable;
use crate::costs::time::FACT_ROWS_PER_SAMPLED_ROW;
use crate::run::draw::Demand;
use crate::run::pipeline::Pipeline;
use crate::run::read::LoadedScan;
use crate::run::resources::{Outlet, Portion, RunResult};
use crate::spec::{ColumnSource, Method, PhysicalJoin, Slice, Task};

/// Whether a job's first `fetch` rows may come from foreign-key sampling, as far as its `join` tells.
pub(crate) fn may_sample_by_foreign_keys(join: &PhysicalJoin, fetch: Option<usize>) -> bool {
    fetch.is_some()
        && join.task == Task::Draw
        && join.has_only_keys()
        && join.slice == Slice::default()
        && join.is_uniform()
        && join.options.seed.is_none()
        && join.options.method != Some(Method::Tree)
        && !join.output.columns.contains(&ColumnSource::Arrival)
}

pub(crate) struct ForeignKeySampler<'a> {
    /// The pipeline of the whole join, which takes over the keys that are encoded here if no attempt succeeds.
    pub pipeline: &'a Pipeline<'a>,
    /// The scan of the fact table is empty here if it has not been read.
    pub scans: &'a [Arc<LoadedScan>],
}

impl ForeignKeySampler<'_> {
    /// Sends the rows that are in `demand` and returns true, or sends none. `fact` has the rows of `input`.
    pub(crate) fn draw(
        &self,
        input: usize,
        fact: &FactTable<'_>,
        demand: Demand,
        outlet: &Outlet,
    ) -> RunResult<bool> {
        let limit = demand.fetch.unwrap_or(usize::MAX);
        let mut size = limit.saturating_add(limit / 8 + 16);
        if size > fact.rows() / FACT_ROWS_PER_SAMPLED_ROW {
            return Ok(false);
        }
        let Pipeline { join, indexer, workers, resources, .. } = self.pipeline;
        let finder = ChainFinder { join, scans: self.scans, indexer, workers };
        let _timer = resources.metrics.draw.time.timer();
        let Some(chain) = finder.starting_at(input)? else {
            return Ok(false);
        };
        let mut tried = 0;
        while size <= fact.rows() / FACT_ROWS_PER_SAMPLED_ROW {
            let _lease = workers.lease(size * 4 * size_of::<usize>())?;
            let mut numbers = rand::seq::index::sample(&mut rand::rng(), fact.rows(), size).into_vec();
            workers.sort_by(&mut numbers, Ord::cmp)?;
            let scans = self.reduce(input, fact.take(&numbers, workers)?, &chain, workers)?;
            let portions = self.all_results(scans, demand.batch_size)?;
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
        chain: &[ForeignKey],
        workers: &Workers,
    ) -> RunResult<Vec<Arc<LoadedScan>>> {
        let mut scans: Vec<_> =
            self.pipeline.join.inputs.iter().map(|input| Arc::clone(&self.scans[input.scan])).collect();
        scans[fact] = sample;
        for foreign_key in chain {
            let rows = foreign_key.rows(&scans[foreign_key.from.input], workers)?;
            scans[foreign_key.input] = scans[foreign_key.input].subset(&rows, workers)?;
        }
        Ok(scans)
    }

    /// All results of the join of `scans`, in random order.
    fn all_results(&self, scans: Vec<Arc<LoadedScan>>, batch_size: usize) -> RunResult<Vec<Portion>> {
        self.pipeline.with_auxiliary(&self.pipeline.join.with_separate_scans(), |pipeline| {
            let demand = Demand::new(None, batch_size);
            let mut open = pipeline.open(scans, rand::rng().random(), demand)?;
            let mut cursor = pipeline.cursor(&mut open, demand)?;
            std::iter::from_fn(|| cursor.next(&pipeline.workers).transpose()).collect()
        })
    }

    fn record(&self, fact_rows: usize, tried: usize, hit_rate: f64) {
        let progress =
            Progress { slots_tried: tried as u128, sweeps: 0, estimated_rows: fact_rows as f64 * hit_rate };
        let metrics = self.pipeline.resources.metrics;
        metrics.index.record_foreign_key_sample(fact_rows);
        metrics.draw.record(&Progress::default(), &progress);
    }
}

/// The fact rows that are very likely to give `limit` results, after `size` of them gave `found`.
fn enough(limit: usize, found: usize, size: usize) -> usize {
    let (limit, found) = (limit as f64, found as f64);
    let least_found = (found - 2.0 * found.sqrt()).max(0.25);
    ((limit + 3.0 * limit.sqrt()) / least_found * size as f64) as usize
}

fn send_first(portions: Vec<Portion>, mut left: usize, outlet: &Outlet) -> RunResult<()> {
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
