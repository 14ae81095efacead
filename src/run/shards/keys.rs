//! Tells the keys of rows apart by hashes, so that their values need not be kept.

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion::error::Result;

use crate::run::encode::as_key;
use crate::support::fingerprint::{absorb, mix};

/// A hash that is too long to be that of another key.
pub(super) type LongHash = [u64; 2];

/// What a hash table takes for each key while it grows.
pub(super) const BYTES_PER_KEY: usize = 96;

/// The hash of each row of `batch`. The `keys` are its columns, each with its working type.
pub(super) fn long_hashes(batch: &RecordBatch, keys: &[(usize, DataType)]) -> Result<Vec<LongHash>> {
    let mut halves = [1, 2].map(|salt| vec![mix(salt); batch.num_rows()]);
    for (column, working) in keys {
        let key = as_key(batch.column(*column), working)?;
        halves.iter_mut().try_for_each(|hashes| absorb(&key, hashes))?;
    }
    let [first, second] = halves;
    Ok(first.into_iter().zip(second).map(LongHash::from).collect())
}
