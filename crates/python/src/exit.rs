//! Ends all running joins before the interpreter does.
//!
//! A join's thread lets go of its inputs a moment after its stream is dropped. If `NumPy` owns them, that
//! takes the GIL, and asking for the GIL while the interpreter shuts down aborts the process.

use std::any::Any;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::exec_err;
use datafusion::error::Result;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};

/// A join stops within a tenth of a second. This is for one that another thread is still reading.
const PATIENCE: Duration = Duration::from_secs(5);

type Batches = BoxStream<'static, Result<RecordBatch>>;

struct Running {
    rows: Weak<Mutex<Option<Batches>>>,
    /// Lives for as long as any thread works on the rows.
    token: Weak<dyn Any + Send + Sync>,
}

static RUNNING: Mutex<Vec<Running>> = Mutex::new(Vec::new());

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `rows`, which [`stop_all`] can end.
pub(crate) fn stoppable(
    rows: Batches,
    token: Weak<dyn Any + Send + Sync>,
) -> impl Stream<Item = Result<RecordBatch>> {
    let rows = Arc::new(Mutex::new(Some(rows)));
    let mut running = lock(&RUNNING);
    running.retain(|join| join.token.strong_count() > 0);
    running.push(Running { rows: Arc::downgrade(&rows), token });
    stream::poll_fn(move |context| match &mut *lock(&rows) {
        Some(rows) => rows.poll_next_unpin(context),
        None => Poll::Ready(Some(exec_err!("random_join: the interpreter is shutting down"))),
    })
}

/// Drops all streams, and waits for their threads. The caller must not hold the GIL.
pub(crate) fn stop_all() {
    let running = std::mem::take(&mut *lock(&RUNNING));
    for rows in running.iter().filter_map(|join| join.rows.upgrade()) {
        drop(lock(&rows).take());
    }
    let start = Instant::now();
    while running.iter().any(|join| join.token.strong_count() > 0) && start.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(1));
    }
}
