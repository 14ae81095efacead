//! Ends all running joins before the interpreter does.
//!
//! A join's thread lets go of its inputs a moment after its stream is dropped. If `NumPy` owns them, that
//! takes the GIL, and asking for the GIL while the interpreter shuts down aborts the process.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::exec_err;
use datafusion::error::Result;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, stream};
use pyo3::Python;

/// A join stops within a tenth of a second. This is for one that another thread is still reading.
const PATIENCE: Duration = Duration::from_secs(5);

type Batches = BoxStream<'static, Result<RecordBatch>>;

struct Running {
    rows: Weak<Mutex<Option<Batches>>>,
    /// Lives for as long as any thread works on the rows.
    token: Weak<dyn Any + Send + Sync>,
    /// A fork has none of those threads.
    process: u32,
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
    running.push(Running { rows: Arc::downgrade(&rows), token, process: std::process::id() });
    stream::poll_fn(move |context| match &mut *lock(&rows) {
        Some(rows) => rows.poll_next_unpin(context),
        None => Poll::Ready(Some(shutting_down())),
    })
}

/// The process that is counted, and its threads that are in Python. A fork has none of its parent's.
static IN_PYTHON: Mutex<(u32, usize)> = Mutex::new((0, 0));
static IS_STOPPED: AtomicBool = AtomicBool::new(false);

/// Does some `work` with the GIL, unless all has been stopped. [`stop_all`] waits for it.
pub(crate) fn in_python<T>(work: impl FnOnce(Python<'_>) -> T) -> Result<T> {
    struct Counted;
    impl Drop for Counted {
        fn drop(&mut self) {
            count_threads(-1);
        }
    }
    let (_, _counted) = (count_threads(1), Counted);
    if IS_STOPPED.load(Ordering::SeqCst) { shutting_down() } else { Ok(Python::attach(work)) }
}

/// The threads that are in Python after a `change` to their number.
fn count_threads(change: isize) -> usize {
    let (mut counted, process) = (lock(&IN_PYTHON), std::process::id());
    *counted = (process, if counted.0 == process { counted.1 } else { 0 }.saturating_add_signed(change));
    counted.1
}

fn shutting_down<T>() -> Result<T> {
    exec_err!("random_join: the interpreter is shutting down")
}

/// Drops all streams, and waits for their threads. The caller must not hold the GIL.
pub(crate) fn stop_all() {
    IS_STOPPED.store(true, Ordering::SeqCst);
    // As for a thread of its own, the interpreter must wait for a function of the user's however long that takes.
    while count_threads(0) > 0 {
        std::thread::sleep(Duration::from_millis(1));
    }
    let mut running = std::mem::take(&mut *lock(&RUNNING));
    running.retain(|join| join.process == std::process::id());
    for rows in running.iter().filter_map(|join| join.rows.upgrade()) {
        drop(lock(&rows).take());
    }
    let start = Instant::now();
    while running.iter().any(|join| join.token.strong_count() > 0) && start.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(1));
    }
}
