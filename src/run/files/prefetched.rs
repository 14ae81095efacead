//! Rows that a seeded join read to put them in order, kept for the second pass, which needs some of them.

use std::sync::{Arc, Mutex};

use renum::{Workers, lock};

use crate::run::read::AddressedRows;
use crate::run::resources::RunResult;
use crate::spec::{FileColumn, Files};

/// Each execution of the second pass makes one, and hands it to the join below it.
#[derive(Debug, Default)]
pub(crate) struct PrefetchedRows(Mutex<Vec<Kept>>);

#[derive(Debug)]
struct Kept {
    files: Arc<Files>,
    columns: Vec<FileColumn>,
    rows: Arc<AddressedRows>,
}

impl PrefetchedRows {
    pub(crate) fn keep(&self, files: &Arc<Files>, columns: Vec<FileColumn>, rows: &Arc<AddressedRows>) {
        lock(&self.0).push(Kept { files: Arc::clone(files), columns, rows: Arc::clone(rows) });
    }

    /// Lets go of all that was kept of `files`, and gives its `columns` if it has all `addresses`.
    pub(crate) fn take(
        &self,
        files: &Arc<Files>,
        columns: &[FileColumn],
        addresses: &[u64],
        workers: &Workers,
    ) -> RunResult<Option<AddressedRows>> {
        let of_files: Vec<Kept> =
            lock(&self.0).extract_if(.., |kept| Arc::ptr_eq(&kept.files, files)).collect();
        for kept in of_files {
            let places = columns.iter().map(|column| kept.columns.iter().position(|other| other == column));
            if let Some(places) = places.collect::<Option<Vec<_>>>()
                && kept.rows.rows_at(addresses).is_ok()
            {
                return kept.rows.select(&places, workers).map(Some);
            }
        }
        Ok(None)
    }
}
