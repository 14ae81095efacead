//! The rows of a running query.

use std::sync::{Arc, Mutex, PoisonError};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::{DataFusionError, Result};
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::DataFrame;
use futures::StreamExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use random_join_host::Status;
use tokio::sync::mpsc;

use super::exchange::Exported;
use super::origins::Origin;
use super::types::{converted, for_python};
use super::wait::{exception, spawn, wait};
use super::warnings::Announcements;
use crate::exit::stoppable;

/// The batches that the query may be ahead of its reader.
const AHEAD: usize = 8;

/// Dropping it stops the query, and so does an exception while it is read.
#[pyclass(frozen)]
pub(crate) struct Rows {
    schema: SchemaRef,
    /// The table and column that each of its first columns shows.
    #[pyo3(get)]
    origins: Vec<Option<Origin>>,
    status: Option<Status>,
    announcements: Arc<Announcements>,
    /// The running query. It is `None` while it is being read, and after it has been stopped.
    running: Mutex<Option<Running>>,
    process: u32,
}

/// A fork must not stop its parent's query, since a thread that it has left behind may hold the locks for that.
impl Drop for Rows {
    fn drop(&mut self) {
        if self.process != std::process::id() {
            std::mem::forget(std::mem::take(&mut self.running));
        }
    }
}

struct Running {
    batches: mpsc::Receiver<Result<RecordBatch>>,
    /// The task that runs the query, or `None` once that has ended.
    task: Option<SpawnedTask<()>>,
}

/// Each task and thread of an execution holds its configuration, and so this.
struct Token;

impl Rows {
    pub(super) async fn start(origins: Vec<Option<Origin>>, frame: DataFrame) -> Result<Self> {
        let (context, token) = (frame.task_ctx(), Arc::new(Token));
        let config = context.session_config().clone().with_extension(Arc::clone(&token));
        let announcements = config.get_extension().unwrap_or_default();
        let plan = frame.create_physical_plan().await?;
        let (schema, status) = (for_python(&plan.schema()), Status::of(&plan)?);
        let rows = execute_stream(plan, Arc::new(context.with_session_config(config)))?;
        let types = Arc::clone(&schema);
        let rows = rows.map(move |batch| converted(&batch?, &types));
        let mut rows = stoppable(rows.boxed(), Arc::downgrade(&token) as _);
        let (sender, batches) = mpsc::channel(AHEAD);
        let task = spawn(async move {
            while let Some(batch) = rows.next().await {
                let has_failed = batch.is_err();
                if sender.send(batch).await.is_err() || has_failed {
                    break;
                }
            }
        })?;
        Ok(Self {
            schema,
            origins,
            status,
            announcements,
            running: Mutex::new(Some(Running { batches, task: Some(task) })),
            process: std::process::id(),
        })
    }
}

impl Running {
    /// All batches that are ready, at least one, or `None` at the end.
    async fn next(&mut self) -> Result<Option<Vec<RecordBatch>>> {
        let mut ready = Vec::new();
        if self.batches.recv_many(&mut ready, AHEAD).await > 0 {
            return ready.into_iter().collect::<Result<_>>().map(Some);
        }
        // A panic must not pass for the end of the rows.
        if let Some(task) = self.task.take() {
            task.join().await.map_err(|panic| DataFusionError::ExecutionJoin(Box::new(panic)))?;
        }
        Ok(None)
    }
}

#[pymethods]
impl Rows {
    /// No rows, with their schema.
    fn empty(&self) -> Exported {
        Exported { schema: Arc::clone(&self.schema), batches: Vec::new() }
    }

    /// Some more rows, or `None` after the last.
    fn next(&self, tick: &Bound<'_, PyAny>) -> PyResult<Option<Exported>> {
        let slot = || self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let mut running = slot().take().ok_or_else(|| PyValueError::new_err("the query has been stopped"))?;
        let batches = wait(tick, &self.announcements, running.next())?.map_err(exception)?;
        *slot() = Some(running);
        Ok(batches.map(|batches| Exported { batches, ..self.empty() }))
    }

    /// How far its random joins have come. It is empty if there are none.
    fn status(&self) -> String {
        self.status.as_ref().map(Status::to_string).unwrap_or_default()
    }
}
