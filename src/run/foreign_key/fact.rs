//! The fact table, from which rows are drawn by their numbers.

use std::sync::Arc;

use renum::Workers;

use crate::run::files::Rereader;
use crate::run::read::LoadedScan;
use crate::run::resources::RunResult;
use crate::spec::{FileColumn, Files, ROW_BITS};

pub(crate) enum FactTable<'a> {
    Loaded(&'a LoadedScan),
    /// Parquet files, of which only the footers have been read.
    Unread {
        files: &'a Arc<Files>,
        columns: &'a [FileColumn],
        rereader: &'a Rereader<'a>,
    },
}

impl FactTable<'_> {
    /// The number of rows. In files, that includes the rows that the input's filter drops.
    pub(crate) fn rows(&self) -> usize {
        match self {
            Self::Loaded(scan) => scan.chunking.rows() as usize,
            Self::Unread { files, .. } => files.rows,
        }
    }

    /// The rows with these `numbers`, which ascend.
    pub(super) fn take(&self, numbers: &[usize], workers: &Workers) -> RunResult<Arc<LoadedScan>> {
        match self {
            Self::Loaded(scan) => {
                scan.subset(&numbers.iter().map(|&row| row as u32).collect::<Vec<_>>(), workers)
            }
            Self::Unread { files, columns, rereader } => {
                rereader.probe(files, columns, &addresses(files, numbers))
            }
        }
    }
}

fn addresses(files: &Files, numbers: &[usize]) -> Vec<u64> {
    let (mut part, mut rows_before) = (0, 0);
    let address = |&number: &usize| {
        while number as u64 >= rows_before + files.parts[part].row_groups.rows() {
            rows_before += files.parts[part].row_groups.rows();
            part += 1;
        }
        ((part as u64) << ROW_BITS) + number as u64 - rows_before
    };
    numbers.iter().map(address).collect()
}
