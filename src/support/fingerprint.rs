//! A 64-bit hash of a row's values, which seeded orders depend on. DataFusion's own may change between releases.
//!
//! It does not depend on the width of an integer or a float, on the type that holds a text, or on an
//! encoding. So the same rows have the same fingerprints in memory, in Parquet and in CSV.

use arrow::array::{Array, ArrayRef, AsArray, GenericByteViewArray, MAX_INLINE_VIEW_LEN};
use arrow::datatypes::{ByteViewType, DataType, Float64Type};
use arrow::error::ArrowError;
use renum::vectorised;
use twox_hash::XxHash64;

use super::arrays::{cast_exactly, row_converter, to_rows, viewed_type};
use super::integers::{values, wide, with_integer};

/// Stands for a NULL. It is the golden ratio in fixed point, and any other pattern of bits would do.
const NULL: u64 = 0x9e37_79b9_7f4a_7c15;

/// The finaliser of `SplitMix64`.
#[inline]
pub(crate) fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Returns the fingerprint of each row. `rows` is their number, since there may be no columns.
pub(crate) fn fingerprints(columns: &[ArrayRef], rows: usize) -> Result<Vec<u64>, ArrowError> {
    let mut hashes = vec![mix(1); rows];
    columns.iter().try_for_each(|column| absorb(column, &mut hashes))?;
    Ok(hashes)
}

/// Mixes each row's value into its hash.
pub(crate) fn absorb(array: &ArrayRef, hashes: &mut [u64]) -> Result<(), ArrowError> {
    let hashed_type = match viewed_type(array.data_type()) {
        float if float.is_floating() => DataType::Float64,
        other => other,
    };
    let array = &cast_exactly(array, &hashed_type)?;
    let as_integers = with_integer!(hashed_type, T => {
        let values = values::<T>(array);
        each_row(array, hashes, |hash, row| with_number(hash, wide(values[row])));
    });
    match hashed_type {
        _ if as_integers.is_some() => {}
        DataType::Float64 => {
            let values = array.as_primitive::<Float64Type>().values();
            each_row(array, hashes, |hash, row| mix(hash.wrapping_add(values[row].to_bits())));
        }
        DataType::Utf8View => absorb_views(array, array.as_string_view(), hashes),
        DataType::BinaryView => absorb_views(array, array.as_binary_view(), hashes),
        _ => {
            let rows = to_rows(&row_converter([array.data_type()])?, std::slice::from_ref(array))?;
            each_row(array, hashes, |hash, row| XxHash64::oneshot(hash, rows.row(row).data()));
        }
    }
    Ok(())
}

/// Mixes strings or bytes into `hashes`. A short value is all within its view, with its length.
fn absorb_views<T: ByteViewType>(array: &ArrayRef, views: &GenericByteViewArray<T>, hashes: &mut [u64]) {
    each_row(array, hashes, |hash, row| match views.views()[row] {
        view if view as u32 <= MAX_INLINE_VIEW_LEN => {
            mix(mix(hash.wrapping_add(view as u64)).wrapping_add((view >> 64) as u64))
        }
        _ => XxHash64::oneshot(hash, views.value(row).as_ref()),
    });
}

#[inline]
fn with_number(hash: u64, number: i128) -> u64 {
    let low = mix(hash.wrapping_add(number as u64));
    if i64::try_from(number).is_ok() { low } else { mix(low ^ (number >> 64) as u64).rotate_left(1) }
}

/// Replaces each hash by what `with_value` makes of it and its row, unless that is NULL.
#[inline]
fn each_row(array: &ArrayRef, hashes: &mut [u64], with_value: impl Fn(u64, usize) -> u64) {
    let rows = hashes.iter_mut().enumerate();
    match array.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
        None => vectorised(
            #[inline(always)]
            || rows.for_each(|(row, hash)| *hash = with_value(*hash, row)),
        ),
        Some(nulls) => rows.zip(&nulls).for_each(|((row, hash), is_valid)| {
            *hash = if is_valid { with_value(*hash, row) } else { mix(mix(*hash) ^ NULL) };
        }),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Arc;

    use arrow::array::{Float64Array, Int64Array, StringArray};
    use arrow::compute::cast;

    use super::*;

    fn of(column: &ArrayRef) -> Vec<u64> {
        fingerprints(std::slice::from_ref(column), column.len()).unwrap()
    }

    #[test]
    fn values_decide_and_their_types_do_not() {
        let coded = |values| DataType::Dictionary(Box::new(DataType::Int8), Box::new(values));
        let cases: [(ArrayRef, DataType); 3] = [
            (Arc::new(Int64Array::from(vec![Some(0), None, Some(-1), Some(1)])), DataType::Int8),
            (Arc::new(Float64Array::from(vec![Some(0.0), None, Some(-0.0), Some(1.5)])), DataType::Float32),
            (Arc::new(StringArray::from(vec![Some(""), None, Some("a"), Some("a\0")])), DataType::LargeUtf8),
        ];
        for (column, other_type) in cases {
            assert_eq!(of(&column).into_iter().collect::<HashSet<_>>().len(), 4, "{column:?}");
            for data_type in [coded(other_type.clone()), other_type] {
                assert_eq!(of(&cast(&column, &data_type).unwrap()), of(&column), "{data_type}");
            }
        }
    }
}
