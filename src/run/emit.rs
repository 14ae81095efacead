//! Draws rows, and sends them on in portions whose size follows the width of the rows.

use std::collections::VecDeque;

use arrow::array::{Array, ArrayData, ArrayRef, RecordBatch};
use arrow::buffer::Buffer;
use renum::{Lease, Order, Rows, Workers};

use super::Job;
use super::gather::Gatherer;
use super::memory::Outcome;
use super::thread::Outlet;

/// The most memory for one portion of batches, for each thread.
const PORTION_BYTES: usize = 4 << 20;
/// The rows that are gathered before anything is known of their width.
const FIRST_PORTION: usize = 32;

pub(super) struct Emitter<'a> {
    job: &'a Job,
    order: Order,
    gatherer: Gatherer<'a>,
    /// Rows that are drawn and not yet gathered.
    waiting: VecDeque<Rows>,
    gathered: usize,
    sent: usize,
    /// The bytes that a drawn row took in the last portion.
    width: usize,
}

impl<'a> Emitter<'a> {
    pub(super) fn new(job: &'a Job, order: Order, gatherer: Gatherer<'a>) -> Self {
        Self { job, order, gatherer, waiting: VecDeque::new(), gathered: 0, sent: 0, width: 1 }
    }

    pub(super) fn run(mut self, outlet: &Outlet, workers: &Workers) -> Outcome<()> {
        let metrics = &self.job.metrics;
        while self.left() > 0 {
            let timer = metrics.compute_time.timer();
            if self.waiting.is_empty() {
                // Under a filter, each row that is wanted takes as many draws as those before it did.
                let draws_each = (self.gathered + 1) as f64 / (self.sent + 1) as f64;
                let wanted = self.job.fetch.map(|_| (self.left() as f64 * draws_each) as u64);
                let pieces = self.order.next_rows(wanted, workers)?;
                self.report();
                let Some(pieces) = pieces else { break };
                self.waiting.extend(pieces.into_iter().filter(|rows| rows.len > 0));
                continue;
            }
            let (batches, lease) = self.portion(workers)?;
            metrics.output_rows.add(batches.iter().map(RecordBatch::num_rows).sum());
            self.report();
            timer.done();
            outlet.send(batches, lease)?;
        }
        Ok(())
    }

    fn report(&self) {
        let mut progress = self.order.progress();
        progress.estimated_rows *= (self.sent + 1) as f64 / (self.gathered + 1) as f64;
        self.job.metrics.advanced(&progress, self.job.budget.meter.peak());
    }

    fn left(&self) -> usize {
        self.job.fetch.map_or(usize::MAX, |fetch| fetch - self.sent)
    }

    /// Gathers as many of the waiting rows as there is room for.
    fn portion(&mut self, workers: &Workers) -> Outcome<(Vec<RecordBatch>, Lease)> {
        let mut room = self.waiting.iter().map(|rows| rows.len).sum::<usize>();
        room = room
            .min(PORTION_BYTES * workers.threads() / self.width)
            .min(FIRST_PORTION + 32 * self.gathered)
            .max(1);
        if self.job.recipe.filter.is_none() {
            room = room.min(self.left());
        }
        let mut lease = workers.lease(0)?;
        // Half of what fits stays free, for whoever takes the batches.
        while room > 1 && lease.resize(2 * room * self.width).is_err() {
            room /= 2;
        }
        lease.resize(room * self.width)?;

        let (mut pieces, mut taken) = (Vec::new(), 0);
        let longest = (PORTION_BYTES / self.width).max(1);
        while taken < room
            && let Some(mut rows) = self.waiting.pop_front()
        {
            let len = longest.min(room - taken);
            if rows.len > len {
                self.waiting.push_front(rows.split_off(len));
            }
            taken += rows.len;
            pieces.push(rows);
        }
        let batches: Vec<RecordBatch> =
            workers.map(pieces, |rows| self.gatherer.batches(rows, workers))?.concat();
        let bytes: usize = batches.iter().map(own_size).sum();
        lease.resize(bytes)?;
        self.gathered += taken;
        self.width = bytes.div_ceil(taken).max(self.width / 2).max(1);

        let (size, mut cut) = (self.job.context.session_config().batch_size(), Vec::new());
        for batch in batches {
            let rows = batch.num_rows().min(self.left());
            cut.extend((0..rows).step_by(size).map(|start| batch.slice(start, size.min(rows - start))));
            self.sent += rows;
        }
        Ok((cut, lease))
    }
}

/// The memory of a batch's rows, without what they share with the inputs: the bytes behind views,
/// and the values of dictionaries.
pub(crate) fn own_size(batch: &RecordBatch) -> usize {
    fn size(data: &ArrayData) -> usize {
        use arrow::datatypes::DataType::{BinaryView, Dictionary, LargeListView, ListView, Utf8View};
        match data.data_type() {
            Utf8View | BinaryView | Dictionary(..) | ListView(_) | LargeListView(_) => {
                data.len() * size_of::<u128>()
            }
            _ => data.buffers().iter().map(Buffer::len).chain(data.child_data().iter().map(size)).sum(),
        }
    }
    let width = |column: &ArrayRef| column.data_type().primitive_width().map(|width| width * column.len());
    batch.columns().iter().map(|column| width(column).unwrap_or_else(|| size(&column.to_data()))).sum()
}
