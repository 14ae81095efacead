//! Splits batches by the cells of a [`Grid`].

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::utils::normalize_float_zero;
use datafusion::error::Result;

use super::grid::Grid;
use crate::run::encode::{values, with_integer, working_type};
use crate::spec::Recipe;
use crate::support::arrays::cast_exactly;
use crate::support::batch::split;

/// The finaliser of `SplitMix64`.
pub(crate) fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Sends the rows of a recipe's inputs to the cells of a grid.
#[derive(Clone)]
pub(crate) struct Router {
    pub recipe: Arc<Recipe>,
    pub grid: Grid,
    /// Routers with another salt hash independently.
    pub salt: u32,
}

impl Router {
    /// For the grid that the recipe asks for, given the `rows` of each input.
    pub(crate) fn new(recipe: &Arc<Recipe>, rows: &[usize]) -> Self {
        Self { recipe: Arc::clone(recipe), grid: Grid::as_asked(recipe, rows), salt: 0 }
    }

    /// The rows of `batch`, which are of `input`, by cell.
    pub(crate) fn cells(&self, input: usize, batch: &RecordBatch) -> Result<Vec<(usize, RecordBatch)>> {
        let own = &self.recipe.inputs[input];
        let mut cells = vec![0; batch.num_rows()];
        for &(column, variable) in &own.keys {
            let key = (batch.column(column), &self.recipe.variables[variable].data_type);
            self.step_along(variable, &[key], &mut cells)?;
        }
        let whole_row =
            own.identity.iter().map(|&column| (batch.column(column), batch.column(column).data_type()));
        self.step_along(self.recipe.variables.len() + input, &whole_row.collect::<Vec<_>>(), &mut cells)?;
        Ok(split(batch, self.grid.shards(), cells.into_iter().map(Some))?)
    }

    /// Moves each row's cell along a `dimension`, by the hash of some `columns` in the given types.
    fn step_along(
        &self,
        dimension: usize,
        columns: &[(&ArrayRef, &DataType)],
        cells: &mut [usize],
    ) -> Result<()> {
        let (share, stride) = self.grid.dimension(dimension);
        if share == 1 {
            return Ok(());
        }
        let mut hashes = vec![mix(u64::from(self.salt + 1) << 32 | dimension as u64); cells.len()];
        for (column, data_type) in columns {
            absorb(column, data_type, &mut hashes)?;
        }
        for (cell, hash) in cells.iter_mut().zip(hashes) {
            *cell += (((hash >> 32) * share as u64) >> 32) as usize * stride;
        }
        Ok(())
    }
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
