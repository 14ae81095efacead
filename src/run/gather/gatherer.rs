//! The columns of drawn rows, for those that pass the filter.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, RecordBatch};
use datafusion::common::cast::as_boolean_array;
use datafusion::physical_plan::PhysicalExpr;
use renum::{Pick, Rows, Workers};

use super::contents::Contents;
use super::finder::RowFinder;
use super::records::Records;
use crate::run::encode::{ExtendedDomain, IndexedJoin};
use crate::run::files::Rereader;
use crate::run::read::LoadedScan;
use crate::run::resources::{Outcome, halving};
use crate::spec::{Filter, Origin, Recipe, Selection};
use crate::support::arrays::{true_places, with_gaps};
use crate::support::batch::batch_of;

/// An input with fewer rows stays in the processor's cache, and gains nothing from records.
const LEAST_RECORDS: usize = 1 << 16;
/// The most bytes that texts have on average if they are short.
const SHORT_TEXT: usize = 32;

pub(crate) struct Gatherer<'a> {
    recipe: &'a Recipe,
    domains: &'a [ExtendedDomain],
    /// The recipe's, unless the rows have been through it.
    filter: Option<&'a Filter>,
    /// For each input that columns are gathered from.
    finders: Vec<Option<(RowFinder<'a>, Arc<LoadedScan>)>>,
    /// By input, once an attempt has been made to pack its columns of the output.
    records: BTreeMap<usize, Option<Records>>,
}

impl<'a> Gatherer<'a> {
    /// Lets go of the scans that nothing is gathered from. A `rereader` is needed where contents are in files.
    pub(crate) fn new(
        recipe: &'a Recipe,
        join: &'a IndexedJoin,
        scans: Vec<Arc<LoadedScan>>,
        rereader: Option<&'a Rereader<'a>>,
    ) -> Self {
        let mut finders = Vec::new();
        for (number, input) in recipe.inputs.iter().enumerate() {
            let (scan, files) = (&scans[input.scan], recipe.scans[input.scan].files.as_ref());
            let content = input.content.as_ref().filter(|_| recipe.options.seed.is_some());
            let contents =
                content.map(|content| Contents::new(content, Arc::clone(scan), files.zip(rereader)));
            let index = join.sampler.index(number).filter(|_| recipe.gathers_from(number));
            finders.push(index.map(|index| (RowFinder::new(index, contents), Arc::clone(scan))));
        }
        drop(scans);
        Self {
            recipe,
            domains: &join.domains,
            filter: recipe.filter.as_ref(),
            finders,
            records: BTreeMap::new(),
        }
    }

    /// For rows that are known to pass the filter.
    pub(crate) fn without_filter(self) -> Self {
        Self { filter: None, ..self }
    }

    /// Whether it gains from being shown all of so many `rows` before it gathers any.
    pub(crate) fn gains_from_settling(&self, rows: usize) -> bool {
        !self.has_filter()
            && self.finders.iter().flatten().any(|(finder, _)| finder.gains_from_settling(rows))
    }

    /// Finds the input rows of the first `count` of those in `drawn`.
    pub(crate) fn settle(&mut self, drawn: &VecDeque<Rows>, count: usize, workers: &Workers) -> Outcome<()> {
        for (input, finder) in self.finders.iter_mut().enumerate() {
            if let Some((finder, _)) = finder.as_mut().filter(|(finder, _)| finder.gains_from_settling(count))
            {
                let picks = drawn.iter().flat_map(|rows| &rows.picks[input]).take(count);
                finder.settle(
                    &picks.copied().filter(|&pick| pick != Pick::ABSENT).collect::<Vec<_>>(),
                    workers,
                )?;
            }
        }
        Ok(())
    }

    /// Packs the inputs for which that pays, if so many more `rows` are gathered.
    pub(crate) fn expect(&mut self, rows: usize, workers: &Workers) -> Outcome<()> {
        for (input, finder) in self.finders.iter().enumerate() {
            if let Some((_, scan)) = finder
                && (LEAST_RECORDS..=rows.saturating_mul(2)).contains(&(scan.chunking.rows() as usize))
                && !self.records.contains_key(&input)
            {
                let columns: Vec<usize> =
                    self.recipe.output.gathered_from(input).map(|(_, column)| column).collect();
                self.records.insert(input, Records::new(scan, &columns, workers)?);
            }
        }
        Ok(())
    }

    pub(crate) fn has_filter(&self) -> bool {
        self.filter.is_some()
    }

    pub(crate) fn needs_arrivals(&self) -> bool {
        self.recipe.output.columns.contains(&Origin::Arrival)
    }

    /// The output for those of `rows` that pass the filter.
    pub(crate) fn batches(&self, mut rows: Rows, workers: &Workers) -> Outcome<Vec<RecordBatch>> {
        self.filter(&mut rows, workers)?;
        if rows.len == 0 { Ok(Vec::new()) } else { self.gather(&self.recipe.output, &rows, workers) }
    }

    /// Drops those of `rows` that fail the filter, and returns the places that the others had.
    pub(crate) fn filter(&self, rows: &mut Rows, workers: &Workers) -> Outcome<Option<Vec<usize>>> {
        let Some(Filter { predicate, selection, .. }) = self.filter.filter(|_| rows.len > 0) else {
            return Ok(None);
        };
        let passing = self.passing(&**predicate, selection, rows, workers)?;
        rows.keep(&passing);
        Ok(Some(passing))
    }

    /// The places of those `rows` whose `selection` satisfies `predicate`.
    pub(crate) fn passing(
        &self,
        predicate: &dyn PhysicalExpr,
        selection: &Selection,
        rows: &Rows,
        workers: &Workers,
    ) -> Outcome<Vec<usize>> {
        let mut passed = Vec::new();
        let mut first = 0;
        for batch in self.gather(selection, rows, workers)? {
            let verdicts = predicate.evaluate(&batch)?.into_array(batch.num_rows())?;
            passed.extend(true_places(as_boolean_array(&verdicts)?).map(|row| first + row));
            first += batch.num_rows();
        }
        Ok(passed)
    }

    pub(crate) fn gather(
        &self,
        selection: &Selection,
        rows: &Rows,
        workers: &Workers,
    ) -> Outcome<Vec<RecordBatch>> {
        halving(0..rows.len, &|part| self.batch(selection, rows, &part, workers))
    }

    /// The batch for a `part` of `rows`.
    fn batch(
        &self,
        selection: &Selection,
        rows: &Rows,
        part: &Range<usize>,
        workers: &Workers,
    ) -> Outcome<RecordBatch> {
        let mut arrays: Vec<Option<ArrayRef>> = Vec::new();
        for (origin, field) in selection.columns.iter().zip(selection.schema.fields()) {
            arrays.push(match *origin {
                Origin::Decoded { variable } => Some(
                    self.domains[variable].decode(&rows.codes[variable][part.clone()], field.data_type())?,
                ),
                Origin::Arrival => Some(Arc::new(Float64Array::from(rows.arrivals[part.clone()].to_vec()))),
                Origin::Gathered { .. } => None,
            });
        }
        for (input, finder) in self.finders.iter().enumerate() {
            let (places, columns): (Vec<usize>, Vec<usize>) = selection.gathered_from(input).unzip();
            if let Some((finder, scan)) = finder.as_ref().filter(|_| !columns.is_empty()) {
                let picks = rows.picks[input][part.clone()].iter();
                let present = picks.map(|&pick| (pick != Pick::ABSENT).then_some(pick));
                let types = places.iter().map(|&place| selection.schema.field(place).data_type());
                let take =
                    |picks: Vec<Pick>| self.take((input, scan), &columns, finder.rows(&picks, workers)?);
                for (&place, array) in places.iter().zip(with_gaps(present, types, take)?) {
                    arrays[place] = Some(array);
                }
            }
        }
        Ok(batch_of(&selection.schema, arrays.into_iter().flatten().collect(), part.len())?)
    }

    /// Some `columns` of an input in some of its `rows`.
    fn take(
        &self,
        (input, scan): (usize, &LoadedScan),
        columns: &[usize],
        rows: Vec<u32>,
    ) -> Outcome<Vec<ArrayRef>> {
        let Some(records) = self.records.get(&input) else {
            return Ok(scan.take(columns, rows)?);
        };
        let mut taken = BTreeMap::new();
        if let Some(records) = records.as_ref().filter(|records| records.has_any(columns)) {
            taken.extend(records.take(&rows)?);
        }
        let others: Vec<usize> =
            columns.iter().copied().filter(|column| !taken.contains_key(column)).collect();
        taken.extend(
            others.iter().copied().zip(scan.take(&others, rows)?.into_iter().map(with_texts_in_order)),
        );
        Ok(columns.iter().map(|column| Arc::clone(&taken[column])).collect())
    }
}

/// Views that were taken at random lead each of their readers to a cache miss for each row. If the texts are short, it
/// is cheaper to copy them side by side, since those misses overlap.
fn with_texts_in_order(array: ArrayRef) -> ArrayRef {
    match array.as_string_view_opt() {
        Some(views) if (1..=SHORT_TEXT * views.len()).contains(&views.total_buffer_bytes_used()) => {
            Arc::new(views.gc())
        }
        _ => array,
    }
}
