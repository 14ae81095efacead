//! A hash of values that seeded orders may depend on. DataFusion's own may change between its releases.

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::utils::normalize_float_zero;
use datafusion::error::Result;

use super::column::working_type;
use super::dense::{values, with_integer};
use crate::support::arrays::cast_exactly;

/// The finaliser of `SplitMix64`.
pub(crate) fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Mixes each row's value into its hash. Values that are equal as a `data_type` do the same.
pub(crate) fn absorb(array: &ArrayRef, data_type: &DataType, hashes: &mut [u64]) -> Result<()> {
    let array = normalize_float_zero(&cast_exactly(array, &working_type(data_type))?);
    let integers = with_integer!(array.data_type(), T => {
        let nulls = array.nulls();
        for (row, (hash, &value)) in hashes.iter_mut().zip(&values::<T>(&array)).enumerate() {
            let value = if nulls.is_some_and(|nulls| nulls.is_null(row)) { 0 } else { Into::<i128>::into(value) };
            *hash = mix(hash.wrapping_add(value as u64) ^ (value >> 64) as u64);
        }
    });
    // A type with no row format is no key. It does not help to spread the rows, which is no harm.
    if integers.is_none()
        && let Ok(converter) = RowConverter::new(vec![SortField::new(array.data_type().clone())])
    {
        for (hash, row) in hashes.iter_mut().zip(&converter.convert_columns(&[array])?) {
            for word in row.data().chunks(size_of::<u64>()) {
                *hash =
                    mix(hash.wrapping_add(word.iter().fold(0, |word, &byte| word << 8 | u64::from(byte))));
            }
        }
    }
    Ok(())
}

/// A hash of the rows of some `columns`, whatever their order. The wrapping sum of several is that of all their rows.
pub(crate) fn digest(columns: &[ArrayRef]) -> Result<u64> {
    let mut hashes = vec![mix(1); columns.first().map_or(0, Array::len)];
    for column in columns {
        absorb(column, column.data_type(), &mut hashes)?;
    }
    Ok(hashes.into_iter().fold(0, u64::wrapping_add))
}
