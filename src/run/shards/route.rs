//! Splits batches by the cells of a [`Grid`].

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt64Array};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::error::Result;
use renum::Relation;

use super::grid::{Grid, dimension_of};
use crate::run::encode::as_key;
use crate::run::resources::SwitchPlan;
use crate::spec::{FingerprintSource, PhysicalJoin};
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

    /// The first input whose cells hold the same rows as those of `input`.
    pub(crate) fn first_alike(&self, input: usize) -> usize {
        let join = &self.join;
        let cuts = |input: usize| {
            let is_by_keys =
                self.grid.dimension(join.variables.len() + input).0 == 1 && join.link_to(input).is_none();
            let cut = |&(column, variable): &(usize, usize)| {
                let share = dimension_of(join, input, variable)
                    .map_or(1, |dimension| self.grid.dimension(dimension).0);
                (column, join.variables[variable].working_type(), share)
            };
            let physical = &join.inputs[input];
            is_by_keys.then(|| (physical.scan, physical.keys.iter().map(cut).collect::<Vec<_>>()))
        };
        let own = cuts(input).filter(|_| join.options.has_order_version(2));
        (0..input).find(|&other| own.is_some() && cuts(other) == own).unwrap_or(input)
    }

    /// The input and the cell that have the rows of `input` in a `shard`.
    pub(crate) fn cell_of(&self, input: usize, shard: usize) -> (usize, usize) {
        let first = self.first_alike(input);
        if first == input {
            return (input, self.grid.cell(input, shard));
        }
        let along = |input: usize| {
            let dimensions =
                self.join.inputs[input].keys.iter().map(move |key| dimension_of(&self.join, input, key.1));
            dimensions.map(|dimension| dimension.map_or((1, 1), |dimension| self.grid.dimension(dimension)))
        };
        let steps = along(input).zip(along(first));
        (first, steps.map(|((share, stride), (_, first_stride))| shard / stride % share * first_stride).sum())
    }

    /// The rows of `batch`, which are of `input`, by cell.
    pub(crate) fn cells(&self, input: usize, batch: &RecordBatch) -> Result<Vec<(usize, RecordBatch)>> {
        let physical = &self.join.inputs[input];
        let mut cells = vec![0; batch.num_rows()];
        for &(column, variable) in &physical.keys {
            if let Some(dimension) = dimension_of(&self.join, input, variable) {
                let key = || as_key(batch.column(column), &self.join.variables[variable].working_type());
                self.step_along(dimension, key, &mut cells)?;
            }
        }
        if let Some(source) = &physical.fingerprint_source {
            let fingerprints = || Ok(Arc::new(UInt64Array::new(fingerprints_of(source, batch)?, None)) as _);
            self.step_along(self.join.variables.len() + input, fingerprints, &mut cells)?;
        }
        let can_match = self.can_match(input, batch);
        let is_sent = |row: usize| can_match.as_ref().is_none_or(|can_match| can_match.is_valid(row));
        let cells = cells.into_iter().enumerate().map(|(row, cell)| is_sent(row).then_some(cell));
        Ok(split(batch, self.grid.shards(), cells)?)
    }

    /// The rows of a linked `input` that have no NULL for its equalities. The others would all land in one cell, for nothing.
    fn can_match(&self, input: usize, batch: &RecordBatch) -> Option<NullBuffer> {
        let link = self.join.link_to(input)?;
        let is_equated = |variable: usize| {
            link.comparisons
                .iter()
                .any(|compared| compared.relation == Relation::Equal && compared.child == variable)
        };
        let equated = self.join.inputs[input].keys.iter().filter(|key| is_equated(key.1));
        equated.fold(None, |all, key| {
            NullBuffer::union(all.as_ref(), batch.column(key.0).logical_nulls().as_ref())
        })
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
        // Several keys hash alike, so that the inputs of a self-join have the same cells.
        let keys = 0..self.join.variables.len();
        let has_other_key = keys.clone().any(|other| other != dimension && self.grid.dimension(other).0 > 1);
        let hashes_alike =
            keys.contains(&dimension) && has_other_key && self.join.options.has_order_version(2);
        let salt =
            u64::from(self.salt + 1) << 32 | if hashes_alike { u32::MAX.into() } else { dimension as u64 };
        let mut hashes = vec![mix(salt); cells.len()];
        absorb(&column()?, &mut hashes)?;
        for (cell, hash) in cells.iter_mut().zip(hashes) {
            *cell += (((hash >> 32) * share as u64) >> 32) as usize * stride;
        }
        Ok(())
    }
}

/// The fingerprints by which the rows of `batch` are spread. If those were left in files, another plan must read them.
pub(super) fn fingerprints_of(source: &FingerprintSource, batch: &RecordBatch) -> Result<ScalarBuffer<u64>> {
    match source {
        FingerprintSource::InFiles { .. } => Err(SwitchPlan::ALL_FINGERPRINTS.into()),
        _ => source.of(batch),
    }
}
