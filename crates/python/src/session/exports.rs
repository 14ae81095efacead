//! The class through which Python uses a session.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::datasource::{MemTable, ViewTable};
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, SetVariable, Statement as PlannedStatement};
use datafusion::prelude::{SessionConfig, SessionContext};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyString;
use random_join_cli::{add_store, find_stores, with_its_stores};
use random_join_host::{allow_many_spill_files, open_path};

use super::call::Call;
use super::catalog::{Entry, Source, Tables, with_lookups};
use super::function::PythonFunction;
use super::origins::origins;
use super::rows::Rows;
use super::statement::Statement;
use super::wait::{exception, finish};
use super::warnings::Announcements;
use super::{exchange, tables};
use crate::runtime::environment;

/// The tables and views that a session had at one time.
#[pyclass(frozen)]
struct Backup(Vec<Entry>);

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

    /// Adds the rows of an Arrow table under each of `names`, in the place of any table that has one of those.
    fn add_rows(&self, names: Vec<String>, rows: &Bound<'_, PyAny>) -> PyResult<()> {
        let (schema, batches) = exchange::import(rows)?;
        let table = tables::in_memory(schema, &batches, &self.context.copied_config()).map_err(exception)?;
        self.add(names, &table, None);
        Ok(())
    }

    /// Does the same for the file, folder, pattern or URL that `source` is as a string.
    fn add_path(
        &self,
        names: Vec<String>,
        source: Bound<'_, PyAny>,
        tick: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        let (context, path): (_, String) = (self.context.clone(), source.str()?.extract()?);
        let is_url = source.is_instance_of::<PyString>();
        let table = finish(tick, &self.announcements, async move {
            if is_url {
                add_store(&context, &path).await?;
            }
            open_path(&path, &context.state()).await
        })?;
        self.add(names, &table, Some(&Arc::new(source.unbind())));
        Ok(())
    }

    /// Adds or replaces a scalar function under each of `names`. The planner knows built-in ones by name, so those stay.
    fn add_function(&self, names: Vec<String>, function: &Bound<'_, PyAny>) -> PyResult<()> {
        let state = self.context.state();
        let is_built_in = |name: &&String| match state.scalar_functions().get(*name) {
            Some(known) => known.inner().downcast_ref::<PythonFunction>().is_none(),
            None => {
                state.aggregate_functions().contains_key(*name)
                    || state.window_functions().contains_key(*name)
            }
        };
        if let Some(name) = names.iter().find(is_built_in) {
            return Err(PyValueError::new_err(format!("{name} is a built-in function; choose another name")));
        }
        for name in names {
            self.context.register_udf(PythonFunction::named(name, function)?);
        }
        Ok(())
    }

    /// Each table and view, oldest first: its name, a number that its other names have too, and its rows or its source.
    fn contents(&self, py: Python<'_>) -> PyResult<Vec<(String, usize, Py<PyAny>)>> {
        let mut contents = Vec::new();
        for Entry { name, table, source, .. } in self.tables.entries() {
            let content = match (table.downcast_ref::<MemTable>(), source) {
                (Some(table), _) => {
                    Py::new(py, py.detach(|| tables::rows_of(table)).map_err(exception)?)?.into_any()
                }
                (None, Some(source)) => source.clone_ref(py),
                // The query of a call is a view while that is planned.
                (None, None) => continue,
            };
            contents.push((name, Arc::as_ptr(&table).addr(), content));
        }
        Ok(contents)
    }

    /// The name and the statement of each view, and the names that it reads.
    fn views(&self, py: Python<'_>) -> Vec<(String, Py<PyAny>, BTreeSet<String>)> {
        let views = self.tables.entries().into_iter().filter(|entry| entry.table.is::<ViewTable>());
        views.filter_map(|view| Some((view.name, Py::clone_ref(&*view.source?, py), view.reads))).collect()
    }

    fn names(&self) -> Vec<String> {
        self.tables.table_names()
    }

    fn backup(&self) -> Backup {
        Backup(self.tables.entries())
    }

    fn restore(&self, backup: &Backup) {
        self.tables.restore(backup.0.clone());
    }

    /// The settings that have a value.
    fn settings(&self) -> Vec<(String, String)> {
        let entries = self.context.copied_config().options().entries();
        entries.into_iter().filter_map(|entry| Some((entry.key, entry.value?))).collect()
    }

    fn configure(&self, variable: String, value: String, tick: &Bound<'_, PyAny>) -> PyResult<()> {
        let context = self.context.clone();
        let plan = LogicalPlan::Statement(PlannedStatement::SetVariable(SetVariable { variable, value }));
        finish(tick, &self.announcements, async move { context.execute_logical_plan(plan).await.map(drop) })
    }

    /// The names that queries have read so far and that are none of its tables. Some of them are paths.
    fn other_names(&self) -> Vec<String> {
        self.tables.other_names()
    }

    /// Runs a statement. If it `renews` a view, it takes the place of that one, which it cannot read.
    fn sql(
        &self,
        source: Bound<'_, PyAny>,
        renews: Option<String>,
        tick: &Bound<'_, PyAny>,
    ) -> PyResult<Rows> {
        let (statement, source): (Statement, _) = (source.extract()?, Arc::new(source.unbind()));
        let (context, tables) = (self.context.clone(), Arc::clone(&self.tables));
        finish(tick, &self.announcements, async move {
            let (mut state, replaces) = (context.state(), renews.is_some());
            let (plan, reads) = with_lookups(renews, statement.plan(&mut state)).await;
            let mut plan = plan?;
            let made = match &mut plan {
                LogicalPlan::Ddl(DdlStatement::CreateView(view)) => {
                    view.or_replace |= replaces;
                    if statement.parameters.is_some() {
                        view.definition = Some(statement.text.clone());
                    }
                    Some(view.name.table().to_owned())
                }
                LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) => {
                    Some(table.name.table().to_owned())
                }
                _ => None,
            };
            let frame =
                context.execute_logical_plan(with_its_stores(&context, &statement.text, plan)?).await?;
            if let Some(name) = made {
                tables.note_source(&name, source, reads);
            }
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
        find_stores(&context);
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

    fn add(&self, names: Vec<String>, table: &Arc<dyn TableProvider>, source: Option<&Source>) {
        for name in names {
            self.tables.put(Entry::new(name, Arc::clone(table), source.cloned()));
        }
    }
}
