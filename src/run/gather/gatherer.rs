//! The columns of drawn rows, for those that pass the filter.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt64Array};
use datafusion::common::cast::as_boolean_array;
use datafusion::physical_plan::PhysicalExpr;
use renum::{NULL, Pick, Rows, Workers};

use super::finder::RowFinder;
use super::fingerprints::FingerprintReader;
use super::records::Records;
use super::ties::Ties;
use crate::costs::time::RECORDS_LEAST_ROWS;
use crate::run::encode::{ExtendedDomain, IndexedJoin};
use crate::run::files::Rereader;
use crate::run::read::LoadedScan;
use crate::run::resources::{RunResult, split_on_overflow};
use crate::spec::{ColumnSource, Filter, FingerprintSource, JoinProjection, PhysicalJoin};
use crate::support::arrays::{true_places, with_gaps};
use crate::support::batch::batch_of;

pub(crate) struct Gatherer<'a> {
    join: &'a PhysicalJoin,
    domains: &'a [ExtendedDomain],
    /// The join's filter, unless the rows have been through it.
    filter: Option<&'a Filter>,
    /// The finder and the rows of each input that columns are gathered from.
    finders: Vec<Option<(RowFinder<'a>, Arc<LoadedScan>)>>,
    /// The records of each input, once an attempt has been made to pack its columns of the output.
    records: BTreeMap<usize, Option<Records>>,
    /// Where a shard notes its runs, if it leaves their order for later.
    ties: Option<&'a Ties>,
}

impl<'a> Gatherer<'a> {
    /// Lets go of the scans that nothing is gathered from. A `rereader` is needed where fingerprints are in files.
    pub(crate) fn new(
        join: &'a PhysicalJoin,
        indexed: &'a IndexedJoin,
        scans: Vec<Arc<LoadedScan>>,
        rereader: Option<&'a Rereader<'a>>,
    ) -> Self {
        let mut finders = Vec::new();
        for (number, input) in join.inputs.iter().enumerate() {
            let (scan, files) = (&scans[input.scan], join.scans[input.scan].files.as_ref());
            let source = input.fingerprint_source.as_ref().filter(|_| join.options.seed.is_some());
            let fingerprints =
                source.map(|source| FingerprintReader::new(source, Arc::clone(scan), files.zip(rereader)));
            let kept = source.and_then(|source| indexed.sorted_runs.of(number, source, scan));
            let index = indexed.sampler.index(number).filter(|_| join.gathers_from(number));
            finders.push(index.map(|index| (RowFinder::new(index, fingerprints, kept), Arc::clone(scan))));
        }
        drop(scans);
        Self {
            join,
            domains: &indexed.domains,
            filter: join.filter.as_ref(),
            finders,
            records: BTreeMap::new(),
            ties: None,
        }
    }

    /// The gatherer of a shard, which notes the runs whose fingerprints are in files as `ties`.
    pub(crate) fn noting(self, ties: Option<&'a Ties>) -> Self {
        Self { ties, ..self }
    }

    /// The gatherer for rows that are known to pass the filter.
    pub(crate) fn without_filter(self) -> Self {
        Self { filter: None, ..self }
    }

    /// Whether it gains from being shown all of so many `rows` before it gathers any.
    pub(crate) fn gains_from_resolving(&self, rows: usize) -> bool {
        !self.has_filter()
            && self.ties.is_none()
            && self.finders.iter().flatten().any(|(finder, _)| finder.gains_from_resolving(rows))
    }

    /// Finds the input rows of the first `count` of those in `drawn`.
    pub(crate) fn resolve(
        &mut self,
        drawn: &VecDeque<Rows>,
        count: usize,
        workers: &Workers,
    ) -> RunResult<()> {
        for (input, finder) in self.finders.iter_mut().enumerate() {
            if let Some((finder, _)) =
                finder.as_mut().filter(|(finder, _)| finder.gains_from_resolving(count))
            {
                let picks = drawn.iter().flat_map(|rows| &rows.picks[input]).take(count);
                finder.resolve(
                    &picks.copied().filter(|&pick| pick != Pick::ABSENT).collect::<Vec<_>>(),
                    workers,
                )?;
            }
        }
        Ok(())
    }

    /// Packs the inputs for which that pays, if so many more `rows` are gathered.
    pub(crate) fn expect(&mut self, rows: usize, workers: &Workers) -> RunResult<()> {
        for (input, finder) in self.finders.iter().enumerate() {
            if let Some((_, scan)) = finder
                && (RECORDS_LEAST_ROWS..=rows.saturating_mul(2)).contains(&(scan.chunking.rows() as usize))
                && !self.records.contains_key(&input)
            {
                let columns: Vec<usize> =
                    self.join.output.gathered_from(input).map(|(_, column)| column).collect();
                self.records.insert(input, Records::new(scan, &columns, workers)?);
            }
        }
        Ok(())
    }

    pub(crate) fn has_filter(&self) -> bool {
        self.filter.is_some()
    }

    pub(crate) fn needs_arrivals(&self) -> bool {
        self.join.output.columns.contains(&ColumnSource::Arrival)
    }

    /// The output for those of `rows` that pass the filter.
    pub(crate) fn batches(&self, mut rows: Rows, workers: &Workers) -> RunResult<Vec<RecordBatch>> {
        self.filter(&mut rows, workers)?;
        if rows.len == 0 { Ok(Vec::new()) } else { self.gather(&self.join.output, &rows, workers) }
    }

    /// Drops those of `rows` that fail the filter, and returns the places that the others had.
    pub(crate) fn filter(&self, rows: &mut Rows, workers: &Workers) -> RunResult<Option<Vec<usize>>> {
        let Some(Filter { predicate, projection, .. }) = self.filter.filter(|_| rows.len > 0) else {
            return Ok(None);
        };
        let passing = self.passing(&**predicate, projection, rows, workers)?;
        rows.keep(&passing);
        Ok(Some(passing))
    }

    /// The places of those `rows` whose `projection` satisfies `predicate`.
    pub(crate) fn passing(
        &self,
        predicate: &dyn PhysicalExpr,
        projection: &JoinProjection,
        rows: &Rows,
        workers: &Workers,
    ) -> RunResult<Vec<usize>> {
        let mut passed = Vec::new();
        let mut first = 0;
        for batch in self.gather(projection, rows, workers)? {
            let verdicts = predicate.evaluate(&batch)?.into_array(batch.num_rows())?;
            passed.extend(true_places(as_boolean_array(&verdicts)?).map(|row| first + row));
            first += batch.num_rows();
        }
        Ok(passed)
    }

    pub(crate) fn gather(
        &self,
        projection: &JoinProjection,
        rows: &Rows,
        workers: &Workers,
    ) -> RunResult<Vec<RecordBatch>> {
        split_on_overflow(0..rows.len, &|range| self.batch(projection, rows, &range, workers))
    }

    /// The batch for a `range` of `rows`.
    fn batch(
        &self,
        projection: &JoinProjection,
        rows: &Rows,
        range: &Range<usize>,
        workers: &Workers,
    ) -> RunResult<RecordBatch> {
        let mut arrays: Vec<Option<ArrayRef>> = Vec::new();
        for (source, field) in projection.columns.iter().zip(projection.schema.fields()) {
            arrays.push(match *source {
                ColumnSource::Decoded { variable } => {
                    let codes = &rows.codes[variable][range.clone()];
                    let decode = |codes: &[u32]| self.domains[variable].decode(codes, field.data_type());
                    if self.join.keeps_nulls(variable) && codes.contains(&NULL) {
                        let present = codes.iter().map(|&code| (code != NULL).then_some(code));
                        with_gaps(present, [field.data_type()].into_iter(), |codes| {
                            decode(&codes).map(|values| vec![values])
                        })?
                        .pop()
                    } else {
                        Some(decode(codes)?)
                    }
                }
                ColumnSource::Arrival => {
                    Some(Arc::new(Float64Array::from(rows.arrivals[range.clone()].to_vec())))
                }
                ColumnSource::Gathered { .. } => None,
            });
        }
        for (input, finder) in self.finders.iter().enumerate() {
            let (places, columns): (Vec<usize>, Vec<usize>) = projection.gathered_from(input).unzip();
            if let Some((finder, scan)) = finder.as_ref().filter(|_| !columns.is_empty()) {
                let picks = rows.picks[input][range.clone()].iter();
                let present = picks.map(|&pick| (pick != Pick::ABSENT).then_some(pick));
                let types = places.iter().map(|&place| projection.schema.field(place).data_type());
                let take = |picks: Vec<Pick>| match (self.ties, &self.join.inputs[input].fingerprint_source) {
                    // Nothing but their addresses is gathered of such rows.
                    (Some(ties), &Some(FingerprintSource::InFiles { addresses, .. })) => {
                        let given = ties.note(input, (scan, addresses), finder.index, &picks)?;
                        Ok(vec![Arc::new(UInt64Array::from(given)) as _])
                    }
                    _ => self.take((input, scan), &columns, finder.rows(&picks, workers)?),
                };
                for (&place, array) in places.iter().zip(with_gaps(present, types, take)?) {
                    arrays[place] = Some(array);
                }
            }
        }
        Ok(batch_of(&projection.schema, arrays.into_iter().flatten().collect(), range.len())?)
    }

    /// Some `columns` of an input in some of its `rows`.
    fn take(
        &self,
        (input, scan): (usize, &LoadedScan),
        columns: &[usize],
        rows: Vec<u32>,
    ) -> RunResult<Vec<ArrayRef>> {
        let Some(records) = self.records.get(&input) else {
            return Ok(scan.take(columns, rows)?);
        };
        let mut taken = BTreeMap::new();
        if let Some(records) = records.as_ref().filter(|records| records.has_any(columns)) {
            taken.extend(records.take(&rows)?);
        }
        let others: Vec<usize> =
            columns.iter().copied().filter(|column| !taken.contains_key(column)).collect();
        taken.extend(others.iter().copied().zip(scan.take(&others, rows)?));
        Ok(columns.iter().map(|column| Arc::clone(&taken[column])).collect())
    }
}
