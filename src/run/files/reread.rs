//! Goes back to an input's files from a job's thread, and waits for their rows.

use std::sync::Arc;

use datafusion::execution::{SendableRecordBatchStream, TaskContext};

use super::pass::{Pass, Purpose};
use super::prefetched::PrefetchedRows;
use crate::run::read::{AddressedRows, LoadedScan, Packing, Reader, ScanPartition, ScanSizes, Sink, load};
use crate::run::resources::{FileMetrics, PoolBudget, RunResult, Threads};
use crate::spec::{FileColumn, Files};

/// Reads files again. No rows are returned before their files are known not to have changed.
pub(crate) struct Rereader<'a> {
    pub context: &'a Arc<TaskContext>,
    pub budget: &'a Arc<PoolBudget>,
    pub threads: &'a Threads,
    pub metrics: &'a FileMetrics,
    /// Set for a second pass, and for the join that it follows.
    pub prefetched: Option<&'a PrefetchedRows>,
}

impl Rereader<'_> {
    /// The `columns` of the rows at `addresses`, which ascend.
    pub(crate) fn fetch(
        &self,
        files: &Arc<Files>,
        columns: &[FileColumn],
        addresses: &[u64],
    ) -> RunResult<AddressedRows> {
        let pass = self.pass(files, Purpose::Fetch, &with_address(columns))?;
        self.addressed(pass.lanes(addresses), columns.len())
    }

    /// Reads what [`Self::fetch`] does, but each batch goes to a sink, with the addresses in its last column.
    pub(crate) fn fetch_into<S: Sink>(
        &self,
        files: &Arc<Files>,
        columns: &[FileColumn],
        addresses: &[u64],
        sink: impl Fn() -> S,
    ) -> RunResult<Vec<S::Output>> {
        let lanes = self.pass(files, Purpose::Fetch, &with_address(columns))?.lanes(addresses);
        let outputs = self.threads.wait(self.reader().read(sources(lanes), |_| sink()))?;
        Ok(outputs.into_iter().map(|(_, output)| output).collect())
    }

    /// The `columns` of all rows.
    pub(crate) fn reload(&self, files: &Arc<Files>, columns: &[FileColumn]) -> RunResult<AddressedRows> {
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
    ) -> RunResult<Arc<LoadedScan>> {
        self.load(self.pass(files, Purpose::Probe, columns)?.lanes(addresses), Packing::default())
    }

    fn pass(&self, files: &Arc<Files>, purpose: Purpose, columns: &[FileColumn]) -> RunResult<Arc<Pass>> {
        Ok(Pass::new(files, purpose, columns, self.context, self.metrics.bytes.clone())?)
    }

    fn addressed(&self, lanes: Vec<SendableRecordBatchStream>, addresses: usize) -> RunResult<AddressedRows> {
        let scan = self.load(lanes, Packing(vec![(addresses, Arc::clone(self.budget))]))?;
        AddressedRows::new(scan, addresses, self.budget)
    }

    fn load(&self, lanes: Vec<SendableRecordBatchStream>, packing: Packing) -> RunResult<Arc<LoadedScan>> {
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

fn sources(lanes: Vec<SendableRecordBatchStream>) -> Vec<ScanPartition> {
    lanes.into_iter().map(|rows| ScanPartition { scan: 0, rows }).collect()
}

fn with_address(columns: &[FileColumn]) -> Vec<FileColumn> {
    [columns, &[FileColumn::Address]].concat()
}
