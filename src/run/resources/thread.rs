//! Runs blocking work on its own thread, and shows its batches as a stream that can be dropped.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use arrow::array::RecordBatch;
use datafusion::common::{exec_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::physical_plan::metrics::Count;
use futures::executor::block_on;
use futures::future::{Either, select};
use futures::{Stream, TryStreamExt, stream};
use renum::{Lease, Unlimited, Workers};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::budget::PoolBudget;
use super::error::RunResult;

/// Batches, and the memory that they take.
pub(crate) type Portion = (Vec<RecordBatch>, Lease);

/// Where the work puts its batches.
pub(crate) struct Outlet {
    sender: mpsc::Sender<Result<Portion>>,
    output_rows: Count,
}

impl Outlet {
    /// Waits until the reader has taken what was sent before. The lease ends when it takes these.
    pub(crate) fn send(&self, batches: Vec<RecordBatch>, lease: Lease) -> renum::Result<()> {
        if batches.is_empty() {
            return Ok(());
        }
        self.output_rows.add(batches.iter().map(RecordBatch::num_rows).sum());
        self.sender.blocking_send(Ok((batches, lease))).map_err(|_| renum::Error::Cancelled)
    }
}

/// The threads that the work may use, which stop when its stream is dropped.
pub(crate) struct Threads {
    workers: Workers,
    runtime: Handle,
    /// This channel is closed when the stream is dropped.
    channel: mpsc::Sender<Result<Portion>>,
}

impl Threads {
    /// Blocks until `work` is done. The tasks that it spawns run on the runtime.
    pub(crate) fn wait<T>(&self, work: impl Future<Output = RunResult<T>>) -> RunResult<T> {
        let _within = self.runtime.enter();
        match block_on(select(pin!(work), pin!(self.channel.closed()))) {
            Either::Left((result, _)) => result,
            Either::Right(_) => Err(renum::Error::Cancelled.into()),
        }
    }

    /// The threads, with their memory from `budget`.
    pub(crate) fn workers(&self, budget: &Arc<PoolBudget>) -> Workers {
        self.workers.with_budget(Arc::clone(budget) as _)
    }
}

/// Raises its flag when it is dropped.
struct Cancel(Arc<AtomicBool>);

impl Drop for Cancel {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Starts `work`, which gets up to `most_threads`. The stream ends only after the work has let go of all
/// that it holds.
///
/// This is a plain thread, not one of the runtime's blocking pool, because it waits for the reader
/// for as long as the reader likes.
pub(crate) fn on_thread(
    most_threads: usize,
    output_rows: Count,
    work: impl FnOnce(&Outlet, &Threads) -> Result<()> + Send + 'static,
) -> Result<impl Stream<Item = Result<RecordBatch>>> {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    let (sender, mut receiver) = mpsc::channel(1);
    let cancel = Cancel(Arc::default());
    let threads = Threads {
        workers: Workers::new(most_threads.min(*CORES), Arc::new(Unlimited), Arc::clone(&cancel.0)),
        runtime: Handle::try_current().map_err(|error| exec_datafusion_err!("random_join: {error}"))?,
        channel: sender.clone(),
    };
    let outlet = Outlet { sender, output_rows };
    std::thread::Builder::new().name("random-join".into()).spawn(move || {
        // A panic must not pass for the end of the rows.
        let result = catch_unwind(AssertUnwindSafe(|| work(&outlet, &threads)));
        if let Err(error) = result.unwrap_or_else(|_| internal_err!("random_join panicked")) {
            // If the reader is gone, there is no one to tell.
            let _ = outlet.sender.blocking_send(Err(error));
        }
    })?;
    let rounds = stream::poll_fn(move |context| {
        let _lives_as_long_as_the_stream = &cancel;
        receiver.poll_recv(context)
    });
    Ok(rounds.map_ok(|(batches, _)| stream::iter(batches.into_iter().map(Ok))).try_flatten())
}
