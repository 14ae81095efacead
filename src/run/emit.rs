//! Draws rows, and hands them out in portions whose size follows the width of the rows.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use renum::{Lease, Order, Progress, Rows, Tuning, Workers};

use super::Job;
use super::gather::Gatherer;
use super::held::Held;
use super::memory::Outcome;
use super::prepared::Prepared;
use crate::batch::own_size;
use crate::spec::Origin;

/// The most memory for one portion of batches, for each thread.
const PORTION_BYTES: usize = 4 << 20;
/// The rows that are gathered before anything is known of their width.
const FIRST_PORTION: usize = 32;

/// Batches, and the memory that they take.
pub(super) type Portion = (Vec<RecordBatch>, Lease);

/// What will be asked of an [`Emitter`]. It has no effect on the order.
#[derive(Debug, Clone, Copy)]
pub(super) struct Demand {
    /// The rows that are likely to be taken, if there is a limit.
    pub expected: Option<usize>,
    /// No row that arrives later is needed.
    pub deadline: f64,
    /// The emitters that are open at once.
    pub sharers: usize,
}

impl Demand {
    /// For one of `sharers` that give `fetch` rows between them.
    pub(super) fn among(sharers: usize, fetch: Option<usize>) -> Self {
        let (sharers, deadline) = (sharers.max(1), f64::INFINITY);
        Self {
            expected: fetch.map(|fetch| (fetch / sharers).saturating_add(fetch / sharers / 4 + 16)),
            deadline,
            sharers,
        }
    }
}

pub(super) struct Emitter<'a> {
    job: &'a Job,
    demand: Demand,
    order: Order,
    /// Whether no more rows will be drawn.
    ended: bool,
    gatherer: Gatherer<'a>,
    /// Rows that are drawn and not yet gathered.
    waiting: VecDeque<Rows>,
    gathered: usize,
    sent: usize,
    /// The bytes that a drawn row took in the last portion.
    width: usize,
    reported: Progress,
}

impl<'a> Emitter<'a> {
    pub(super) fn new(
        job: &'a Job,
        prepared: &'a Prepared,
        held: Vec<Arc<Held>>,
        seed: u64,
        demand: Demand,
        workers: &Workers,
    ) -> Outcome<Self> {
        let timed = job.recipe.output.columns.contains(&Origin::Arrival);
        let tuning = Tuning { timed, sharers: demand.sharers, ..Tuning::default() };
        Ok(Self {
            job,
            demand,
            gatherer: Gatherer::new(&job.recipe, prepared, held, workers)?,
            order: prepared.sampler.order(seed, tuning, workers)?,
            ended: false,
            waiting: VecDeque::new(),
            gathered: 0,
            sent: 0,
            width: 1,
            reported: Progress::default(),
        })
    }

    /// The next batches, which may be none, or `None` at the end.
    pub(super) fn next(&mut self, workers: &Workers) -> Outcome<Option<Portion>> {
        let _timer = self.job.metrics.compute_time.timer();
        while self.left() > 0 && self.waiting.is_empty() && !self.ended {
            self.draw(workers)?;
            self.report();
        }
        let portion =
            (self.left() > 0 && !self.waiting.is_empty()).then(|| self.portion(workers)).transpose()?;
        self.report();
        Ok(portion)
    }

    fn draw(&mut self, workers: &Workers) -> Outcome<()> {
        let likely = |expected: usize| expected.saturating_sub(self.sent).max(self.sent / 2).min(self.left());
        // Under a filter, each row that is wanted takes as many draws as those before it did.
        let draws_each = (self.gathered + 1) as f64 / (self.sent + 1) as f64;
        let wanted = self.demand.expected.map(|expected| (likely(expected) as f64 * draws_each) as u64);
        let pieces = self.order.next_rows(wanted, workers)?;
        self.ended = pieces.is_none();
        for mut rows in pieces.into_iter().flatten() {
            let in_time = rows.arrivals.partition_point(|&time| time <= self.demand.deadline);
            if in_time < rows.arrivals.len() {
                rows.truncate(in_time);
                self.ended = true;
            }
            self.waiting.extend((rows.len > 0).then_some(rows));
        }
        Ok(())
    }

    fn report(&mut self) {
        let mut progress = self.order.progress();
        progress.estimated_rows *= (self.sent + 1) as f64 / (self.gathered + 1) as f64;
        self.job.metrics.advanced(&self.reported, &progress);
        self.job.metrics.peak_memory.raise_to(self.job.budget.meter.peak() as u128);
        self.reported = progress;
    }

    fn left(&self) -> usize {
        self.job.fetch.map_or(usize::MAX, |fetch| fetch - self.sent)
    }

    /// Gathers as many of the waiting rows as there is room for.
    fn portion(&mut self, workers: &Workers) -> Outcome<Portion> {
        let mut room = self.waiting.iter().map(|rows| rows.len).sum::<usize>();
        room = room
            .min(PORTION_BYTES * workers.threads() / self.demand.sharers / self.width)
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
