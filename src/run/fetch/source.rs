//! The late columns of one table: fetched for each round, or loaded whole.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::cast::as_uint64_array;
use renum::Workers;

use crate::run::files::Rereader;
use crate::run::read::AddressedRows;
use crate::run::resources::{FetchMetrics, Outcome};
use crate::spec::{Fetch, Fetched, FileColumn, Files};

/// Columns that take no more than this are loaded whole if they will be needed again.
const SMALL_BYTES: usize = 64 << 20;
/// Larger ones are loaded once the reader has asked for one row in this many, and may go on to half of them.
const APPETITE: usize = 64;

pub(super) struct Source<'a> {
    files: &'a Arc<Files>,
    /// The input's columns that are fetched, ascending.
    pub columns: Vec<usize>,
    /// The columns of the drawn rows that have its addresses. A self-join has several.
    pub addresses: Vec<usize>,
    /// The rows that all rounds have asked for, with their repeats.
    asked: usize,
    /// The most memory that it may be loaded into.
    room: usize,
    whole: Option<Arc<AddressedRows>>,
}

impl<'a> Source<'a> {
    pub(super) fn new(fetch: &'a Fetch, number: usize, room: usize) -> Self {
        let (mut columns, mut addresses) = (BTreeSet::new(), BTreeSet::new());
        for fetched in &fetch.columns {
            if let Fetched::Late { source, column, addresses: own } = *fetched
                && source == number
            {
                columns.insert(column);
                addresses.insert(own);
            }
        }
        let (columns, addresses) = (Vec::from_iter(columns), Vec::from_iter(addresses));
        Self { files: &fetch.sources[number], columns, addresses, asked: 0, room, whole: None }
    }

    fn bytes(&self) -> usize {
        self.files.bytes_of(self.columns.iter().copied())
    }

    /// A guess at the memory that it needs for each drawn row.
    pub(super) fn row_bytes(&self) -> usize {
        self.addresses.len() * (self.bytes() / self.files.rows.max(1) + 3 * size_of::<u64>())
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.whole.is_some()
    }

    fn file_columns(&self) -> Vec<FileColumn> {
        self.columns.iter().copied().map(FileColumn::Own).collect()
    }

    /// Loads it whole if that pays, before a round of so many `rows` with at most so many `to_come`.
    pub(super) fn consider_loading(
        &mut self,
        rows: usize,
        to_come: usize,
        rereader: &Rereader<'_>,
        metrics: &FetchMetrics,
    ) -> Outcome<()> {
        self.asked += rows * self.addresses.len();
        let most_asked = self.asked.saturating_add(to_come.saturating_mul(self.addresses.len()));
        let is_in_demand = self.asked >= self.files.rows / APPETITE && most_asked >= self.files.rows / 2;
        let pays = to_come > 0 && (is_in_demand || self.bytes() <= SMALL_BYTES);
        if self.is_loaded() || !pays || self.bytes() > self.room {
            return Ok(());
        }
        metrics.rows_wanted.add(self.files.rows);
        match rereader.reload(self.files, &self.file_columns()) {
            Ok(whole) => {
                self.whole = Some(Arc::new(whole));
                metrics.inputs_loaded.add(1);
            }
            Err(stop) if stop.is_lack_of_memory() => self.room = 0,
            Err(stop) => return Err(stop),
        }
        Ok(())
    }

    /// Gives up its rows for good, and tells whether it had any.
    pub(super) fn unload(&mut self) -> bool {
        self.room = 0;
        self.whole.take().is_some()
    }

    /// At least the rows that the `drawn` ones refer to.
    pub(super) fn rows_for(
        &self,
        drawn: &[RecordBatch],
        rereader: &Rereader<'_>,
        metrics: &FetchMetrics,
        workers: &Workers,
    ) -> Outcome<Arc<AddressedRows>> {
        if let Some(whole) = &self.whole {
            return Ok(Arc::clone(whole));
        }
        let len = self.addresses.len() * drawn.iter().map(RecordBatch::num_rows).sum::<usize>();
        // The pass copies them.
        let _lease = workers.lease(2 * len * size_of::<u64>())?;
        let mut addresses = Vec::with_capacity(len);
        for batch in drawn {
            for &column in &self.addresses {
                addresses.extend_from_slice(as_uint64_array(batch.column(column))?.values());
            }
        }
        workers.sort_by(&mut addresses, Ord::cmp)?;
        addresses.dedup();
        metrics.rows_wanted.add(addresses.len());
        Ok(Arc::new(rereader.fetch(self.files, &self.file_columns(), &addresses)?))
    }
}
