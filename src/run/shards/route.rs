//! Splits batches by the cells of a [`Grid`].

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::utils::normalize_float_zero;
use datafusion::error::Result;

use super::Grid;
use crate::arrays::cast_exactly;
use crate::batch::{batch_of, detached};
use crate::run::dense::{values, with_integer};
use crate::run::keys::working_type;
use crate::spec::Recipe;

/// The finaliser of `SplitMix64`.
pub(super) fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// The rows of `batch`, which are of `input`, by cell. Grids with another `salt` hash independently.
pub(crate) fn route(
    recipe: &Recipe,
    grid: &Grid,
    salt: u32,
    input: usize,
    batch: &RecordBatch,
) -> Result<Vec<(usize, RecordBatch)>> {
    let own = &recipe.inputs[input];
    let typed = |&column: &usize| (column, batch.column(column).data_type());
    let by_key = own
        .keys
        .iter()
        .map(|&(column, variable)| (variable, vec![(column, &recipe.variables[variable].data_type)]));
    let by_row = (recipe.variables.len() + input, own.identity.iter().map(typed).collect());
    let mut cells = vec![0; batch.num_rows()];
    for (dimension, columns) in by_key.chain([by_row]) {
        let (share, stride) = grid.dimension(dimension);
        if share > 1 {
            let mut hashes = vec![mix(u64::from(salt + 1) << 32 | dimension as u64); batch.num_rows()];
            for (column, data_type) in columns {
                absorb(batch.column(column), data_type, &mut hashes)?;
            }
            for (cell, hash) in cells.iter_mut().zip(hashes) {
                *cell += (((hash >> 32) * share as u64) >> 32) as usize * stride;
            }
        }
    }
    split(batch, grid.shards(), cells.into_iter().map(Some))
}

/// Mixes each row's value into its hash. Values that are equal as a `data_type` do the same.
///
/// DataFusion's own hash may change between its releases, and seeded orders would change with it.
fn absorb(array: &ArrayRef, data_type: &DataType, hashes: &mut [u64]) -> Result<()> {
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

/// Copies the rows of each group below `count` that has any. A row may be in no group.
pub(crate) fn split(
    batch: &RecordBatch,
    count: usize,
    groups: impl Iterator<Item = Option<usize>>,
) -> Result<Vec<(usize, RecordBatch)>> {
    let mut members = vec![Vec::new(); count];
    for (row, group) in (0..).zip(groups) {
        group.and_then(|group| members.get_mut(group)).into_iter().for_each(|rows| rows.push(row));
    }
    let copy = |(group, rows): (usize, Vec<u32>)| {
        let rows = UInt32Array::from(rows);
        let columns = batch.columns().iter().map(|column| take(column, &rows, None));
        let taken = batch_of(batch.schema_ref(), columns.collect::<Result<_, _>>()?, rows.len())?;
        Ok((group, detached(&taken)?))
    };
    members.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()).map(copy).collect()
}
