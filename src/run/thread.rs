//! Runs blocking work on its own thread, and shows its batches as a stream that can be dropped.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::RecordBatch;
use datafusion::common::internal_err;
use datafusion::error::Result;
use futures::{Stream, TryStreamExt, stream};
use renum::Lease;
use tokio::sync::mpsc;

/// Where the work puts its batches.
pub(super) struct Outlet(mpsc::Sender<Result<(Vec<RecordBatch>, Lease)>>);

impl Outlet {
    /// Waits until the reader has taken what was sent before. The lease ends when it takes these.
    pub(super) fn send(&self, batches: Vec<RecordBatch>, lease: Lease) -> renum::Result<()> {
        if batches.is_empty() {
            return Ok(());
        }
        self.0.blocking_send(Ok((batches, lease))).map_err(|_| renum::Error::Cancelled)
    }
}

/// Raises its flag when it is dropped.
struct Cancel(Arc<AtomicBool>);

impl Drop for Cancel {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Starts `work`. Its flag is raised when the stream is dropped, and the stream ends only after
/// the work has let go of all that it holds.
///
/// This is a plain thread, not one of the runtime's blocking pool, because it waits for the reader
/// for as long as the reader likes.
pub(super) fn on_thread(
    work: impl FnOnce(&Outlet, &Arc<AtomicBool>) -> Result<()> + Send + 'static,
) -> Result<impl Stream<Item = Result<RecordBatch>>> {
    let (sender, mut receiver) = mpsc::channel(1);
    let cancel = Cancel(Arc::default());
    let (outlet, flag) = (Outlet(sender), Arc::clone(&cancel.0));
    std::thread::Builder::new().name("random-join".into()).spawn(move || {
        // A panic must not pass for the end of the rows.
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&outlet, &flag)));
        if let Err(error) = outcome.unwrap_or_else(|_| internal_err!("random_join panicked")) {
            // If the reader is gone, there is no one to tell.
            let _ = outlet.0.blocking_send(Err(error));
        }
    })?;
    let rounds = stream::poll_fn(move |context| {
        let _lives_as_long_as_the_stream = &cancel;
        receiver.poll_recv(context)
    });
    Ok(rounds.map_ok(|(batches, _)| stream::iter(batches.into_iter().map(Ok))).try_flatten())
}
