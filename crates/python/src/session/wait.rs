//! Waits for the runtime without the GIL, and turns its errors into exceptions.

use std::fmt;
use std::pin::pin;
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;
use datafusion::error::{DataFusionError, Result};
use datafusion::object_store;
use pyo3::exceptions::{PyFileNotFoundError, PyMemoryError, PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

use super::warnings::Announcements;
use crate::runtime::runtime;

/// The time between two looks at Ctrl-C.
const TICK: Duration = Duration::from_millis(20);

/// What the function with a name has raised. Unlike a `PyErr`, it is shown without the GIL.
pub(super) struct Raised(pub PyErr, pub String);

impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the function {} has raised an exception", self.1)
    }
}

impl fmt::Debug for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Raised {}

/// What a function of the user's has raised stays as it is.
#[expect(clippy::needless_pass_by_value, reason = "for `map_err`")]
pub(super) fn exception(error: DataFusionError) -> PyErr {
    if let DataFusionError::External(cause) = error.find_root()
        && let Some(Raised(raised, ..)) = cause.downcast_ref()
    {
        return Python::attach(|py| raised.clone_ref(py));
    }
    let message = error.strip_backtrace();
    match error.find_root() {
        DataFusionError::ResourcesExhausted(_) => PyMemoryError::new_err(message),
        DataFusionError::ObjectStore(cause) if matches!(**cause, object_store::Error::NotFound { .. }) => {
            PyFileNotFoundError::new_err(message)
        }
        DataFusionError::IoError(_) | DataFusionError::ObjectStore(_) => PyOSError::new_err(message),
        DataFusionError::Internal(_) | DataFusionError::ExecutionJoin(_) => PyRuntimeError::new_err(message),
        _ => PyValueError::new_err(message),
    }
}

/// Starts `work` on the runtime. Dropping the task stops it.
pub(super) fn spawn<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<SpawnedTask<T>> {
    let runtime = runtime()?;
    let _within = runtime.enter();
    Ok(SpawnedTask::spawn(work))
}

/// Runs `work` on the runtime. An exception from a signal or from `tick` stops it.
pub(super) fn finish<T: Send + 'static>(
    tick: &Bound<'_, PyAny>,
    announcements: &Announcements,
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> PyResult<T> {
    let ended = wait(tick, announcements, spawn(work).map_err(exception)?.join())?;
    ended.map_err(|panic| DataFusionError::ExecutionJoin(Box::new(panic))).flatten().map_err(exception)
}

/// Waits for an `event`, which must take no work.
pub(super) fn wait<T: Send>(
    tick: &Bound<'_, PyAny>,
    announcements: &Announcements,
    event: impl Future<Output = T> + Send,
) -> PyResult<T> {
    let (runtime, mut event) = (runtime().map_err(exception)?, pin!(event));
    loop {
        let waited =
            tick.py().detach(|| runtime.block_on(async { tokio::time::timeout(TICK, &mut event).await }));
        announcements.warn(tick.py())?;
        if let Ok(outcome) = waited {
            return Ok(outcome);
        }
        tick.py().check_signals()?;
        tick.call0()?;
    }
}
