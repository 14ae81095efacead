//! Distributes the rows of one pass over the slices of a round that is too large for memory.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::cast::as_uint64_array;
use renum::Buffer;

use crate::run::read::Sink;
use crate::run::resources::{RunResult, SpillStore, StoredBatch};
use crate::support::batch::copy_rows;

/// An address, and a slice that needs the row there.
pub(super) type Need = (u64, u32);

/// Takes batches whose last column has their addresses, ascending.
pub(super) struct Scatter {
    /// What all slices need, by ascending address.
    needs: Arc<Buffer<Need>>,
    store: Arc<SpillStore>,
    /// The stored rows of each slice.
    pieces: Vec<Vec<StoredBatch>>,
}

impl Scatter {
    pub(super) fn new(needs: &Arc<Buffer<Need>>, slices: usize, store: &Arc<SpillStore>) -> Self {
        let pieces = (0..slices).map(|_| Vec::new()).collect();
        Self { needs: Arc::clone(needs), store: Arc::clone(store), pieces }
    }
}

impl Sink for Scatter {
    type Output = Vec<Vec<StoredBatch>>;

    fn take(&mut self, batch: RecordBatch) -> RunResult<()> {
        let addresses = as_uint64_array(batch.column(batch.num_columns() - 1))?.values();
        let first = self.needs.partition_point(|need| need.0 < addresses[0]);
        let mut needs = self.needs[first..].iter().peekable();
        let mut members = vec![Vec::new(); self.pieces.len()];
        for (row, &address) in (0..).zip(addresses) {
            while let Some(&(needed, slice)) = needs.next_if(|need| need.0 <= address) {
                let rows = &mut members[slice as usize];
                if needed == address && rows.last() != Some(&row) {
                    rows.push(row);
                }
            }
        }
        for (pieces, rows) in self.pieces.iter_mut().zip(members).filter(|(_, rows)| !rows.is_empty()) {
            pieces.push(self.store.put(copy_rows(&batch, rows)?)?);
        }
        Ok(())
    }

    fn finish(self) -> RunResult<Self::Output> {
        Ok(self.pieces)
    }
}
