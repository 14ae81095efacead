//! Goes back to an input's files from a job's thread, and waits for their rows.

use std::sync::Arc;

use datafusion::execution::{SendableRecordBatchStream, TaskContext};

use super::handover::Handover;
use super::pass::{Pass, Purpose};
use crate::run::read::{AddressedRows, LoadedScan, Packing, Reader, ScanSizes, Sink, Source, load};
use crate::run::resources::{FileMetrics, Outcome, PoolBudget, Threads};
use crate::spec::{FileColumn, Files};

/// No rows are returned before their files are known not to have changed.
pub(crate) struct Rereader<'a> {
    pub context: &'a Arc<TaskContext>,
    pub budget: &'a Arc<PoolBudget>,
    pub threads: &'a Threads,
    pub metrics: &'a FileMetrics,
}

impl Rereader<'_> {
    /// It is there if a second pass follows the join, or is this.
    pub(crate) fn handover(&self) -> Option<Arc<Handover>> {
        self.context.session_config().get_extension()
    }

    /// The `columns` of the rows at `addresses`, which ascend.
    pub(crate) fn fetch(
        &self,
        files: &Arc<Files>,
        columns: &[FileColumn],
        addresses: &[u64],
    ) -> Outcome<AddressedRows> {
        let pass = self.pass(files, Purpose::Fetch, &with_address(columns))?;
        self.addressed(pass.lanes(addresses), columns.len())
    }

    /// As [`Self::fetch`], but each batch goes to a sink, with the addresses in its last column.
    pub(crate) fn fetch_into<S: Sink>(
        &self,
        files: &Arc<Files>,
        columns: &[FileColumn],
        addresses: &[u64],
        sink: impl Fn() -> S,
    ) -> Outcome<Vec<S::Output>> {
        let lanes = self.pass(files, Purpose::Fetch, &with_address(columns))?.lanes(addresses);
        let outputs = self.threads.wait(self.reader().read(sources(lanes), |_| sink()))?;
        Ok(outputs.into_iter().map(|(_, output)| output).collect())
    }

    /// The `columns` of all rows.
    pub(crate) fn reload(&self, files: &Arc<Files>, columns: &[FileColumn]) -> Outcome<AddressedRows> {
        let pass = self.pass(files, Purpose::Reload, &with_address(columns))?;
        self.addressed(
            (0..files.partitions).map(|partition| pass.partition(partition)).collect(),
            columns.len(),
        )
    }

    /// The `columns` of those rows at `addresses` that pass the input's filter.
    pub(crate) fn probe(
        &self,
        files: &Arc<Files>,
        columns: &[FileColumn],
        addresses: &[u64],
    ) -> Outcome<Arc<LoadedScan>> {
        self.load(self.pass(files, Purpose::Probe, columns)?.lanes(addresses), Packing::default())
    }

    fn pass(&self, files: &Arc<Files>, purpose: Purpose, columns: &[FileColumn]) -> Outcome<Arc<Pass>> {
        Ok(Pass::new(files, purpose, columns, self.context, self.metrics.bytes.clone())?)
    }

    fn addressed(&self, lanes: Vec<SendableRecordBatchStream>, addresses: usize) -> Outcome<AddressedRows> {
        let scan = self.load(lanes, Packing(vec![(addresses, Arc::clone(self.budget))]))?;
        AddressedRows::new(scan, addresses, self.budget)
    }

    fn load(&self, lanes: Vec<SendableRecordBatchStream>, packing: Packing) -> Outcome<Arc<LoadedScan>> {
        Ok(self.threads.wait(load(&self.reader(), sources(lanes), &[packing], self.budget))?.remove(0))
    }

    fn reader(&self) -> Reader {
        Reader {
            sizes: Arc::new(ScanSizes::new([None].into_iter())),
            rows_read: self.metrics.rows.clone(),
            counts_rows_that_do_not_fit: false,
        }
    }
}

fn sources(lanes: Vec<SendableRecordBatchStream>) -> Vec<Source> {
    lanes.into_iter().map(|rows| Source { scan: 0, rows }).collect()
}

fn with_address(columns: &[FileColumn]) -> Vec<FileColumn> {
    [columns, &[FileColumn::Address]].concat()
}
