//! Turns the core's rows into record batches.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Float64Array, RecordBatch};
use datafusion::common::cast::as_boolean_array;
use renum::{Rows, Workers};

use super::held::Held;
use super::keys::Domain;
use super::memory::Outcome;
use super::prepared::Prepared;
use super::runs::Runs;
use crate::batch::batch_of;
use crate::spec::{Origin, Recipe, Selection};

pub(super) struct Gatherer<'a> {
    recipe: &'a Recipe,
    domains: &'a [Domain],
    /// For each input that columns are gathered from.
    runs: Vec<Option<Runs<'a>>>,
}

impl<'a> Gatherer<'a> {
    /// Lets go of the batches that nothing is gathered from.
    pub(super) fn new(
        recipe: &'a Recipe,
        prepared: &'a Prepared,
        held: Vec<Arc<Held>>,
        workers: &Workers,
    ) -> Outcome<Self> {
        let mut runs = Vec::new();
        for (number, input) in recipe.inputs.iter().enumerate() {
            let index = prepared.sampler.index(number).filter(|_| recipe.gathers_from(number));
            let own =
                index.map(|index| Runs::new(index, Arc::clone(&held[input.scan]), &input.tiebreak, workers));
            runs.push(own.transpose()?);
        }
        drop(held);
        Ok(Self { recipe, domains: &prepared.domains, runs })
    }

    /// The output for those of `rows` that pass the filter.
    pub(super) fn batches(&self, mut rows: Rows, workers: &Workers) -> Outcome<Vec<RecordBatch>> {
        let (mut batches, mut passed) = (Vec::new(), Vec::new());
        if let Some(filter) = &self.recipe.filter {
            self.gather(&filter.selection, &rows, &mut batches, workers)?;
            let mut first = 0;
            for batch in batches.drain(..) {
                let verdicts = filter.predicate.evaluate(&batch)?.into_array(batch.num_rows())?;
                let verdicts = as_boolean_array(&verdicts)?;
                passed.extend(
                    verdicts
                        .values()
                        .set_indices()
                        .filter(|&row| verdicts.is_valid(row))
                        .map(|row| first + row),
                );
                first += batch.num_rows();
            }
            rows.keep(&passed);
        }
        if rows.len > 0 {
            self.gather(&self.recipe.output, &rows, &mut batches, workers)?;
        }
        Ok(batches)
    }

    /// Appends one batch, or as many as it takes for each column to fit an array of its type.
    fn gather(
        &self,
        selection: &Selection,
        rows: &Rows,
        batches: &mut Vec<RecordBatch>,
        workers: &Workers,
    ) -> Outcome<()> {
        match self.batch(selection, rows, workers) {
            Err(stop) if stop.is_overflow() && rows.len > 1 => {
                let mut front = rows.clone();
                let back = front.split_off(rows.len / 2);
                [front, back].iter().try_for_each(|half| self.gather(selection, half, batches, workers))
            }
            batch => batch.map(|batch| batches.push(batch)),
        }
    }

    fn batch(&self, selection: &Selection, rows: &Rows, workers: &Workers) -> Outcome<RecordBatch> {
        let mut arrays: Vec<Option<ArrayRef>> = vec![None; selection.columns.len()];
        for (place, origin) in selection.columns.iter().enumerate() {
            arrays[place] = match *origin {
                Origin::Decoded { variable } => {
                    let data_type = selection.schema.field(place).data_type();
                    Some(self.domains[variable].decode(&rows.codes[variable], data_type)?)
                }
                Origin::Arrival => Some(Arc::new(Float64Array::from(rows.arrivals.clone()))),
                Origin::Gathered { .. } => None,
            };
        }
        for (number, runs) in self.runs.iter().enumerate() {
            let own = |(place, origin): (usize, &Origin)| match *origin {
                Origin::Gathered { input, column } if input == number => Some((place, column)),
                _ => None,
            };
            let (places, columns): (Vec<_>, Vec<_>) =
                selection.columns.iter().enumerate().filter_map(own).unzip();
            if let Some(runs) = runs.as_ref().filter(|_| !columns.is_empty()) {
                let taken = runs.held.take(&columns, runs.rows(&rows.picks[number], workers)?)?;
                for (place, array) in places.into_iter().zip(taken) {
                    arrays[place] = Some(array);
                }
            }
        }
        Ok(batch_of(&selection.schema, arrays.into_iter().flatten().collect(), rows.len)?)
    }
}
