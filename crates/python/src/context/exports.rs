//! The classes and functions through which Python adds the library to a context.

use std::ffi::CStr;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::error::DataFusionError;
use datafusion::execution::TaskContext;
use datafusion_ffi::execution::FFI_TaskContextProvider;
use datafusion_ffi::physical_optimizer::FFI_PhysicalOptimizerRule;
use datafusion_ffi::proto::logical_extension_codec::FFI_LogicalExtensionCodec;
use datafusion_ffi::table_provider::FFI_TableProvider;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use super::call::Call;
use super::catalog::CatalogProbe;
use super::guest::Guest;
use super::{hidden, shuffle, statement};

#[expect(clippy::needless_pass_by_value, reason = "for `map_err`")]
fn value_error(error: DataFusionError) -> PyErr {
    PyValueError::new_err(error.strip_backtrace())
}

/// A copy of what `session` exports as `name`.
///
/// # Safety
///
/// A capsule of that name must hold a `T`. The layouts of the FFI are fixed within a major version,
/// which the package has checked before it calls this.
unsafe fn from_capsule<T: Clone>(session: &Bound<'_, PyAny>, name: &CStr) -> PyResult<T> {
    let capsule = session.call_method0(format!("__{}__", name.to_string_lossy()))?;
    let pointer = capsule.cast::<PyCapsule>()?.pointer_checked(Some(name))?;
    // SAFETY: the capsule is alive, and the caller vouches for the type.
    Ok(unsafe { pointer.cast::<T>().as_ref() }.clone())
}

/// What one call of `register` adds to a context.
///
/// It exports tables and no `FFI_TableFunction`. The host reads the private data of one of those as
/// its own, and crashes if the two sides were built by compilers that lay it out differently.
#[pyclass(frozen)]
pub(crate) struct Extension {
    guest: Arc<Guest>,
    probe: Arc<CatalogProbe>,
    codec: FFI_LogicalExtensionCodec,
    tasks: FFI_TaskContextProvider,
}

impl Extension {
    fn export(&self, table: Arc<dyn TableProvider>) -> Table {
        Table(FFI_TableProvider::new_with_ffi_codec(table, true, None, self.codec.clone()))
    }
}

#[pymethods]
impl Extension {
    #[new]
    fn new(session: &Bound<'_, PyAny>, memory_limit: Option<&str>) -> PyResult<Self> {
        let guest = Arc::new(Guest::new(memory_limit).map_err(value_error)?);
        // SAFETY: these are the types that datafusion-python puts in capsules of these names.
        let (codec, tasks) = unsafe {
            (
                from_capsule(session, c"datafusion_logical_extension_codec")?,
                from_capsule(session, c"datafusion_task_context_provider")?,
            )
        };
        Ok(Self { guest, probe: Arc::default(), codec, tasks })
    }

    /// A table that the host must plan a scan of, before the first call.
    fn probe(&self) -> Table {
        self.export(Arc::clone(&self.probe) as _)
    }

    /// The table for a call of the function `name`, whose arguments are encoded expressions.
    #[expect(clippy::needless_pass_by_value, reason = "PyO3 extracts no slice of vectors")]
    fn call(&self, name: &str, arguments: Vec<Vec<u8>>) -> PyResult<Table> {
        // The GIL stays held: the host's copy of PyO3 believes that it is, and its tables may use Python.
        let call = || {
            let (host, codec): (Arc<TaskContext>, Arc<dyn LogicalExtensionCodec>) =
                ((&self.tasks).try_into()?, (&self.codec).into());
            Call::new(&self.guest, &host, self.probe.catalogs()?, codec, name, &arguments)
        };
        Ok(self.export(Arc::new(call().inspect_err(statement::note_failure).map_err(value_error)?)))
    }

    fn __datafusion_physical_optimizer_rule__<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        let rule = FFI_PhysicalOptimizerRule::new(self.guest.order_rule().map_err(value_error)?, None);
        PyCapsule::new_with_value(py, rule, c"datafusion_physical_optimizer_rule")
    }
}

#[pyclass(frozen)]
pub(crate) struct Table(FFI_TableProvider);

#[pymethods]
impl Table {
    fn __datafusion_table_provider__<'py>(
        &self,
        session: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        PyCapsule::new_with_value(session.py(), self.0.clone(), c"datafusion_table_provider")
    }
}

/// Refuses what the host would misread in `query`, and then calls `plan`, which plans it.
#[pyfunction]
pub(crate) fn plan_checked<'py>(query: &str, plan: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    match statement::plan(statement::check(query).map_err(value_error)?, || plan.call0()) {
        (Err(_), Some(failure)) => Err(PyValueError::new_err(failure)),
        (planned, _) => planned,
    }
}

/// The queries in `statement` whose plans its own plan does not show.
#[pyfunction]
pub(crate) fn hidden_queries(statement: &str) -> Vec<String> {
    hidden::hidden_queries(statement)
}

/// The query of `statement`, a query that has the guest run that one, the statement with the second in place of the
/// first, and whether the query takes the guest's rules.
#[pyfunction]
pub(crate) fn handover(statement: &str) -> Option<(String, String, String, bool)> {
    shuffle::Handover::of(statement)
        .map(|found| (found.query, found.stand_in, found.statement, found.needs_rewrite))
}
