//! The rows of an input by the hashes of their keys.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use arrow::array::{Array, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use datafusion::error::Result;
use renum::{Buffer, Workers};

use crate::run::encode::as_key;
use crate::run::read::LoadedScan;
use crate::run::resources::RunResult;
use crate::support::arrays::viewed_type;
use crate::support::fingerprint::fingerprints;

/// Ends a chain.
const END: u32 = u32::MAX;

/// The hash of each row's first columns, which are `keys` of these types. `None` where one is NULL.
pub(super) fn hashes(
    batch: &RecordBatch,
    keys: &[DataType],
) -> Result<impl Iterator<Item = Option<u64>> + use<>> {
    let columns = batch.columns().iter().zip(keys).map(|(column, key)| as_key(column, &viewed_type(key)));
    let columns = columns.collect::<Result<Vec<_>>>()?;
    let nulls =
        columns.iter().fold(None, |all, key| NullBuffer::union(all.as_ref(), key.logical_nulls().as_ref()));
    let hashes = fingerprints(&columns, batch.num_rows())?.into_iter().enumerate();
    Ok(hashes.map(move |(row, hash)| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then_some(hash)))
}

/// Each bucket has a chain of rows. Those with a NULL key are in none.
pub(super) struct HashChains {
    firsts: Buffer<AtomicU32>,
    /// The next row in the chain of each row.
    nexts: Buffer<u32>,
    hashes: Buffer<u64>,
}

impl HashChains {
    pub(super) fn new(scan: &LoadedScan, keys: &[DataType], workers: &Workers) -> RunResult<Self> {
        let rows = scan.chunking.rows() as usize;
        let buckets = rows.next_power_of_two();
        let lease = workers.lease(buckets * size_of::<u32>())?;
        let firsts = Buffer::new((0..buckets).map(|_| AtomicU32::new(END)).collect(), lease);
        let (mut nexts, mut all_hashes) = (workers.buffer::<u32>(rows)?, workers.buffer::<u64>(rows)?);

        let (mut other_nexts, mut other_hashes) = (&mut nexts[..], &mut all_hashes[..]);
        let shares = scan.batches().iter().enumerate().map(|(number, batch)| {
            let nexts = other_nexts.split_off_mut(..batch.num_rows()).unwrap_or_default();
            let hashes = other_hashes.split_off_mut(..batch.num_rows()).unwrap_or_default();
            (batch, scan.chunking.rows_of(number).zip(nexts.iter_mut().zip(hashes)))
        });
        workers.map(shares, |(batch, rows)| -> RunResult<()> {
            for ((row, (next, stored_hash)), hash) in rows.zip(hashes(batch, keys)?) {
                *stored_hash = hash.unwrap_or_default();
                *next = hash.map_or(END, |hash| firsts[hash as usize & (buckets - 1)].swap(row, Relaxed));
            }
            Ok(())
        })?;
        Ok(Self { firsts, nexts, hashes: all_hashes })
    }

    /// The first row that has `hash`.
    pub(super) fn first(&self, hash: u64) -> Option<u32> {
        self.find(self.firsts[hash as usize & (self.firsts.len() - 1)].load(Relaxed), hash)
    }

    /// The next row with the hash of `row`.
    pub(super) fn after(&self, row: u32) -> Option<u32> {
        self.find(self.nexts[row as usize], self.hashes[row as usize])
    }

    fn find(&self, mut row: u32, hash: u64) -> Option<u32> {
        while row != END && self.hashes[row as usize] != hash {
            row = self.nexts[row as usize];
        }
        (row != END).then_some(row)
    }

    /// Whether two rows have the same hash, and so nearly certainly the same key.
    pub(super) fn has_repeats(&self, workers: &Workers) -> RunResult<bool> {
        let repeats = workers.map(workers.split(self.nexts.len(), 1 << 16), |mut rows| -> RunResult<_> {
            Ok(rows.any(|row| self.after(row as u32).is_some()))
        })?;
        Ok(repeats.contains(&true))
    }
}
