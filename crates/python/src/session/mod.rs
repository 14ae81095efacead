//! A session of the package's own, which is that of the shell. Python's part of it is `_session.py`.

mod call;
mod exchange;
mod rows;
mod tables;
mod types;
mod wait;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use pyo3::prelude::*;

use call::{Call, Value};
pub(crate) use rows::Rows;
use tables::ParquetFiles;
use wait::{exception, finish};

use crate::runtime::environment;

/// Each method that works calls `tick` about 50 times a second, and releases the GIL in between.
#[pyclass(frozen)]
pub(crate) struct Session(SessionContext);

#[pymethods]
impl Session {
    /// Only a session whose tables never change in place may keep indexes.
    #[new]
    fn new(memory_limit: Option<&str>, keeps_indexes: bool) -> PyResult<Self> {
        Self::open(memory_limit, keeps_indexes).map_err(exception)
    }

    /// Adds the rows of an Arrow table under each of `names`.
    fn add_rows(&self, names: Vec<String>, rows: &Bound<'_, PyAny>) -> PyResult<()> {
        let (schema, batches) = exchange::import(rows)?;
        self.add(names, &tables::in_memory(schema, &batches, &self.0.copied_config()).map_err(exception)?)
    }

    /// Adds what `path` names in `FROM`, under each of `names`.
    fn add_path(&self, names: Vec<String>, path: String, tick: &Bound<'_, PyAny>) -> PyResult<()> {
        let context = self.0.clone();
        self.add(
            names,
            &finish(tick, async move { context.table_provider(TableReference::bare(path)).await })?,
        )
    }

    /// Adds the Parquet `files` under each of `names`.
    fn add_parquet(&self, names: Vec<String>, files: ParquetFiles, tick: &Bound<'_, PyAny>) -> PyResult<()> {
        self.add(names, &finish(tick, files.table(self.0.state()))?)
    }

    fn sql(&self, statement: String, tick: &Bound<'_, PyAny>) -> PyResult<Rows> {
        let context = self.0.clone();
        finish(tick, async move { Rows::start(context.sql(&statement).await?).await })
    }

    /// The rows of a table `function` whose one input is `query`.
    fn call(
        &self,
        function: String,
        query: String,
        options: Vec<(String, Value)>,
        page: (usize, Option<usize>),
        tick: &Bound<'_, PyAny>,
    ) -> PyResult<Rows> {
        let (context, call) = (self.0.clone(), Call { function, query, options });
        finish(tick, async move { Rows::start(call.frame(&context).await?.limit(page.0, page.1)?).await })
    }
}

impl Session {
    fn open(memory_limit: Option<&str>, keeps_indexes: bool) -> Result<Self> {
        let mut config = SessionConfig::new().with_information_schema(true);
        // A folder stands for all files below it.
        config.options_mut().execution.listing_table_ignore_subdirectory = false;
        let state =
            SessionStateBuilder::new().with_config(config).with_runtime_env(environment(memory_limit)?);
        let context = random_join_host::open(state)?;
        if !keeps_indexes {
            context.state_ref().write().config_mut().options_mut().set("random_join.cache_size", "0")?;
        }
        Ok(Self(context))
    }

    fn add(&self, names: Vec<String>, table: &Arc<dyn TableProvider>) -> PyResult<()> {
        for name in names {
            self.0.register_table(TableReference::bare(name), Arc::clone(table)).map_err(exception)?;
        }
        Ok(())
    }
}
