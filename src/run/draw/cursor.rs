//! Draws rows, and hands them out in portions whose size follows the width of the rows.
//!
//! A filter is rejection sampling. A fraction is the rows that arrive by a deadline, which is Poisson sampling with one
//! chance for all rows, since arrival times are independent.

use std::collections::VecDeque;

use arrow::array::RecordBatch;
use renum::{Lease, Progress, Rows, Workers};

use super::demand::Demand;
use super::order::{OrderInput, RowOrder};
use crate::costs::time::{DRAW_AHEAD_ROWS, UNLIMITED_READER_GROWTH};
use crate::run::gather::Gatherer;
use crate::run::lookup::RowChecker;
use crate::run::resources::{DrawMetrics, Portion, RunResult};
use crate::spec::Fraction;
use crate::support::batch::{handed_out, own_size};

/// The most memory for one portion of batches, for each thread.
const PORTION_BYTES: usize = 4 << 20;
/// The rows that are gathered before anything is known of their width.
const FIRST_PORTION: usize = 32;

pub(crate) struct SampleCursor<'a> {
    order: RowOrder<'a>,
    gatherer: Gatherer<'a>,
    demand: Demand,
    metrics: &'a DrawMetrics,
    /// The share of the join that its slice takes, if that has a deadline.
    fraction: Option<f64>,
    /// The rows of the offset that must still be drawn.
    to_skip: usize,
    /// The time up to which rows are skipped, until a later one has been drawn.
    start: Option<f64>,
    /// Whether no more rows will be drawn.
    ended: bool,
    /// Rows that are drawn and not yet gathered.
    waiting: VecDeque<Rows>,
    gathered: usize,
    sent: usize,
    /// The bytes that a drawn row took in the last portion.
    width: usize,
    reported: Progress,
}

impl<'a> SampleCursor<'a> {
    pub(crate) fn new(
        input: OrderInput<'a>,
        checker: Option<&RowChecker>,
        gatherer: Gatherer<'a>,
        demand: Demand,
        metrics: &'a DrawMetrics,
        workers: &Workers,
    ) -> RunResult<Self> {
        let (_timer, slice) = (metrics.time.timer(), input.join.slice);
        let mut order = RowOrder::new(input, checker, &gatherer, demand.open_cursors, workers)?;
        let skipped = if gatherer.has_filter() { 0 } else { order.skip(slice.offset) };
        // A scattered order has only the rows of its fraction, and their times do not ascend.
        let (start, deadline) =
            if slice.is_scattered { (None, f64::INFINITY) } else { (input.join.start(), slice.deadline()) };
        Ok(Self {
            gatherer: if matches!(order, RowOrder::Stratified(_)) {
                gatherer.without_filter()
            } else {
                gatherer
            },
            order,
            demand: Demand { deadline: demand.deadline.min(deadline), ..demand },
            fraction: slice.fraction.filter(|_| deadline.is_finite()).map(Fraction::chance),
            to_skip: slice.offset - skipped,
            start,
            metrics,
            ended: false,
            waiting: VecDeque::new(),
            gathered: 0,
            sent: 0,
            width: 1,
            reported: Progress::default(),
        })
    }

    /// The next batches, which may be none, or `None` at the end.
    pub(crate) fn next(&mut self, workers: &Workers) -> RunResult<Option<Portion>> {
        let _timer = self.metrics.time.timer();
        let resolves = self.resolves_now();
        let needed = if resolves { self.left() } else { self.left().min(1) };
        while self.waiting_rows() < needed && !self.ended {
            self.draw(workers)?;
            self.report();
        }
        if resolves {
            self.gatherer.resolve(&self.waiting, needed, workers)?;
        }
        let is_done = self.left() == 0 || self.waiting.is_empty();
        let portion = if is_done { None } else { Some(self.portion(workers)?) };
        self.report();
        Ok(portion)
    }

    /// Whether all rows are drawn before the first is gathered.
    fn resolves_now(&self) -> bool {
        let takes_few = self.demand.contributors == 1 && self.left() <= DRAW_AHEAD_ROWS;
        self.gathered == 0 && takes_few && self.gatherer.gains_from_resolving(self.left())
    }

    fn waiting_rows(&self) -> usize {
        self.waiting.iter().map(|rows| rows.len).sum()
    }

    /// The rows that must still be drawn, as far as that is known.
    fn wanted(&self) -> Option<u64> {
        let of_fraction = self.fraction.map(|fraction| {
            let drawn = self.gathered + self.waiting_rows();
            let likely = (self.order.progress().estimated_rows * fraction) as usize;
            (likely.saturating_sub(drawn) + drawn.isqrt() + 1) as u64
        });
        let wanted = self.wanted_for_limit().into_iter().chain(of_fraction).min();
        wanted.filter(|_| self.start.is_none()).map(|rows| rows.saturating_add(self.to_skip as u64))
    }

    /// The rows to draw for those that are still expected to be taken, if there is a limit.
    fn wanted_for_limit(&self) -> Option<u64> {
        let likely = self.demand.expected()?.saturating_sub(self.sent).max(self.sent / 2).min(self.left());
        // Under a filter, each row that is wanted takes as many draws as those before it did.
        let draws_each = (self.gathered + 1) as f64 / (self.sent + 1) as f64;
        Some(((likely as f64 * draws_each) as u64).saturating_sub(self.waiting_rows() as u64))
    }

    fn draw(&mut self, workers: &Workers) -> RunResult<()> {
        let pieces = self.order.next_rows(self.wanted(), &self.gatherer, workers)?;
        self.ended = pieces.is_none();
        for mut rows in self.after_offset(pieces.unwrap_or_default(), workers)? {
            let in_time = rows.arrivals.partition_point(|&time| time <= self.demand.deadline);
            if in_time < rows.arrivals.len() {
                rows.truncate(in_time);
                self.ended = true;
            }
            self.waiting.extend((rows.len > 0).then_some(rows));
        }
        Ok(())
    }

    /// `pieces` without the rows of the offset, of which only the columns of the filter are gathered.
    fn after_offset(&mut self, mut pieces: Vec<Rows>, workers: &Workers) -> RunResult<Vec<Rows>> {
        if let Some(start) = self.start {
            for rows in &mut pieces {
                *rows = rows.split_off(rows.arrivals.partition_point(|&time| time <= start));
            }
            self.start.take_if(|_| pieces.iter().any(|rows| rows.len > 0));
        }
        if self.to_skip > 0 {
            workers.map(&mut pieces, |rows| self.gatherer.filter(rows, workers))?;
            for rows in &mut pieces {
                let skipped = self.to_skip.min(rows.len);
                *rows = rows.split_off(skipped);
                self.to_skip -= skipped;
            }
        }
        Ok(pieces)
    }

    fn report(&mut self) {
        let mut progress = self.order.progress();
        progress.estimated_rows *= (self.sent + 1) as f64 / (self.gathered + 1) as f64;
        self.metrics.record(&self.reported, &progress);
        self.reported = progress;
    }

    fn left(&self) -> usize {
        self.demand.fetch.map_or(usize::MAX, |fetch| fetch - self.sent)
    }

    /// The rows that are likely to be taken from now on. A reader with no limit may stop at any moment, so it is
    /// trusted for a few times as many as it has taken.
    fn likely_left(&self) -> usize {
        let wanted = self.demand.expected().unwrap_or(self.sent.saturating_mul(UNLIMITED_READER_GROWTH));
        wanted.min(self.reported.estimated_rows as usize).saturating_sub(self.sent).min(self.left())
    }

    /// Gathers as many of the waiting rows as there is room for.
    fn portion(&mut self, workers: &Workers) -> RunResult<Portion> {
        self.gatherer.expect(self.likely_left(), workers)?;
        let mut lease = workers.lease(0)?;
        let room = self.reserve_room(&mut lease, workers.threads())?;
        let pieces = self.take_waiting(room);
        let gather = |rows| -> RunResult<_> {
            Ok(handed_out(&self.gatherer.batches(rows, workers)?, self.demand.batch_size)?)
        };
        let batches = workers.map(pieces, gather)?.concat();
        let bytes: usize = batches.iter().map(own_size).sum();
        lease.resize(bytes)?;
        self.gathered += room;
        self.width = bytes.div_ceil(room).max(self.width / 2).max(1);
        Ok((self.up_to_the_limit(batches), lease))
    }

    /// The number of waiting rows for the next portion, whose memory `lease` then covers.
    fn reserve_room(&self, lease: &mut Lease, threads: usize) -> RunResult<usize> {
        let affordable = PORTION_BYTES * threads / self.demand.open_cursors / self.width;
        let mut room = self.waiting_rows().min(affordable).min(FIRST_PORTION + 32 * self.gathered).max(1);
        if !self.gatherer.has_filter() {
            room = room.min(self.left());
        }
        // Half of what fits stays free, for whoever takes the batches.
        while room > 1 && lease.resize(2 * room * self.width).is_err() {
            room /= 2;
        }
        lease.resize(room * self.width)?;
        Ok(room)
    }

    /// The first `count` waiting rows, in pieces that one thread can gather.
    fn take_waiting(&mut self, mut count: usize) -> Vec<Rows> {
        let longest = (PORTION_BYTES / self.width).max(1);
        let mut pieces = Vec::new();
        while count > 0
            && let Some(mut rows) = self.waiting.pop_front()
        {
            let len = longest.min(count);
            if rows.len > len {
                self.waiting.push_front(rows.split_off(len));
            }
            count -= rows.len;
            pieces.push(rows);
        }
        pieces
    }

    fn up_to_the_limit(&mut self, mut batches: Vec<RecordBatch>) -> Vec<RecordBatch> {
        batches.retain_mut(|batch| {
            *batch = batch.slice(0, batch.num_rows().min(self.left()));
            self.sent += batch.num_rows();
            batch.num_rows() > 0
        });
        batches
    }
}
