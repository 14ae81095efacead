//! What a session keeps from one statement to the next.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::catalog::Session;

use super::format::TextFiles;

/// What a session has learnt of its files, and has said about them.
#[derive(Debug, Default)]
pub(super) struct Memory {
    pub text_files: Arc<TextFiles>,
    notes: Mutex<HashSet<String>>,
}

impl Memory {
    pub(super) fn of(session: &dyn Session) -> Arc<Self> {
        session.config().get_extension().unwrap_or_default()
    }

    /// Says something once in a session. It goes to standard error, so that results stay clean.
    pub(super) fn note(&self, note: String) {
        let mut notes = self.notes.lock().unwrap_or_else(PoisonError::into_inner);
        if !notes.contains(&note) {
            eprintln!("{note}");
            notes.insert(note);
        }
    }
}
