//! A session of the package's own, which is that of the shell. Python's part of it is `_session.py`.

mod call;
mod catalog;
mod exchange;
mod origins;
mod rows;
mod store;
mod tables;
mod types;
mod wait;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::listing::ListingTable;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::prelude::{SessionConfig, SessionContext};
use pyo3::prelude::*;

use call::Call;
use catalog::{Files, Tables};
use origins::origins;
pub(crate) use rows::Rows;
use store::{STORE_URL, TableFiles};
use tables::ParquetFiles;
use wait::{exception, finish};

use crate::runtime::environment;

/// Each method that works calls `tick` about 50 times a second, and releases the GIL in between.
#[pyclass(frozen)]
pub(crate) struct Session {
    context: SessionContext,
    tables: Arc<Tables>,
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
        self.add(names, &table, None)
    }

    /// Adds what `path` names in `FROM`, under each of `names`.
    fn add_path(&self, names: Vec<String>, path: String, tick: &Bound<'_, PyAny>) -> PyResult<()> {
        let context = self.context.clone();
        let (table, files) = finish(tick, async move {
            let table = context.table_provider(TableReference::bare(path)).await?;
            let Some(listing) = table.downcast_ref::<ListingTable>() else {
                return Ok((table, None));
            };
            let listing = Arc::new(tables::in_own_store(listing)?);
            Ok((Arc::clone(&listing) as _, Some(Files::of(listing, &context).await?)))
        })?;
        self.add(names, &table, files.as_ref())
    }

    /// Adds the Parquet `files` under each of `names`.
    fn add_parquet(&self, names: Vec<String>, files: ParquetFiles, tick: &Bound<'_, PyAny>) -> PyResult<()> {
        let context = self.context.clone();
        let (table, files) = finish(tick, async move {
            let listing = Arc::new(files.listing(&context.state()).await?);
            Ok((files.with_nulls(Arc::clone(&listing) as _)?, Files::of(listing, &context).await?))
        })?;
        self.add(names, &table, Some(&files))
    }

    /// The names that queries have read so far and that are none of its tables. Some of them are paths.
    fn other_names(&self) -> Vec<String> {
        self.tables.other_names()
    }

    fn sql(&self, statement: String, tick: &Bound<'_, PyAny>) -> PyResult<Rows> {
        let context = self.context.clone();
        finish(tick, async move {
            let frame = context.sql(&statement).await?;
            Rows::start(origins(frame.logical_plan()), frame).await
        })
    }

    /// The rows of a `call` of a table function.
    fn call(&self, call: Call, tick: &Bound<'_, PyAny>) -> PyResult<Rows> {
        let context = self.context.clone();
        finish(tick, async move { call.start(&context).await })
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
        context.register_object_store(
            ObjectStoreUrl::parse(STORE_URL)?.as_ref(),
            Arc::new(TableFiles::default()),
        );
        if !keeps_indexes {
            context.state_ref().write().config_mut().options_mut().set("random_join.cache_size", "0")?;
        }
        let (tables, names) = (Arc::<Tables>::default(), context.copied_config().options().catalog.clone());
        let catalog = context.catalog(&names.default_catalog);
        catalog
            .map(|own| own.register_schema(&names.default_schema, Arc::clone(&tables) as _))
            .transpose()?;
        Ok(Self { context, tables })
    }

    fn add(
        &self,
        names: Vec<String>,
        table: &Arc<dyn TableProvider>,
        files: Option<&Arc<Files>>,
    ) -> PyResult<()> {
        for name in names {
            self.context
                .register_table(TableReference::bare(&*name), Arc::clone(table))
                .map_err(exception)?;
            if let Some(files) = files {
                self.tables.watch(name, Arc::clone(files));
            }
        }
        Ok(())
    }
}
