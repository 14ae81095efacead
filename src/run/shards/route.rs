//! Splits batches by the cells of a [`Grid`].

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::error::Result;

use super::grid::Grid;
use crate::run::encode::as_key;
use crate::spec::PhysicalJoin;
use crate::support::batch::split;
use crate::support::fingerprint::{absorb, mix};

/// Sends the rows of a join's inputs to the cells of a grid.
#[derive(Clone)]
pub(crate) struct Router {
    pub join: Arc<PhysicalJoin>,
    pub grid: Grid,
    /// Routers with another salt hash independently.
    pub salt: u32,
}

impl Router {
    /// The router for the grid that the join asks for, given the `rows` of each input.
    pub(crate) fn new(join: &Arc<PhysicalJoin>, rows: &[usize]) -> Self {
        Self { join: Arc::clone(join), grid: Grid::as_asked(join, rows), salt: 0 }
    }

    /// The rows of `batch`, which are of `input`, by cell.
    pub(crate) fn cells(&self, input: usize, batch: &RecordBatch) -> Result<Vec<(usize, RecordBatch)>> {
        let physical = &self.join.inputs[input];
        let mut cells = vec![0; batch.num_rows()];
        for &(column, variable) in &physical.keys {
            let key = || as_key(batch.column(column), &self.join.variables[variable].working_type());
            self.step_along(variable, key, &mut cells)?;
        }
        if let Some(source) = &physical.fingerprint_source {
            let fingerprints = || Ok(Arc::new(UInt64Array::new(source.of(batch)?, None)) as _);
            self.step_along(self.join.variables.len() + input, fingerprints, &mut cells)?;
        }
        Ok(split(batch, self.grid.shards(), cells.into_iter().map(Some))?)
    }

    /// Moves each row's cell along a `dimension`, by the hash of a `column`.
    fn step_along(
        &self,
        dimension: usize,
        column: impl FnOnce() -> Result<ArrayRef>,
        cells: &mut [usize],
    ) -> Result<()> {
        let (share, stride) = self.grid.dimension(dimension);
        if share == 1 {
            return Ok(());
        }
        let mut hashes = vec![mix(u64::from(self.salt + 1) << 32 | dimension as u64); cells.len()];
        absorb(&column()?, &mut hashes)?;
        for (cell, hash) in cells.iter_mut().zip(hashes) {
            *cell += (((hash >> 32) * share as u64) >> 32) as usize * stride;
        }
        Ok(())
    }
}
