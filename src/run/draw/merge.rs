//! Merges runs of rows by their arrival times.
//!
//! DataFusion's merge waits for a full batch and fails where dictionaries outgrow their keys. This one
//! runs on the job's own thread, and asks a run for rows only when it needs them.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{Float64Type, SchemaRef};
use renum::{Lease, Workers};

use super::demand::Demand;
use crate::run::resources::{Portion, RunResult, split_on_overflow};
use crate::support::arrays::interleave;
use crate::support::batch::{batch_of, own_size};

/// The used-up batches that may wait for a merged one to fill.
const SPENT_BYTES: usize = 4 << 20;

/// Takes merged rows.
pub(crate) type SendRows<'a> = &'a dyn Fn(Portion) -> RunResult<()>;

/// The times in a batch's last column.
pub(crate) fn arrivals(batch: &RecordBatch) -> ScalarBuffer<f64> {
    batch.column(batch.num_columns() - 1).as_primitive::<Float64Type>().values().clone()
}

/// Rows of one shard or one branch of a union, in the order of their arrival.
pub(crate) struct Run<'a> {
    shard: usize,
    next: Box<dyn FnMut() -> RunResult<Option<Portion>> + 'a>,
    waiting: VecDeque<RecordBatch>,
    lease: Option<Lease>,
    times: ScalarBuffer<f64>,
    /// The next row: its batch among those of the merge, and its place there.
    at: (usize, usize),
}

impl<'a> Run<'a> {
    pub(crate) fn new(shard: usize, next: impl FnMut() -> RunResult<Option<Portion>> + 'a) -> Self {
        let (waiting, times) = (VecDeque::new(), Vec::new().into());
        Self { shard, next: Box::new(next), waiting, lease: None, times, at: (0, 0) }
    }

    /// The time of the next row, whose batch is then among `batches`. Times order as their bits do.
    fn peek(&mut self, batches: &mut Vec<RecordBatch>) -> RunResult<Option<u64>> {
        while self.at.1 == self.times.len() {
            if let Some(batch) = self.waiting.pop_front() {
                (self.times, self.at) = (arrivals(&batch), (batches.len(), 0));
                batches.push(batch);
                continue;
            }
            self.lease = None;
            let Some((batches, lease)) = (self.next)()? else {
                return Ok(None);
            };
            (self.waiting, self.lease) = (batches.into(), Some(lease));
        }
        Ok(Some(self.times[self.at.1].to_bits()))
    }
}

/// Sends the first rows of all `runs`, with as many of their columns as `schema` has. One more
/// than they have is each row's shard. Equal times go by the order of the runs.
pub(crate) fn merge(
    mut runs: Vec<Run<'_>>,
    demand: Demand,
    schema: &SchemaRef,
    send: SendRows<'_>,
    workers: &Workers,
) -> RunResult<()> {
    let (mut batches, mut heap) = (Vec::new(), BinaryHeap::new());
    for (number, run) in runs.iter_mut().enumerate() {
        heap.extend(run.peek(&mut batches)?.map(|time| Reverse((time, number))));
    }
    let (fetch, size) = (demand.fetch.unwrap_or(usize::MAX), demand.batch_size);
    let (mut places, mut shards, mut sent, mut spent) = (Vec::new(), Vec::new(), 0, 0);
    while let Some(Reverse((_, number))) = heap.pop() {
        let run = &mut runs[number];
        places.push(run.at);
        shards.push(run.shard as u32);
        run.at.1 += 1;
        let is_dry = run.at.1 == run.times.len();
        spent += if is_dry { own_size(&batches[run.at.0]) } else { 0 };
        // Drawing more may take long, so the first rows do not wait for a full batch.
        let is_due = is_dry && (places.len() > sent / 4 || spent > SPENT_BYTES || heap.is_empty());
        if is_due || places.len() == size.min(fetch - sent) {
            let merged = split_on_overflow(0..places.len(), &|range| {
                gather(schema, &batches, &places[range.clone()], &shards[range])
            })?;
            let lease = workers.lease(merged.iter().map(own_size).sum())?;
            send((merged, lease))?;
            (sent, spent) = (sent + places.len(), 0);
            if sent == fetch {
                break;
            }
            places.clear();
            shards.clear();
            let live = runs.iter_mut().filter(|run| run.at.1 < run.times.len()).enumerate();
            batches =
                live.map(|(place, run)| batches[std::mem::replace(&mut run.at.0, place)].clone()).collect();
        }
        heap.extend(runs[number].peek(&mut batches)?.map(|time| Reverse((time, number))));
    }
    Ok(())
}

/// The rows at `places` among `batches`, which are of these `shards`.
fn gather(
    schema: &SchemaRef,
    batches: &[RecordBatch],
    places: &[(usize, usize)],
    shards: &[u32],
) -> RunResult<RecordBatch> {
    let mut columns: Vec<ArrayRef> = Vec::new();
    for column in 0..schema.fields().len() {
        columns.push(match places {
            _ if column == batches[0].num_columns() => Arc::new(UInt32Array::from(shards.to_vec())),
            &[(batch, row)] => batches[batch].column(column).slice(row, 1),
            _ => {
                let chunks: Vec<&dyn Array> = batches.iter().map(|batch| &**batch.column(column)).collect();
                interleave(&chunks, places)?
            }
        });
    }
    Ok(batch_of(schema, columns, places.len())?)
}
