//! The native part of the Python package. It runs a `session` of its own, or joins a `context` of datafusion-python.

mod context;
mod exit;
mod runtime;
mod session;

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

#[pymodule]
mod _native {
    #[pymodule_export]
    const QUERY_FUNCTION: &str = super::context::QUERY_FUNCTION;
    #[pymodule_export]
    use super::context::{Extension, handover, hidden_queries, plan_checked};
    #[pymodule_export]
    use super::session::{FullPassWarning, Rows, Session};
    #[pymodule_export]
    use super::{machine_memory, stop_all};
}
