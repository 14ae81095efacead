//! Rows that were read from files, found by their addresses.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use renum::Workers;

use super::loaded::LoadedScan;
use super::packed::{Packed, Packer};
use super::values::Values;
use crate::run::resources::{PoolBudget, RunResult};

#[derive(Debug)]
pub(crate) struct AddressedRows {
    pub scan: Arc<LoadedScan>,
    addresses: Arc<Packed>,
    /// All rows in stretches, by ascending address. Without a filter, a whole file is one.
    stretches: Vec<Stretch>,
}

/// Rows whose addresses ascend.
#[derive(Debug, Clone, Copy)]
struct Stretch {
    first_address: u64,
    first_row: u32,
    rows: u32,
    /// The batch that has their addresses, unless those follow each other.
    batch: Option<usize>,
}

impl AddressedRows {
    /// The addresses in the `column` of `scan` must ascend in each batch, and no two batches may overlap.
    pub(crate) fn new(scan: Arc<LoadedScan>, column: usize, budget: &Arc<PoolBudget>) -> RunResult<Self> {
        let addresses = match scan.values(column) {
            Values::Packed(addresses) => addresses,
            Values::Arrays(arrays) => {
                let mut packer = Packer::new(&DataType::UInt64, budget.empty_lease());
                arrays.iter().try_for_each(|array| packer.add(array))?;
                Arc::new(packer.finish()?)
            }
        };
        let mut stretches: Vec<Stretch> = Vec::new();
        for (batch, frame) in addresses.frames.iter().enumerate() {
            let (rows, first_address) = (scan.chunking.rows_of(batch), frame.low() as u64);
            let batch = Some(batch).filter(|_| !frame.is_consecutive());
            match stretches.last_mut().filter(|last| last.batch.is_none() && batch.is_none()) {
                Some(last) if last.first_address + u64::from(last.rows) == first_address => {
                    last.rows += rows.len() as u32;
                }
                _ => stretches.push(Stretch {
                    first_address,
                    first_row: rows.start,
                    rows: rows.len() as u32,
                    batch,
                }),
            }
        }
        stretches.sort_unstable_by_key(|stretch| stretch.first_address);
        Ok(Self { scan, addresses, stretches })
    }

    /// The same rows, with only some `columns`.
    pub(crate) fn select(&self, columns: &[usize], workers: &Workers) -> RunResult<Self> {
        let scan = self.scan.map(|batch| Ok(batch.project(columns)?), workers)?;
        Ok(Self { scan, addresses: Arc::clone(&self.addresses), stretches: self.stretches.clone() })
    }

    /// The number of the row at each of `addresses`.
    pub(crate) fn rows_at(&self, addresses: &[u64]) -> Result<Vec<u32>> {
        let missing = |address| internal_datafusion_err!("the row at address {address} was not fetched");
        addresses.iter().map(|&address| self.row_at(address).ok_or_else(|| missing(address))).collect()
    }

    #[inline]
    fn row_at(&self, address: u64) -> Option<u32> {
        let place =
            self.stretches.partition_point(|stretch| stretch.first_address <= address).checked_sub(1)?;
        let Stretch { first_address, first_row, rows, batch } = self.stretches[place];
        let row = match batch {
            Some(batch) => self.addresses.frames[batch].find(address.into())? as u32,
            None => u32::try_from(address - first_address).ok().filter(|&row| row < rows)?,
        };
        Some(first_row + row)
    }
}
