//! The class through which Python uses a session.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use pyo3::prelude::*;
use random_join_host::{allow_many_spill_files, open_path, plan_sql};

use super::call::Call;
use super::catalog::Tables;
use super::origins::origins;
use super::rows::Rows;
use super::wait::{exception, finish};
use super::warnings::Announcements;
use super::{exchange, tables};
use crate::runtime::environment;

/// Each method that works calls `tick` about 50 times a second, and releases the GIL in between.
#[pyclass(frozen)]
pub(crate) struct Session {
    context: SessionContext,
    tables: Arc<Tables>,
    announcements: Announcements,
}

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
        let table = tables::in_memory(schema, &batches, &self.context.copied_config()).map_err(exception)?;
        self.add(names, &table)
    }

    /// Adds the file, folder or pattern at `path`, under each of `names`.
    fn add_path(&self, names: Vec<String>, path: String, tick: &Bound<'_, PyAny>) -> PyResult<()> {
        let state = self.context.state();
        self.add(names, &finish(tick, &self.announcements, async move { open_path(&path, &state).await })?)
    }

    /// The names that queries have read so far and that are none of its tables. Some of them are paths.
    fn other_names(&self) -> Vec<String> {
        self.tables.other_names()
    }

    fn sql(&self, statement: String, tick: &Bound<'_, PyAny>) -> PyResult<Rows> {
        let context = self.context.clone();
        finish(tick, &self.announcements, async move {
            let frame = context.execute_logical_plan(plan_sql(&context.state(), &statement).await?).await?;
            Rows::start(origins(frame.logical_plan()), frame).await
        })
    }

    /// The rows of a `call` of a table function.
    fn call(&self, call: Call, tick: &Bound<'_, PyAny>) -> PyResult<Rows> {
        let context = self.context.clone();
        finish(tick, &self.announcements, async move { call.start(&context).await })
    }
}

impl Session {
    fn open(memory_limit: Option<&str>, keeps_indexes: bool) -> Result<Self> {
        let announcements = Announcements::default();
        let mut config = SessionConfig::new()
            .with_information_schema(true)
            .with_extension(Arc::new(announcements.announcer()));
        config.set_extension(Arc::new(announcements.clone()));
        // A folder stands for all files below it.
        config.options_mut().execution.listing_table_ignore_subdirectory = false;
        let state =
            SessionStateBuilder::new().with_config(config).with_runtime_env(environment(memory_limit)?);
        let context = random_join_host::open(state)?;
        if memory_limit.is_some() {
            allow_many_spill_files();
        }
        if !keeps_indexes {
            context.state_ref().write().config_mut().options_mut().set("random_join.cache_size", "0")?;
        }
        let (tables, names) = (Arc::<Tables>::default(), context.copied_config().options().catalog.clone());
        let catalog = context.catalog(&names.default_catalog);
        catalog
            .map(|catalog| catalog.register_schema(&names.default_schema, Arc::clone(&tables) as _))
            .transpose()?;
        Ok(Self { context, tables, announcements })
    }

    fn add(&self, names: Vec<String>, table: &Arc<dyn TableProvider>) -> PyResult<()> {
        for name in names {
            self.context.register_table(TableReference::bare(name), Arc::clone(table)).map_err(exception)?;
        }
        Ok(())
    }
}
