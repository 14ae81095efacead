//! Draws from shards: all at once if they fit in memory, and otherwise one after another.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use renum::Workers;

use super::merge::{Run, arrivals, merge};
use super::route::mix;
use super::store::Piece;
use super::{Shard, Store};
use crate::batch::copied_size;
use crate::run::Job;
use crate::run::count::{NO_ROWS, count_row, sum};
use crate::run::emit::{Demand, Emitter};
use crate::run::held::Held;
use crate::run::memory::Outcome;
use crate::run::prepared::Prepared;
use crate::run::thread::Outlet;

/// The rows that a merge of stored runs should hold at a time.
const MERGE_ROWS: usize = 1 << 15;

/// The last shard's piles that later shards need too. The next one often does.
type Loaded = Vec<(Arc<Vec<Piece>>, Arc<Held>)>;

pub(super) struct Sampling<'a> {
    whole: &'a Job,
    /// The job of any one shard.
    job: Job,
    store: &'a Arc<Store>,
    seed: u64,
    workers: Workers,
    index_workers: Workers,
}

impl<'a> Sampling<'a> {
    pub(super) fn new(whole: &'a Job, store: &'a Arc<Store>, cancelled: &Arc<AtomicBool>) -> Self {
        Self {
            whole,
            job: Job { recipe: Arc::new(whole.recipe.by_shard().timed()), ..whole.clone() },
            store,
            seed: whole.seed(),
            workers: whole.workers(&whole.budget, cancelled),
            index_workers: whole.workers(&whole.index_budget, cancelled),
        }
    }

    pub(super) fn run(&self, shards: Vec<Shard>, schema: &SchemaRef, outlet: &Outlet) -> Outcome<()> {
        let shards = self.whole.balance(shards, &self.job.recipe, self.store, &self.workers)?;
        if self.job.recipe.counts() {
            return self.count(shards, schema, outlet);
        }
        let rows: Vec<Vec<usize>> = shards.iter().map(Shard::rows).collect();
        let totals =
            self.job.recipe.inputs.iter().map(|input| rows.iter().map(|rows| rows[input.scan]).sum());
        match self.job.fetch {
            Some(0) => Ok(()),
            Some(fetch) if !self.whole.has_room_for(shards.len(), totals) => {
                self.in_turn(shards, fetch, schema, outlet)
            }
            _ => self.at_once(shards, schema, outlet),
        }
    }

    /// The only shard of a join that is not split has the join's own seed.
    fn seed_of(&self, shard: &Shard) -> u64 {
        match self.job.recipe.options.shards {
            None | Some(1) => self.seed,
            Some(_) => mix(mix(self.seed).wrapping_add((shard.part as u64) << 32 | shard.number as u64)),
        }
    }

    fn prepare(&self, shard: Shard, loaded: &mut Loaded) -> Outcome<(Vec<Arc<Held>>, Arc<Prepared>)> {
        loaded.retain(|(pile, _)| shard.piles.iter().any(|own| Arc::ptr_eq(own, pile)));
        let mut held = Vec::new();
        for pile in shard.piles {
            if let Some((_, known)) = loaded.iter().find(|(other, _)| Arc::ptr_eq(other, &pile)) {
                held.push(Arc::clone(known));
                continue;
            }
            let own = Held::load(&pile, |piece| self.store.get(piece), &self.job, &self.workers)?;
            loaded.extend((Arc::strong_count(&pile) > 1).then(|| (pile, Arc::clone(&own))));
            held.push(own);
        }
        let prepared = self.job.prepare(&held, None, &self.index_workers)?;
        Ok((held, prepared))
    }

    fn count(&self, shards: Vec<Shard>, schema: &SchemaRef, outlet: &Outlet) -> Outcome<()> {
        let (mut total, mut loaded) = (NO_ROWS, Loaded::new());
        for shard in shards {
            let seed = self.seed_of(&shard);
            total = sum(total, self.job.count(&self.prepare(shard, &mut loaded)?.1, seed, &self.workers)?)?;
        }
        self.job.metrics.output_rows.add(1);
        Ok(outlet.send(vec![count_row(schema, total)?], self.workers.lease(0)?)?)
    }

    fn at_once(&self, shards: Vec<Shard>, schema: &SchemaRef, outlet: &Outlet) -> Outcome<()> {
        let (demand, mut loaded) = (Demand::among(shards.len(), self.job.fetch), Loaded::new());
        let names: Vec<(usize, u64)> =
            shards.iter().map(|shard| (shard.number, self.seed_of(shard))).collect();
        let (held, prepared): (Vec<_>, Vec<_>) =
            shards.into_iter().map(|shard| self.prepare(shard, &mut loaded)).collect::<Outcome<_>>()?;
        drop(loaded);
        let mut runs = Vec::new();
        for (((number, seed), held), prepared) in names.into_iter().zip(held).zip(&prepared) {
            let mut emitter = Emitter::new(&self.job, prepared, held, seed, demand, &self.workers)?;
            runs.push(Run::new(number, move || emitter.next(&self.workers)));
        }
        merge(&self.job, runs, schema, outlet, &self.workers)
    }

    /// Each shard is drawn from only until its rows come later than `fetch` others have.
    fn in_turn(&self, shards: Vec<Shard>, fetch: usize, schema: &SchemaRef, outlet: &Outlet) -> Outcome<()> {
        let (mut earliest, mut lease) = (Vec::<f64>::new(), self.workers.lease(0)?);
        let (piece_rows, mut runs) = ((MERGE_ROWS / shards.len().max(1)).max(16), Vec::new());
        let (mut deadline, mut loaded) = (f64::INFINITY, Loaded::new());
        for (done, shard) in shards.into_iter().enumerate() {
            let (number, seed) = (shard.number, self.seed_of(&shard));
            let demand = Demand { deadline, sharers: 1, ..Demand::among(done + 1, Some(fetch)) };
            let (held, prepared) = self.prepare(shard, &mut loaded)?;
            let (mut emitter, mut pieces) =
                (Emitter::new(&self.job, &prepared, held, seed, demand, &self.workers)?, Vec::new());
            while let Some((batches, _lease)) = emitter.next(&self.workers)? {
                for batch in batches {
                    // Without the times there is no deadline, which costs only draws.
                    if lease.resize(2 * size_of::<f64>() * (earliest.len() + batch.num_rows())).is_ok() {
                        earliest.extend_from_slice(&arrivals(&batch));
                    }
                    self.keep(&batch, piece_rows, &mut pieces)?;
                }
            }
            if earliest.len() >= fetch {
                deadline = *earliest.select_nth_unstable_by(fetch - 1, f64::total_cmp).1;
                earliest.truncate(fetch);
            }
            let mut pieces = pieces.into_iter();
            runs.push(Run::new(number, move || {
                let batch = pieces.next().map(|piece| self.store.get(&piece)).transpose()?;
                batch
                    .map(|batch| Ok((vec![batch.clone()], self.workers.lease(copied_size(&batch))?)))
                    .transpose()
            }));
        }
        drop((earliest, lease, loaded));
        merge(&self.job, runs, schema, outlet, &self.workers)
    }

    /// Stores copies of rows, which do not keep their shard's inputs alive.
    fn keep(&self, batch: &RecordBatch, piece_rows: usize, pieces: &mut Vec<Piece>) -> Outcome<()> {
        let groups = (0..batch.num_rows()).map(|row| Some(row / piece_rows));
        for (_, rows) in super::split(batch, batch.num_rows().div_ceil(piece_rows), groups)? {
            pieces.push(self.store.put(rows)?);
        }
        Ok(())
    }
}
