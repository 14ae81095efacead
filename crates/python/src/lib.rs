//! The native part of the Python package. It runs a `session` of its own, or joins a `context` of datafusion-python.
//! It also has the shell, so that one wheel holds both over one copy of DataFusion.

mod context;
mod exit;
mod runtime;
mod session;

use std::ffi::OsString;

use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: random_join_host::Allocator = random_join_host::Allocator;

/// Ends all running joins.
#[pyfunction]
fn stop_all(py: Python<'_>) {
    py.detach(exit::stop_all);
}

/// The most bytes that the machine and the process's control groups allow.
#[pyfunction]
fn machine_memory() -> Option<usize> {
    random_join_host::machine_memory()
}

/// Runs the shell with the `arguments` of a process, and returns whether it has succeeded.
#[pyfunction]
fn shell(py: Python<'_>, arguments: Vec<OsString>) -> bool {
    py.detach(|| random_join_cli::run_shell(arguments.into_iter()))
}

#[pymodule]
mod _native {
    #[pymodule_export]
    const QUERY_FUNCTION: &str = super::context::QUERY_FUNCTION;
    #[pymodule_export]
    use super::context::{Extension, handover, hidden_queries, plan_checked};
    #[pymodule_export]
    use super::session::{FullPassWarning, Rows, Session};
    #[pymodule_export]
    use super::{machine_memory, shell, stop_all};
}
