//! Numbers the groups of an estimate, and sorts what the plans give into them.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, new_empty_array};
use arrow::compute::concat;
use arrow::datatypes::{FieldRef, Float64Type};
use datafusion::common::exec_datafusion_err;
use datafusion::error::{DataFusionError, Result};

use super::sums::{GroupSums, NULL};
use crate::run::lookup::Interner;
use crate::spec::{Estimator, Statistic};
use crate::support::arrays::{cast_exactly, detach, take};

/// The error for two reads that disagree on the groups.
pub(super) fn table_changed() -> DataFusionError {
    exec_datafusion_err!("random_join_estimate: a table changed while it was read; try again")
}

pub(super) struct Groups<'a> {
    estimator: &'a Estimator,
    numbers: Interner,
    count: usize,
    /// For each key and each exact aggregate, its values by group. A key's are in pieces until they are asked for.
    columns: Vec<Vec<ArrayRef>>,
}

impl<'a> Groups<'a> {
    pub(super) fn new(estimator: &'a Estimator) -> Self {
        let empty = |field: &FieldRef| vec![new_empty_array(field.data_type())];
        let columns = estimator.grouped.fields().iter().map(empty).collect();
        // A query with no keys has its one group even if there are no rows.
        Self { estimator, numbers: Interner::default(), count: usize::from(estimator.keys == 0), columns }
    }

    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn bytes(&self) -> usize {
        self.numbers.bytes() + self.columns.iter().flatten().map(Array::get_array_memory_size).sum::<usize>()
    }

    /// The group of each row of `batch`, which starts with the keys.
    pub(super) fn numbers(&mut self, batch: &RecordBatch) -> Result<Vec<usize>> {
        let keys = batch.columns()[..self.estimator.keys].iter().zip(self.estimator.grouped.fields());
        let keys =
            keys.map(|(key, field)| cast_exactly(key, field.data_type())).collect::<Result<Vec<_>, _>>()?;
        let (numbers, known) = (self.numbers.numbers(&keys, batch.num_rows())?, self.count);
        let mut firsts = Vec::new();
        for (row, &number) in (0..).zip(&numbers).filter(|(_, number)| **number >= known) {
            firsts.resize(firsts.len().max(number - known + 1), 0);
            firsts[number - known] = row;
        }
        self.count += firsts.len();
        let firsts = UInt32Array::from(firsts);
        for (pieces, key) in self.columns.iter_mut().zip(&keys).filter(|_| !firsts.is_empty()) {
            pieces.push(detach(&take(key, &firsts)?)?);
        }
        Ok(numbers)
    }

    /// Takes a `part` that has a row for every group, with the aggregates at some `places` after its keys.
    pub(super) fn add_exact(&mut self, places: &[usize], part: &[RecordBatch]) -> Result<()> {
        for (&place, column) in places.iter().zip(self.by_group(part)?) {
            self.columns[place] = vec![column];
        }
        Ok(())
    }

    /// The columns after the keys of a `part` that has a row for every group, in the order of the groups.
    pub(super) fn by_group(&mut self, part: &[RecordBatch]) -> Result<Vec<ArrayRef>> {
        let numbers = part.iter().map(|batch| self.numbers(batch)).collect::<Result<Vec<_>>>()?.concat();
        if numbers.len() != self.count {
            return Err(table_changed());
        }
        let mut rows = vec![0; self.count];
        (0..).zip(numbers).for_each(|(row, number)| rows[number] = row);
        let rows = UInt32Array::from(rows);
        let column = |column: usize| {
            let pieces: Vec<&dyn Array> = part.iter().map(|batch| batch.column(column).as_ref()).collect();
            Ok(take(&concat(&pieces)?, &rows)?)
        };
        (self.estimator.keys..part.first().map_or(0, RecordBatch::num_columns)).map(column).collect()
    }

    /// The key or the exact aggregate at `place`, for all groups. An aggregate has the type that its plan gave it.
    pub(super) fn column(&mut self, place: usize) -> Result<ArrayRef> {
        let pieces = &mut self.columns[place];
        if pieces.len() > 1 {
            *pieces = vec![concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?];
        }
        Ok(Arc::clone(&pieces[0]))
    }
}

/// The rows that one round has given of one group, each as its time, its weight and its values.
#[derive(Debug, Default)]
pub(super) struct RoundRows {
    /// The rows that the estimate uses. It needs the time of one more.
    pub quota: usize,
    cells: Vec<f64>,
}

impl RoundRows {
    pub(super) fn with_quota(quota: u64) -> Self {
        Self { quota: quota as usize, cells: Vec::new() }
    }

    /// Gives each row of `batch` to its group among all `rows`. After its keys, a row has its values, its weight and its time.
    pub(super) fn deal(batch: &RecordBatch, keys: usize, groups: &[usize], rows: &mut [Self]) {
        let floats = |column: &ArrayRef| -> Vec<f64> {
            let column = column.as_primitive::<Float64Type>();
            match column.null_count() {
                0 => column.values().to_vec(),
                _ => column.iter().map(|value| value.unwrap_or(f64::from_bits(NULL))).collect(),
            }
        };
        let mut columns: Vec<Vec<f64>> = batch.columns()[keys..].iter().map(floats).collect();
        columns.rotate_right(2);
        columns.swap(0, 1);
        for (row, &group) in groups.iter().enumerate() {
            let rows = &mut rows[group];
            if rows.quota > 0 {
                rows.cells.extend(columns.iter().map(|column| column[row]));
            }
            // Several joins or shards each give a full quota, and a full pass gives all rows.
            if rows.cells.len() > 4 * (rows.quota + 1) * columns.len() {
                rows.cells = rows.earliest(columns.len()).concat();
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.cells.capacity() * size_of::<f64>()
    }

    /// Adds these rows to the `sums` of their group.
    pub(super) fn add_to(&self, sums: &mut GroupSums, statistics: &[Statistic]) {
        let mut rows = self.earliest(2 + statistics.len());
        let next = (rows.len() > self.quota).then(|| rows.pop()).flatten();
        sums.add(rows.into_iter(), next.map(|row| row[0]), statistics);
    }

    fn earliest(&self, width: usize) -> Vec<&[f64]> {
        let mut rows: Vec<&[f64]> = self.cells.chunks_exact(width).collect();
        rows.sort_by(|a, b| a[0].total_cmp(&b[0]));
        rows.truncate(self.quota + 1);
        rows
    }
}
