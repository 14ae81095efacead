//! The late columns of one table: fetched for each round, or loaded whole.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::cast::as_uint64_array;
use renum::{Buffer, Lease, Workers};

use super::scatter::{Need, Scatter};
use crate::costs::time::{FETCH_WHOLE_BYTES, FETCH_WHOLE_RATIO};
use crate::run::files::Rereader;
use crate::run::read::{AddressedRows, LoadedScan};
use crate::run::resources::{
    FetchMetrics, PoolBudget, RunResult, SpillStore, StoredBatch, unless_out_of_memory,
};
use crate::spec::{Fetch, Fetched, FileColumn, Files};

pub(super) struct FetchSource<'a> {
    files: &'a Arc<Files>,
    /// The input's columns that are fetched, ascending.
    pub columns: Vec<usize>,
    /// The columns of the drawn rows that have its addresses. A self-join has several.
    pub addresses: Vec<usize>,
    /// The bytes of a row: a guess, until some have been fetched.
    width: usize,
    /// The rows that all rounds have asked for, with their repeats.
    asked: usize,
    /// The most memory that it may be loaded into.
    room: usize,
    whole: Option<Arc<AddressedRows>>,
}

impl<'a> FetchSource<'a> {
    pub(super) fn new(fetch: &'a Fetch, number: usize, room: usize) -> Self {
        let (mut columns, mut addresses) = (BTreeSet::new(), BTreeSet::new());
        for fetched in &fetch.columns {
            if let Fetched::Late { source, column, addresses: address_column } = *fetched
                && source == number
            {
                columns.insert(column);
                addresses.insert(address_column);
            }
        }
        let (columns, addresses) = (Vec::from_iter(columns), Vec::from_iter(addresses));
        let files = &fetch.sources[number];
        let width = files.bytes_of(columns.iter().copied()) / files.rows.max(1);
        Self { files, columns, addresses, width, asked: 0, room, whole: None }
    }

    fn bytes(&self) -> usize {
        self.files.bytes_of(self.columns.iter().copied())
    }

    /// The memory that its columns take for each drawn row.
    pub(super) fn row_bytes(&self) -> usize {
        self.addresses.len() * (self.width + size_of::<u64>())
    }

    pub(super) fn measure(&mut self, fetched: &AddressedRows) {
        self.width = fetched.scan.row_bytes();
    }

    /// The memory for each drawn row while the pass is made, however wide the rows are.
    pub(super) fn address_bytes(&self) -> usize {
        self.addresses.len() * 2 * size_of::<Need>()
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.whole.is_some()
    }

    fn file_columns(&self) -> Vec<FileColumn> {
        self.columns.iter().copied().map(FileColumn::Input).collect()
    }

    /// Loads the source whole if that pays, before a round of so many `rows` with at most so many `to_come`.
    pub(super) fn consider_loading(
        &mut self,
        rows: usize,
        to_come: usize,
        rereader: &Rereader<'_>,
        metrics: &FetchMetrics,
    ) -> RunResult<()> {
        self.asked += rows * self.addresses.len();
        let most_asked = self.asked.saturating_add(to_come.saturating_mul(self.addresses.len()));
        let is_in_demand =
            self.asked >= self.files.rows / FETCH_WHOLE_RATIO && most_asked >= self.files.rows / 2;
        let pays = to_come > 0 && (is_in_demand || self.bytes() <= FETCH_WHOLE_BYTES);
        if !pays || self.bytes() >= self.room {
            return Ok(());
        }
        metrics.rows_wanted.add(self.files.rows);
        self.whole = unless_out_of_memory(rereader.reload(self.files, &self.file_columns()))?.map(Arc::new);
        metrics.inputs_loaded.add(usize::from(self.is_loaded()));
        // It gets one try.
        self.room = 0;
        Ok(())
    }

    /// Gives up its rows, and tells whether it had any.
    pub(super) fn unload(&mut self) -> bool {
        self.whole.take().is_some()
    }

    /// At least the rows that the `drawn` ones refer to.
    pub(super) fn rows_for(
        &self,
        drawn: &[RecordBatch],
        rereader: &Rereader<'_>,
        metrics: &FetchMetrics,
        workers: &Workers,
    ) -> RunResult<Arc<AddressedRows>> {
        if let Some(whole) = &self.whole {
            return Ok(Arc::clone(whole));
        }
        let (addresses, _lease) = distinct_addresses(&self.needs(&[drawn], workers)?, workers)?;
        let columns = self.file_columns();
        if let Some(prefetched) = rereader.prefetched
            && let Some(kept) = prefetched.take(self.files, &columns, &addresses, workers)?
        {
            return Ok(Arc::new(kept));
        }
        metrics.rows_wanted.add(addresses.len());
        Ok(Arc::new(rereader.fetch(self.files, &columns, &addresses)?))
    }

    /// Makes one pass for all `slices` of the drawn rows, and gives the rows of each as pieces in `store`.
    /// They have one more column, of addresses. There are none if it is loaded.
    pub(super) fn scatter(
        &self,
        slices: &[&[RecordBatch]],
        store: &Arc<SpillStore>,
        rereader: &Rereader<'_>,
        metrics: &FetchMetrics,
        workers: &Workers,
    ) -> RunResult<Vec<Vec<StoredBatch>>> {
        let mut pieces: Vec<Vec<StoredBatch>> = slices.iter().map(|_| Vec::new()).collect();
        if self.is_loaded() {
            return Ok(pieces);
        }
        let needs = Arc::new(self.needs(slices, workers)?);
        let (addresses, _lease) = distinct_addresses(&needs, workers)?;
        metrics.rows_wanted.add(addresses.len());
        let sink = || Scatter::new(&needs, slices.len(), store);
        for lane in rereader.fetch_into(self.files, &self.file_columns(), &addresses, sink)? {
            pieces.iter_mut().zip(lane).for_each(|(all, of_lane)| all.extend(of_lane));
        }
        Ok(pieces)
    }

    /// The rows for a slice, from the `pieces` that [`Self::scatter`] gave for it.
    pub(super) fn rows_from(
        &self,
        pieces: &[StoredBatch],
        store: &SpillStore,
        budget: &Arc<PoolBudget>,
        workers: &Workers,
    ) -> RunResult<Arc<AddressedRows>> {
        if let Some(whole) = &self.whole {
            return Ok(Arc::clone(whole));
        }
        let scan = LoadedScan::from_pieces(pieces, |piece| store.get(piece), budget, workers)?;
        Ok(Arc::new(AddressedRows::new(scan, self.columns.len(), budget)?))
    }

    /// The addresses that each of `slices` refers to, ascending.
    fn needs(&self, slices: &[&[RecordBatch]], workers: &Workers) -> RunResult<Buffer<Need>> {
        let rows: usize = slices.iter().copied().flatten().map(RecordBatch::num_rows).sum();
        let lease = workers.lease(rows * self.addresses.len() * size_of::<Need>())?;
        let mut needs = Vec::with_capacity(rows * self.addresses.len());
        for (slice, batch) in
            (0..).zip(slices).flat_map(|(slice, batches)| batches.iter().map(move |batch| (slice, batch)))
        {
            for &column in &self.addresses {
                needs.extend(
                    as_uint64_array(batch.column(column))?.iter().flatten().map(|address| (address, slice)),
                );
            }
        }
        workers.sort_by(&mut needs, Ord::cmp)?;
        Ok(Buffer::new(needs, lease))
    }
}

/// Each address of `needs`, once. The lease also covers the copy that a pass makes.
fn distinct_addresses(needs: &[Need], workers: &Workers) -> RunResult<(Vec<u64>, Lease)> {
    let lease = workers.lease(2 * needs.len() * size_of::<u64>())?;
    Ok((needs.chunk_by(|a, b| a.0 == b.0).map(|equal| equal[0].0).collect(), lease))
}
