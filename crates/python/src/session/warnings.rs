//! Turns the announcements of full passes into warnings, on the thread that waits for their session.

use std::ffi::CString;
use std::sync::{Arc, Mutex};

use pyo3::create_exception;
use pyo3::exceptions::PyUserWarning;
use pyo3::prelude::*;
use random_join_host::Announcer;

use crate::exit::lock;

create_exception!(
    datafusion_random_join,
    FullPassWarning,
    PyUserWarning,
    "A query computes a huge join in full."
);

/// The announcements of one session that have not been warned of yet.
#[derive(Clone, Default)]
pub(super) struct Announcements(Arc<Mutex<Vec<String>>>);

impl Announcements {
    pub(super) fn announcer(&self) -> Announcer {
        let pending = Arc::clone(&self.0);
        Announcer(Box::new(move |message| lock(&pending).push(message)))
    }

    /// Fails if warnings are set to be errors.
    pub(super) fn warn(&self, py: Python<'_>) -> PyResult<()> {
        let pending = std::mem::take(&mut *lock(&self.0));
        for message in pending {
            PyErr::warn(
                py,
                &py.get_type::<FullPassWarning>(),
                &CString::new(message.replace('\0', " "))?,
                1,
            )?;
        }
        Ok(())
    }
}
