//! Collects drawn rows into rounds that grow.

use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::Fuse;
use futures::{StreamExt, TryStreamExt};
use renum::Lease;

use crate::costs::time::FETCH_ROUND_GROWTH;
use crate::run::resources::RunResult;
use crate::support::batch::own_size;

/// A round ends unless this many times its size could be had, so that there is room to fetch its rows.
const HEADROOM: usize = 6;
/// Without a limit, a round that is slow to fill goes ahead after this long, or after as long as the last one took.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Rounds {
    drawn: Fuse<SendableRecordBatchStream>,
    /// The rows that the limit still allows.
    left: Option<usize>,
    size: usize,
    largest: usize,
    last_end: Instant,
}

pub(super) struct Round {
    pub batches: Vec<RecordBatch>,
    /// The most rows that may come after these.
    pub to_come: usize,
    _lease: Lease,
}

impl Rounds {
    /// A round has whole batches, so it may be a little larger than the `first` or `largest` size.
    pub(super) fn new(
        drawn: SendableRecordBatchStream,
        limit: Option<usize>,
        first: usize,
        largest: usize,
    ) -> Self {
        Self { drawn: drawn.fuse(), left: limit, size: first.min(largest), largest, last_end: Instant::now() }
    }

    /// Later rounds need have no more than so many `rows`.
    pub(super) fn keep_small(&mut self, rows: usize) {
        self.size = self.size.min(rows);
    }

    pub(super) async fn next(&mut self, mut lease: Lease) -> RunResult<Option<Round>> {
        let deadline = Instant::now() + self.last_end.elapsed().max(PATIENCE);
        let (mut batches, mut rows, mut bytes) = (Vec::new(), 0, 0);
        // Reading on to the end lets the join give its memory back before the last round needs it.
        while (rows < self.size || self.left == Some(0))
            && let Some(batch) = self.drawn.try_next().await?
        {
            rows += batch.num_rows();
            self.left = self.left.map(|left| left.saturating_sub(batch.num_rows()));
            bytes += own_size(&batch);
            let is_full = lease.resize(HEADROOM * bytes).is_err();
            batches.extend((batch.num_rows() > 0).then_some(batch));
            if rows > 0 && (is_full || (self.left.is_none() && Instant::now() > deadline)) {
                break;
            }
        }
        lease.shrink(bytes);
        self.size = self.size.max(rows.saturating_mul(FETCH_ROUND_GROWTH)).min(self.largest);
        self.last_end = Instant::now();
        let to_come = if self.drawn.is_done() { 0 } else { self.left.unwrap_or(usize::MAX) };
        Ok((rows > 0).then_some(Round { batches, to_come, _lease: lease }))
    }
}
