//! Sorts a stream by a key, where the stream ascends by another column that is never larger than that key.
//!
//! Once the stream has passed a row's key, no later row can come before it. So the first rows are given long before the
//! last is read.

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{Float64Type, SchemaRef};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::{StreamExt, TryStreamExt, stream};

use crate::run::draw::merge::arrivals;
use crate::run::resources::{RunResult, split_on_overflow};
use crate::support::arrays::interleave;
use crate::support::batch::{Batches, batch_of, own_size};

/// The first `fetch` of `rows` by their last column. They ascend by the one before it, and `schema` has the others.
pub(crate) fn postpone(
    rows: Batches,
    fetch: Option<usize>,
    schema: SchemaRef,
    context: &TaskContext,
) -> Batches {
    let waiting = Waiting {
        batches: Vec::new(),
        held_over: 0,
        wanted: fetch.unwrap_or(usize::MAX),
        batch_size: context.session_config().batch_size(),
        memory: MemoryConsumer::new("RandomJoinPostpone").register(context.memory_pool()),
    };
    let released = stream::try_unfold((rows.fuse(), waiting), async |(mut rows, mut waiting)| -> Result<_> {
        if waiting.wanted == 0 || rows.is_done() {
            return Ok(None);
        }
        let due = match rows.try_next().await? {
            Some(batch) => waiting.add(batch)?,
            None => waiting.release(f64::INFINITY)?,
        };
        Ok(Some((stream::iter(due).map(Ok), (rows, waiting))))
    });
    let projected = move |batch: Result<RecordBatch>| {
        let batch = batch?;
        Ok(batch_of(&schema, batch.columns()[..schema.fields().len()].to_vec(), batch.num_rows())?)
    };
    released.try_flatten().map(projected).boxed()
}

/// The rows whose keys the stream has not reached.
struct Waiting {
    batches: Vec<RecordBatch>,
    /// How many rows the last release left.
    held_over: usize,
    /// The most rows that may still be given.
    wanted: usize,
    batch_size: usize,
    memory: MemoryReservation,
}

impl Waiting {
    /// Takes the next `batch` of the stream, and returns rows that are due.
    fn add(&mut self, batch: RecordBatch) -> RunResult<Vec<RecordBatch>> {
        let ascending = batch.column(batch.num_columns() - 2).as_primitive::<Float64Type>();
        let Some(&reached) = ascending.values().last() else {
            return Ok(Vec::new());
        };
        self.memory.try_grow(own_size(&batch))?;
        self.batches.push(batch);
        // A release copies all rows that wait, so it waits for as many new ones.
        let rows: usize = self.batches.iter().map(RecordBatch::num_rows).sum();
        if rows > 2 * self.held_over { self.release(reached) } else { Ok(Vec::new()) }
    }

    /// The rows whose keys are at most `reached`, in order. Rows beyond those that are wanted are dropped.
    fn release(&mut self, reached: f64) -> RunResult<Vec<RecordBatch>> {
        let mut keyed = Vec::new();
        for (number, batch) in self.batches.iter().enumerate() {
            keyed.extend(arrivals(batch).iter().enumerate().map(|(row, &key)| (key, (number, row))));
        }
        keyed.sort_by(|a, b| a.0.total_cmp(&b.0));
        keyed.truncate(self.wanted);
        let due = keyed.partition_point(|&(key, _)| key <= reached);
        let places: Vec<_> = keyed.into_iter().map(|(_, place)| place).collect();
        let released = self.rows_at(&places[..due])?;
        self.batches = self.rows_at(&places[due..])?;
        (self.held_over, self.wanted) = (places.len() - due, self.wanted - due);
        self.memory.try_resize(self.batches.iter().map(own_size).sum())?;
        Ok(released)
    }

    fn rows_at(&self, places: &[(usize, usize)]) -> RunResult<Vec<RecordBatch>> {
        let gather = |places: &[(usize, usize)]| -> RunResult<RecordBatch> {
            let schema = Arc::clone(self.batches[0].schema_ref());
            let column = |column: usize| {
                let chunks: Vec<&dyn Array> =
                    self.batches.iter().map(|batch| &**batch.column(column)).collect();
                interleave(&chunks, places)
            };
            let columns = (0..schema.fields().len()).map(column).collect::<Result<_, _>>()?;
            Ok(batch_of(&schema, columns, places.len())?)
        };
        let mut batches = Vec::new();
        for chunk in places.chunks(self.batch_size) {
            batches.extend(split_on_overflow(0..chunk.len(), &|range| gather(&chunk[range]))?);
        }
        Ok(batches)
    }
}
