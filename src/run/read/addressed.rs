//! Rows that were read from files, found by their addresses.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use renum::Workers;

use super::loaded::{LoadedScan, Values};
use super::packed::{Packed, Packer};
use crate::run::resources::{Outcome, PoolBudget};

pub(crate) struct AddressedRows {
    pub scan: Arc<LoadedScan>,
    addresses: Arc<Packed>,
    /// The first address of each batch and its number, ascending.
    batches: Vec<(u64, usize)>,
}

impl AddressedRows {
    /// The addresses in the `column` of `scan` must ascend in each batch, and no two batches may overlap.
    pub(crate) fn new(scan: Arc<LoadedScan>, column: usize, budget: &Arc<PoolBudget>) -> Outcome<Self> {
        let addresses = match scan.values(column) {
            Values::Packed(addresses) => addresses,
            Values::Arrays(arrays) => {
                let mut packer = Packer::new(&DataType::UInt64, budget.empty_lease());
                arrays.iter().try_for_each(|array| packer.add(array))?;
                Arc::new(packer.finish()?)
            }
        };
        let mut batches: Vec<_> = addresses.frames.iter().map(|frame| frame.low() as u64).zip(0..).collect();
        batches.sort_unstable();
        Ok(Self { scan, addresses, batches })
    }

    /// The same rows, with only some `columns`.
    pub(crate) fn select(&self, columns: &[usize], workers: &Workers) -> Outcome<Self> {
        let scan = self.scan.map(|batch| Ok(batch.project(columns)?), workers)?;
        Ok(Self { scan, addresses: Arc::clone(&self.addresses), batches: self.batches.clone() })
    }

    /// The number of the row at each of `addresses`.
    pub(crate) fn rows_at(&self, addresses: &[u64]) -> Result<Vec<u32>> {
        let missing = |address| internal_datafusion_err!("the row at address {address} was not fetched");
        addresses.iter().map(|&address| self.row_at(address).ok_or_else(|| missing(address))).collect()
    }

    #[inline]
    fn row_at(&self, address: u64) -> Option<u32> {
        let place = self.batches.partition_point(|&(first, _)| first <= address).checked_sub(1)?;
        let batch = self.batches[place].1;
        let row = self.addresses.frames[batch].find(address.into())?;
        Some(self.scan.chunking.rows_of(batch).start + row as u32)
    }
}
