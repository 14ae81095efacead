//! Draws from shards: all at once if they fit in memory, and otherwise one after another.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use renum::{Count, Lease};

use super::needs::MemoryNeeds;
use super::shard::Shard;
use crate::costs::time::{FIRST_SHARD_ROUND_ROWS, SHARD_ROUND_GROWTH};
use crate::run::draw::Demand;
use crate::run::draw::count::{NO_ROWS, add_counts};
use crate::run::draw::merge::{Run, SendRows, arrivals, merge};
use crate::run::index::SharedTables;
use crate::run::pipeline::{OpenJoin, Pipeline};
use crate::run::read::LoadedScan;
use crate::run::resources::{RunResult, SpillStore, StoredBatch};
use crate::support::batch::{copied_size, split};
use crate::support::fingerprint::mix;

/// The rows that a merge of stored runs should hold at a time.
const MERGE_ROWS: usize = 1 << 15;

/// The partitions that later shards need too, in memory and indexed.
#[derive(Default)]
struct SharedPartitions {
    scans: Vec<(Arc<Vec<StoredBatch>>, Arc<LoadedScan>)>,
    tables: SharedTables,
}

impl SharedPartitions {
    /// Lets go of all that `shard` does not need. It often needs some of what the shard before it did.
    fn keep_for(&mut self, shard: &Shard) {
        self.scans
            .retain(|(partition, _)| shard.partitions.iter().any(|needed| Arc::ptr_eq(needed, partition)));
        self.forget_other_tables();
    }

    fn forget_other_tables(&mut self) {
        self.tables.retain(|scan| self.scans.iter().any(|(_, kept)| Arc::ptr_eq(kept, scan)));
    }
}

pub(crate) struct ShardSampler<'a> {
    /// What each shard runs. Its join has a scan for each input, and arrival times in its last column.
    pub pipeline: &'a Pipeline<'a>,
    /// What the shards run in which the link to an input is an inner one.
    pub matched: BTreeMap<usize, Pipeline<'a>>,
    pub seed: u64,
    pub store: &'a SpillStore,
}

impl ShardSampler<'_> {
    pub(crate) fn count(&self, shards: Vec<Shard>, demand: Demand) -> RunResult<Count> {
        let mut shared = SharedPartitions::default();
        let mut total = NO_ROWS;
        for shard in shards {
            shared.keep_for(&shard);
            total =
                add_counts(total, self.pipeline_of(&shard).count(self.open(shard, &mut shared, demand)?)?)?;
        }
        Ok(total)
    }

    /// Sends the rows of all `shards` in the order of their arrival, as [`merge`] does.
    pub(crate) fn draw(
        &self,
        shards: Vec<Shard>,
        demand: Demand,
        needs: &MemoryNeeds,
        schema: &SchemaRef,
        send: SendRows<'_>,
    ) -> RunResult<()> {
        let rows: Vec<Vec<usize>> = shards.iter().map(Shard::rows).collect();
        let totals =
            self.pipeline.join.inputs.iter().map(|input| rows.iter().map(|rows| rows[input.scan]).sum());
        let fits = needs.fit(shards.len(), totals);
        match demand.fetch.or(self.pipeline.join.is_bounded().then_some(usize::MAX)) {
            Some(0) => Ok(()),
            _ if fits => self.at_once(shards, demand, schema, send),
            Some(fetch) => {
                let (runs, _) = self.in_turn(shards, fetch, f64::NEG_INFINITY, demand)?;
                merge(runs, demand, schema, send, &self.pipeline.workers)
            }
            None => self.in_rounds(&shards, demand, schema, send),
        }
    }

    /// Lets the shards take turns for more and more rows, for a reader that may stop at any time.
    fn in_rounds(
        &self,
        shards: &[Shard],
        demand: Demand,
        schema: &SchemaRef,
        send: SendRows<'_>,
    ) -> RunResult<()> {
        let (mut fetch, mut sent_until) = (rows_of_first_round(demand.likely), f64::NEG_INFINITY);
        while sent_until < f64::INFINITY {
            let runs;
            (runs, sent_until) =
                self.in_turn(shards.to_vec(), fetch, sent_until, Demand { fetch: Some(fetch), ..demand })?;
            merge(runs, demand, schema, send, &self.pipeline.workers)?;
            fetch = fetch.saturating_mul(SHARD_ROUND_GROWTH);
        }
        Ok(())
    }

    fn pipeline_of(&self, shard: &Shard) -> &Pipeline<'_> {
        shard.matched.map_or(self.pipeline, |input| &self.matched[&input])
    }

    fn open(&self, shard: Shard, shared: &mut SharedPartitions, demand: Demand) -> RunResult<OpenJoin> {
        let pipeline @ Pipeline { join, resources, workers, .. } = self.pipeline_of(&shard);
        // The only shard of a join that is not split has the join's own seed.
        let seed = if join.options.is_sharded() {
            mix(mix(self.seed).wrapping_add((shard.subshard as u64) << 32 | shard.number as u64))
        } else {
            self.seed
        };

        let mut scans = Vec::new();
        for partition in shard.partitions {
            if let Some((_, known)) = shared.scans.iter().find(|(other, _)| Arc::ptr_eq(other, &partition)) {
                scans.push(Arc::clone(known));
                continue;
            }
            let scan = LoadedScan::from_pieces(
                &partition,
                |piece| self.store.get(piece),
                &resources.budgets.working,
                workers,
            )?;
            if Arc::strong_count(&partition) > 1 {
                shared.scans.push((partition, Arc::clone(&scan)));
            }
            scans.push(scan);
        }
        let open = pipeline.open_sharing(scans, &mut shared.tables, seed, demand);
        shared.forget_other_tables();
        open
    }

    fn at_once(
        &self,
        shards: Vec<Shard>,
        demand: Demand,
        schema: &SchemaRef,
        send: SendRows<'_>,
    ) -> RunResult<()> {
        let shard_demand =
            Demand { contributors: shards.len().max(1), open_cursors: shards.len().max(1), ..demand };
        let mut shared = SharedPartitions::default();
        let open = |shard: Shard| {
            Ok((shard.number, self.pipeline_of(&shard), self.open(shard, &mut shared, shard_demand)?))
        };
        let mut open = shards.into_iter().map(open).collect::<RunResult<Vec<_>>>()?;
        drop(shared);
        let mut runs = Vec::new();
        for (number, pipeline, shard) in &mut open {
            let mut cursor = pipeline.cursor(shard, shard_demand)?;
            runs.push(Run::new(*number, move || cursor.next(&self.pipeline.workers)));
        }
        merge(runs, demand, schema, send, &self.pipeline.workers)
    }

    /// Draws from one shard after another, each only until its rows come later than `fetch` others have. Returns the rows that
    /// arrive `after` one time and by another, and that other time. At least `fetch` rows have arrived by then, or all.
    fn in_turn(
        &self,
        shards: Vec<Shard>,
        fetch: usize,
        after: f64,
        demand: Demand,
    ) -> RunResult<(Vec<Run<'_>>, f64)> {
        let piece_rows = (MERGE_ROWS / shards.len().max(1)).max(16);
        let mut earliest = EarliestTimes { times: Vec::new(), fetch, lease: self.pipeline.workers.lease(0)? };
        let mut shared = SharedPartitions::default();
        let (mut stored, mut until) = (Vec::new(), f64::INFINITY);
        for (done, shard) in shards.into_iter().enumerate() {
            let shard_demand = Demand { contributors: done + 1, deadline: until, ..demand };
            let (number, pipeline) = (shard.number, self.pipeline_of(&shard));
            shared.keep_for(&shard);
            let mut shard = self.open(shard, &mut shared, shard_demand)?;
            let mut cursor = pipeline.cursor(&mut shard, shard_demand)?;
            let (mut pieces, mut drawn) = (Vec::new(), 0);
            while let Some((batches, _lease)) = cursor.next(&self.pipeline.workers)? {
                for batch in batches {
                    let times = arrivals(&batch);
                    earliest.add(&times);
                    drawn += times.len();
                    // The shard may have further rows, so the others are complete only up to here.
                    until = times.last().filter(|_| drawn >= fetch).map_or(until, |&last| until.min(last));
                    self.keep(&arriving(&batch, after, f64::INFINITY), piece_rows, &mut pieces)?;
                }
            }
            until = until.min(earliest.deadline());
            stored.push((number, pieces));
        }
        Ok((stored.into_iter().map(|(shard, pieces)| self.stored_run(shard, pieces, until)).collect(), until))
    }

    /// Stores copies of rows, which do not keep their shard's inputs alive.
    fn keep(&self, batch: &RecordBatch, piece_rows: usize, pieces: &mut Vec<StoredBatch>) -> RunResult<()> {
        let groups = (0..batch.num_rows()).map(|row| Some(row / piece_rows));
        for (_, rows) in split(batch, batch.num_rows().div_ceil(piece_rows), groups)? {
            pieces.push(self.store.put(rows)?);
        }
        Ok(())
    }

    fn stored_run(&self, shard: usize, pieces: Vec<StoredBatch>, until: f64) -> Run<'_> {
        let mut pieces = pieces.into_iter();
        Run::new(shard, move || {
            let Some(batch) = pieces.next().map(|piece| self.store.get(&piece)).transpose()? else {
                return Ok(None);
            };
            let lease = self.pipeline.workers.lease(copied_size(&batch))?;
            let in_time = arriving(&batch, f64::NEG_INFINITY, until);
            Ok((in_time.num_rows() > 0).then(|| (vec![in_time], lease)))
        })
    }
}

/// The rows to draw at first for a reader that is `likely` to take so many, and drops some.
pub(crate) fn rows_of_first_round(likely: Option<usize>) -> usize {
    likely.unwrap_or(0).saturating_mul(SHARD_ROUND_GROWTH).max(FIRST_SHARD_ROUND_ROWS)
}

/// The rows of `batch` that arrive `after` one time and by another.
fn arriving(batch: &RecordBatch, after: f64, by: f64) -> RecordBatch {
    let [first, end] = [after, by].map(|bound| arrivals(batch).partition_point(|&time| time <= bound));
    batch.slice(first, end - first)
}

/// The arrival times that may be among the first `fetch`.
struct EarliestTimes {
    times: Vec<f64>,
    fetch: usize,
    lease: Lease,
}

impl EarliestTimes {
    /// Times for which there is no room are forgotten. The deadline is then later, which costs only draws.
    fn add(&mut self, times: &[f64]) {
        let has_limit = self.fetch < usize::MAX;
        if has_limit && self.lease.resize(2 * size_of::<f64>() * (self.times.len() + times.len())).is_ok() {
            self.times.extend_from_slice(times);
        }
    }

    /// The time by which `fetch` rows have arrived.
    fn deadline(&mut self) -> f64 {
        if self.times.len() < self.fetch {
            return f64::INFINITY;
        }
        let deadline = *self.times.select_nth_unstable_by(self.fetch - 1, f64::total_cmp).1;
        self.times.truncate(self.fetch);
        deadline
    }
}
